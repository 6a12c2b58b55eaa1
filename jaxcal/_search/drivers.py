"""Two ways to run a local method on many lanes. They differ in speed, and never in the answer."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._optimize.box import choose
from .._optimize.method import Lane, LocalMethod
from .._runtime.arrays import Values, device_of, float_type, in_trace, is_traced, map_rows
from .._runtime.compile import compiled, repeated
from .._runtime.progress import Progress
from .._runtime.resources import cpu_cores
from .._runtime.threads import share_out
from .._runtime.workarounds.host_precision import on_device
from .geodesic import GeodesicDifferences, Probes
from .problem import LeastSquares

State = TypeVar("State")
Result = TypeVar("Result")

_PACK = 32  # solves side by side, each of which waits for the slowest
_MOST_IN_A_PACK = 2**22  # values that they hold in memory
_TRACED_PACK = 6  # starts


class Driver(abc.ABC):
    @abc.abstractmethod
    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """`function(driver, *arguments)`, which uses this driver for all its loops."""

    @abc.abstractmethod
    def loop(
        self, goes_on: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State: ...

    @abc.abstractmethod
    def run(self, method: LocalMethod, problem: LeastSquares, lanes: Lane) -> Lane:
        """Step every lane until it terminates."""

    @abc.abstractmethod
    def outputs(
        self, problem: LeastSquares, points: Float[Values, "k d"], wanted: Any = True
    ) -> Float[Values, "k n"]:
        """At each point. Where they are not `wanted`, they may be anything."""

    @abc.abstractmethod
    def values(
        self, problem: LeastSquares, points: Float[Values, "k d"]
    ) -> Float[Values, " k"]: ...


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Compiled(Driver):
    """One program for everything. Lanes step together, as an accelerator likes."""

    pack: int | None = None  # if given, only so many do, and a pack that has ended costs nothing
    steps_per_test: int = 1

    @staticmethod
    def on(device: Any, problem: LeastSquares) -> "Compiled":
        if device.platform != "cpu":
            # Each test of a loop waits for the host, and a cheap step too many does little harm.
            is_cheap = not (problem.model.is_adaptive or problem.model.calls_python)
            return Compiled(steps_per_test=2 if is_cheap else 1)
        if problem.is_heavy:
            return Compiled(pack=1)
        # Packs take longer to compile, which only many fits in one program repay.
        return Compiled(pack=_TRACED_PACK if is_traced(problem) else None)

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return _whole(function, self, *arguments)

    def loop(
        self, goes_on: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        return jax.lax.while_loop(goes_on, body, state)

    def run(self, method: LocalMethod, problem: LeastSquares, lanes: Lane) -> Lane:
        def finish(own: LeastSquares, lane: Lane) -> Lane:
            return method.run(own.prepared(), lane, self.steps_per_test)

        if self.pack is None or not 1 < self.pack < len(lanes.point) or problem.y.ndim > 1:
            return problem.map(finish, lanes, problem.lane_cost, self.pack)
        running_first = jnp.argsort(jax.vmap(method.terminate)(lanes))
        lanes = problem.map(finish, _rows(lanes, running_first), problem.lane_cost, self.pack)
        return _rows(lanes, jnp.argsort(running_first))

    def outputs(
        self, problem: LeastSquares, points: Float[Values, "k d"], wanted: Any = True
    ) -> Float[Array, "k n"]:
        def evaluate() -> Array:
            return map_rows(problem.outputs, points, problem.lane_cost // (1 + points.shape[1]))

        if wanted is True:
            return evaluate()
        return jax.lax.cond(wanted, evaluate, lambda: jnp.zeros((len(points), problem.size)))

    def values(self, problem: LeastSquares, points: Float[Values, "k d"]) -> Float[Array, " k"]:
        problem = problem.prepared()
        return map_rows(lambda at: problem.value(problem.outputs(at)), points, problem.lane_cost)


def _rows(lanes: Lane, order: Array) -> Lane:
    return jax.tree.map(lambda leaf: leaf.at[order].get(mode="promise_in_bounds"), lanes)


@compiled
def _whole(function: Callable[..., Result], *arguments: Any) -> Result:
    return function(*arguments)


class Repacking(Driver):
    """Steps from Python, and solves only at the points that running lanes want, on all cores.

    The simulator is compiled once, for a pack of points.
    """

    def __init__(self, bar: Progress | None = None) -> None:
        self.bar = bar or Progress()

    def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        return function(self, *arguments)

    def loop(
        self, goes_on: Callable[[State], Any], body: Callable[[State], State], state: State
    ) -> State:
        while goes_on(state):
            state = body(state)
        return state

    def run(self, method: LocalMethod, problem: LeastSquares, lanes: Lane) -> Lane:
        advance = _advance(method, on_device(problem.replace(model=None)), traced=False)
        count, size = lanes.point.shape
        outputs = np.zeros((count, 1 + 2 * size, problem.size), float_type())
        running = np.zeros(count, bool)
        while True:
            lanes, probes = advance(lanes, outputs, running)
            points, wanted, values = jax.device_get((*probes, lanes.state.best.value))
            self.bar.advance(0, float(problem.loss(values.min())))
            if not (running := wanted.any(axis=1)).any():
                return lanes
            # Searches that fit alike tend to cost alike, so they share packs.
            order = np.argsort(values, kind="stable")
            lane, place = np.nonzero(wanted[order])
            outputs = np.full(outputs.shape, np.nan, float_type())
            outputs[order[lane], place] = self.outputs(problem, points[order[lane], place])

    def outputs(
        self, problem: LeastSquares, points: Float[Values, "k d"], wanted: Any = True
    ) -> Float[np.ndarray, "k n"]:
        points, model = np.asarray(points, float_type()), problem.model
        results = np.zeros((len(points), problem.size), float_type())
        rows = np.flatnonzero(np.broadcast_to(wanted, len(points)))
        # A pack holds whole sets of one search's differences.
        group = 1 + points.shape[1]
        size = max(min(group * max(_PACK // group, 1), _MOST_IN_A_PACK // (model.footprint + 1)), 1)
        solve = _solve(*on_device((model, problem.space)), traced=False)

        def work(first: int) -> None:
            places = rows[np.minimum(first + np.arange(size), len(rows) - 1)]
            results[places] = solve(points[places])

        firsts = list(range(0, len(rows), size))
        share_out(work, firsts, min(cpu_cores() if model.thread_safe else 1, len(firsts)))
        return results

    def values(self, problem: LeastSquares, points: Float[Values, "k d"]) -> Float[Values, " k"]:
        return problem.value(self.outputs(problem, points))


@repeated
def _solve(model: Any, space: Any, points: Float[Array, "k d"]) -> Float[Array, "k n"]:
    return jax.vmap(lambda point: model.outputs(space.theta(point)))(points)


@repeated
def _advance(
    method: GeodesicDifferences,
    problem: LeastSquares,
    lanes: Lane,
    outputs: Float[Array, "k 1+2d n"],
    running: Bool[Array, " k"],
) -> tuple[Lane, Probes]:
    """The second half of one step, and the first half of the next."""

    def one(own: LeastSquares, parts: tuple[Lane, Array, Array]) -> tuple[Lane, Probes]:
        lane, outputs, running = parts
        lane = choose(running, method.accept(own, lane, outputs), lane)
        probes = method.propose(own, lane)
        return lane, probes._replace(wanted=probes.wanted & ~method.terminate(lane))

    return problem.map(one, (lanes, outputs, running))


def can_repack(method: LocalMethod | None, *arguments: Any) -> bool:
    """That pays where a solve's cost varies, and a CPU has few lanes to hide it behind."""
    is_eager = isinstance(method, GeodesicDifferences) and not in_trace(arguments)
    return is_eager and device_of(arguments).platform == "cpu"


def driver_for(
    method: LocalMethod | None, problem: LeastSquares, key: Any = None, bar: Progress | None = None
) -> Driver:
    if can_repack(method, problem, key):
        return Repacking(bar)
    return Compiled.on(device_of(problem), problem)
