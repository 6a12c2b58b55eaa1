"""Many local searches on an adaptive solver, stepped from Python.

Under `vmap` a solve waits for its slowest lane, and a search for its slowest start. Here the solver
is compiled once, for a few lanes. Each round packs only the searches that are still running, with
the differences of one search side by side, and shares those packs among the cores.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.parameters import Space
from .._optimize.driver import Minimum, choose
from .._optimize.least_squares import Target, local_at
from .._optimize.levenberg_marquardt import State, levenberg_marquardt
from .._runtime.arrays import Values, float_type
from .._runtime.compile import compiled, repeated
from .._runtime.threads import cpu_cores, share_out
from .._simulators.derivatives import point_stencil
from .._simulators.interface import Model

_LANES = 32


@repeated
def _solve(model: Model, space: Space, points: Float[Array, "L free"]) -> Float[Array, "L nq"]:
    return jax.vmap(model.curve(space, exact=False).values)(points)


class Solver:
    def __init__(self, model: Model, space: Space) -> None:
        self.space, self.threads = space, cpu_cores() if model.thread_safe else 1
        self.program = _solve(*jax.device_put((model, space)), traced=False)
        group, room = len(space.free) + 1, 2**22 // max(model.footprint, 1)
        # With many parameters, one search's differences fill a pack alone.
        self.lanes = max(min(group * max(_LANES // (group + 4), 1), room), 1)

    def rehearse(self) -> None:
        self.program(np.zeros((self.lanes, len(self.space.free)), float_type()))

    def __call__(self, points: Float[np.ndarray, "k free"]) -> Float[np.ndarray, "k nq"]:
        packs: list[Any] = [None] * -(-len(points) // self.lanes)

        def work(number: int) -> None:
            places = np.minimum(np.arange(self.lanes) + number * self.lanes, len(points) - 1)
            packs[number] = np.asarray(self.program(points[places].astype(float_type())))

        share_out(work, list(range(len(packs))), min(self.threads, len(packs)))
        return np.concatenate(packs)[: len(points)]

    def linearise(
        self, points: Float[np.ndarray, "k free"], steps: Float[np.ndarray, "k free"], central: bool
    ) -> tuple[Float[np.ndarray, "k nq"], Float[np.ndarray, "k free nq"]]:
        """`steps` lead away from the nearer bound."""
        (count, size), (lower, upper) = points.shape, jax.device_get(_box(self.space))
        moves = np.vstack([np.zeros(size), np.eye(size), *[-np.eye(size)] * central])
        around = (points[:, None] + moves * steps[:, None]).clip(lower, upper).astype(float_type())
        outputs = self(around.reshape(-1, size)).reshape(count, len(moves), -1)
        spans = np.sum(around - points[:, None], axis=-1, keepdims=True)[:, 1:]
        with np.errstate(all="ignore"):
            slopes = ((outputs[:, 1:] - outputs[:, :1]) / spans).reshape(
                count, -1, size, outputs.shape[-1]
            )
            known = np.isfinite(slopes)  # beside a bound or a failure, one side is all there is
            return outputs[:, 0], np.sum(slopes, axis=1, where=known) / known.sum(
                axis=1, dtype=spans.dtype
            )


_box = compiled(Space.box)


@compiled
def steps_at(space: Space, points: Float[Values, "k free"]) -> Float[Array, "k free"]:
    def one(point: Array) -> Array:
        step, _, upper = point_stencil(space, point)
        return jnp.where(point + step > upper, -step, step)

    return jax.vmap(one)(points)


@compiled
def _advance(space: Space, radius: float, lanes: tuple[Any, ...]) -> tuple[State, Array, Array]:
    box, optimizer = space.box(), levenberg_marquardt(radius)

    def one(state: State, point: Array, *rest: Any) -> tuple[State, Array]:
        running, values, slopes, target, tolerance = rest
        local = local_at(values, slopes, target)
        context = {"local": local, "box": box, "tolerance": tolerance}
        update: Any
        update, moved = optimizer.update(local.gradient, state, point, **context)
        return choose(running, (moved, jnp.clip(point + update, *box)), (state, point))

    states, points = jax.vmap(one)(*lanes)
    return states, points, steps_at(space, points)


@compiled
def _begin(space: Space, starts: Float[Values, "k free"]) -> tuple[Any, Array, Array]:
    points = jnp.clip(starts, *space.box())
    return jax.vmap(levenberg_marquardt().init)(points), points, steps_at(space, points)


def descend_all(
    solver: Solver,
    targets: Target,
    starts: Float[np.ndarray, "k free"],
    wanted: Bool[np.ndarray, " k"],
    judge: Callable[[Minimum, Float[np.ndarray, "rounds k"]], tuple[np.ndarray, np.ndarray]],
    radius: float,
    central: bool = False,
) -> Any:
    """Each lane's `Minimum`, in NumPy.

    From the ends and the values so far, `judge` gives each lane's tolerance and if it goes on.
    """
    dtype = float_type()
    state, points, steps = jax.device_get(_begin(solver.space, starts.astype(dtype)))
    values = np.zeros(targets.y.shape, dtype)
    slopes, history = np.zeros((*points.shape, values.shape[1]), dtype), np.zeros((0, len(points)))
    running, central = wanted, central or dtype == np.float32
    while True:
        tolerances, may_go_on = judge(state.best, history)
        if not (running := running & may_go_on).any():
            return state.best
        # Searches that fit alike tend to cost alike.
        order: Int[np.ndarray, " j"] = np.flatnonzero(running)
        order = order[np.argsort(state.best.value[order], kind="stable")]
        values[order], slopes[order] = solver.linearise(points[order], steps[order], central)
        lanes = state, points, running, values, slopes, targets, tolerances.astype(dtype)
        state, points, steps = jax.device_get(_advance(solver.space, radius, lanes))
        history = np.vstack([history, state.best.value])
        running = running & ~state.best.converged & np.isfinite(state.best.value)


def is_hopeless(history: Float[np.ndarray, "rounds k"], goal: np.ndarray | float) -> np.ndarray:
    """Whether a search would stay above `goal` even after many more rounds at its recent pace."""
    if len(history) < 12:
        return np.zeros(history.shape[1], bool)
    with np.errstate(all="ignore"):
        return history[-1] * (history[-1] / history[-9]) ** 8 > goal
