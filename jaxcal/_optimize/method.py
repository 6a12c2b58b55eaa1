"""A local method is pure `init`, `step` and `terminate` functions, which any loop can run."""

import abc
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import Values
from .box import Local, Minimum, choose

# Anything with a `box`, and with `local(point)`. Methods for least squares ask more of it.
Objective: TypeAlias = Any


class Limits(NamedTuple):
    """When a local search is to stop."""

    steps: Int[Values, ""]
    tolerance: Float[Values, ""] = 0.0  # a gain that is not worth another step
    variance: Float[Values, ""] = np.inf  # of one residual, which tells whether it is stuck
    goal: Float[Values, ""] = np.inf  # it may give up once it cannot hope to get below this
    radius: Float[Values, ""] = 0.5  # of its first step, in widths of the box


class Lane(NamedTuple):
    """One local search, under way."""

    point: Float[Array, " d"]  # to be tried next
    state: Any  # the method's. It has the `best` minimum so far, and says if it `gave_up`.
    steps: Int[Array, ""]
    limits: Limits
    probing: Any = None  # what a method keeps to choose its evaluations by

    @staticmethod
    def new(start: Float[Array, " d"], state: Any, limits: Limits) -> "Lane":
        numbers = (jnp.asarray(limit, start.dtype) for limit in limits[1:])
        return Lane(start, state, jnp.int32(0), Limits(jnp.int32(limits.steps), *numbers))


class LocalMethod(eqx.Module):
    # The gain, in variances, at which a start stops while others still compete with it.
    race_tolerance: ClassVar[float] = 0.0
    most_steps: ClassVar[int] = 5000  # for the start that wins

    @abc.abstractmethod
    def init(self, problem: Objective, start: Float[Array, " d"], limits: Limits) -> Lane: ...

    @abc.abstractmethod
    def step(self, problem: Objective, lane: Lane) -> Lane: ...

    @abc.abstractmethod
    def terminate(self, lane: Lane) -> Bool[Array, ""]: ...

    def result(self, problem: Objective, lane: Lane) -> Minimum:
        return lane.state.best

    def outputs(self, problem: Objective, lane: Lane) -> Float[Array, " n"]:
        """Of a least-squares problem, at the best point."""
        return problem.outputs(lane.state.best.point)

    def slopes(self, problem: Objective, lane: Lane) -> Float[Array, "d n"]:
        return problem.linearise(problem.box.off_bounds(lane.state.best.point))[1]

    def run(self, problem: Objective, lane: Lane, steps_per_test: int = 1) -> Lane:
        """Step in a compiled loop until it terminates."""

        def step_unless_ended(_: int, lane: Lane) -> Lane:
            return choose(self.terminate(lane), lane, self.step(problem, lane))

        def advance(lane: Lane) -> Lane:
            if steps_per_test == 1:
                return self.step(problem, lane)
            return jax.lax.fori_loop(0, steps_per_test, step_unless_ended, lane)

        # A carry that depends on the start spares `vmap` tracing the step again and again.
        lane = choose((lane.point[0] > 0) | True, lane, lane)
        return jax.lax.while_loop(lambda lane: ~self.terminate(lane), advance, lane)

    def descend(self, problem: Objective, start: Float[Array, " d"], limits: Limits) -> Minimum:
        return self.result(problem, self.run(problem, self.init(problem, start, limits)))


class OptaxMethod(LocalMethod):
    """Steps an optax transformation, at one evaluation of the objective a step."""

    stride: ClassVar[int] = 1  # its steps for each one that `Limits` counts

    @property
    @abc.abstractmethod
    def transformation(self) -> optax.GradientTransformationExtraArgs: ...

    def init(self, problem: Objective, start: Float[Array, " d"], limits: Limits) -> Lane:
        start = jnp.clip(start, *problem.box)
        return Lane.new(start, self.transformation.init(start), limits)

    def step(self, problem: Objective, lane: Lane) -> Lane:
        return self.update(problem, lane, lane.point, problem.local(lane.point))

    def update(
        self, problem: Objective, lane: Lane, point: Array, local: Local, **context: Any
    ) -> Lane:
        """Take in what was found at `point`, and choose the next."""
        box = problem.box
        context = {"local": local, "evaluate": problem.local, "limits": lane.limits} | context
        move: Any
        move, state = self.transformation.update(
            local.gradient, lane.state, point, box=box, **context
        )
        return lane._replace(point=jnp.clip(point + move, *box), state=state, steps=lane.steps + 1)

    def terminate(self, lane: Lane) -> Bool[Array, ""]:
        best = lane.state.best
        has_failed = (lane.steps > 0) & ~jnp.isfinite(best.value)
        is_spent = lane.steps >= self.stride * lane.limits.steps
        return best.converged | has_failed | lane.state.gave_up | is_spent
