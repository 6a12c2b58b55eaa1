"""Many local searches on an adaptive solver, stepped from Python.

Under `vmap` a solve waits for its slowest lane, and a search for its slowest start. Here each round
solves only for the searches that are still running.

Where the outputs are very steep, the good fits lie in a thin, curved valley that straight steps
leave at once. There each step is bent to follow it: Transtrum and Sethna's geodesic acceleration.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.parameters import Space
from .._optimize.driver import Box, Minimum, choose
from .._optimize.least_squares import Target, local_at
from .._optimize.levenberg_marquardt import State, levenberg_marquardt, newton_step
from .._runtime.arrays import Values, finite_or_zero, float_type
from .._runtime.compile import compiled
from .solver import Solver, is_steep, steps_at

_NEAR = 0.05  # in variances: the gain left at a third of a standard error from a minimum


@compiled
def _begin(space: Space, starts: Float[Values, "k free"]) -> tuple[Any, Array, Array]:
    points = jnp.clip(starts, *space.box())
    return jax.vmap(levenberg_marquardt().init)(points), points, steps_at(space, points)


@compiled
def _advance(space: Space, radius: float, lanes: tuple[Any, ...]) -> tuple[State, Array, Array]:
    box, optimizer = space.box(), levenberg_marquardt(radius)

    def one(state: State, point: Array, reached: Array, *rest: Any) -> tuple[State, Array]:
        running, values, slopes, target, tolerance = rest
        local = local_at(values, slopes, target)
        context = {"local": local, "box": box, "tolerance": tolerance, "bend": reached - point}
        update: Any
        update, moved = optimizer.update(local.gradient, state, reached, **context)
        return choose(running, (moved, jnp.clip(reached + update, *box)), (state, point))

    states, points = jax.vmap(one)(*lanes)
    return states, points, steps_at(space, points)


def _damped_step(box: Box, state: State, gradient: Array, damping: Array) -> Array:
    point = state.best.point
    held, width = box.held(point, state.gradient), box.width(point)
    return finite_or_zero(newton_step(state.gauss_newton, gradient, held, damping / width**2))


@compiled
def _bent(space: Space, states: State, points: Values, gradients: Values) -> Array:
    """Each point, moved to make up for a change of the outputs that would add that gradient."""
    box = space.box()
    moves = jax.vmap(_damped_step, (None, 0, 0, 0))(box, states, gradients, states.damping)
    return jnp.clip(points + moves, *box)


@compiled
def _promised(space: Space, states: State, variances: Values) -> Array:
    """What the slopes say is left to gain, within about the width of the box."""
    moves = jax.vmap(_damped_step, (None, 0, 0, 0))(space.box(), states, states.gradient, variances)
    return -jnp.sum(states.gradient * moves, axis=1) / 2


class Verdict(NamedTuple):
    """A caller's view of each search, from the ends and the values so far."""

    variances: Float[np.ndarray, " k"]  # of a weighted residual
    tolerances: Float[np.ndarray, " k"]
    may_go_on: Bool[np.ndarray, " k"]


class _Lanes:
    """The searches, in NumPy. `values` and `slopes` are at the best point that each `visited`."""

    def __init__(self, solver: Solver, targets: Target, starts: np.ndarray, central: bool) -> None:
        self.solver, self.space, self.targets = solver, solver.space, targets
        dtype = float_type()
        begun = _begin(self.space, starts.astype(dtype))
        self.state, self.points, self.steps = jax.device_get(begun)
        self.values, self.shares = np.zeros(targets.y.shape, dtype), np.ones_like(self.points)
        self.slopes = np.zeros((*starts.shape, targets.y.shape[1]), dtype)
        self.visited, self.central = self.points.copy(), central or dtype == np.float32

    def _destinations(self, running: Bool[np.ndarray, " k"]) -> Float[np.ndarray, "k free"]:
        if not (bent := running & is_steep(self.shares)).any():
            return self.points
        best, bends = self.visited, np.zeros_like(self.values)
        parts = best, self.values, self.points - best, self.steps, self.shares
        bends[bent] = self.solver.bends(*(part[bent] for part in parts))
        gradients = np.einsum("kjn,kn->kj", self.slopes, self.targets.root_weights**2 * bends)
        return np.asarray(_bent(self.space, self.state, self.points, gradients))

    def step(self, running: Bool[np.ndarray, " k"], radius: float, tolerances: np.ndarray) -> None:
        weights, before = self.targets.root_weights, self.state.best.value
        reached, values = self._destinations(running), self.values.copy()
        order = np.argsort(before, kind="stable")  # searches that fit alike tend to cost alike
        order = order[running[order]]
        values[order] = self.solver(reached[order])
        with np.errstate(all="ignore"):
            after = np.sum((weights * (values - self.targets.y)) ** 2, axis=1) / 2
        # A step that failed, or lost much, is taken back whatever its slopes.
        values[lost := ~(after < 1.2 * before)] = np.nan
        slopes, shares = self.slopes.copy(), self.shares.copy()
        if len(order := order[~lost[order]]):
            parts = reached, values, self.targets, self.steps, shares
            parts = jax.tree.map(lambda part: part[order], parts)
            slopes[order], shares[order] = self.solver.slopes(*parts, central=self.central)
        lanes = self.state, self.points, reached, running, values, slopes, self.targets, tolerances
        self.state, self.points, self.steps = jax.device_get(_advance(self.space, radius, lanes))
        kept = running & (after < before)
        self.values[kept], self.slopes[kept] = values[kept], slopes[kept]
        self.visited[kept], self.shares[kept] = reached[kept], shares[kept]

    def promised(self, variances: np.ndarray) -> Float[np.ndarray, " k"]:
        """What each steep search has left to gain, by its slopes. The others are trusted."""
        if not (steep := is_steep(self.shares)).any():
            return np.zeros(len(steep))
        return np.where(steep, _promised(self.space, self.state, variances.astype(float_type())), 0)

    def ends(self, variances: np.ndarray) -> Any:
        best, steep = self.state.best, is_steep(self.shares)
        is_near = self.promised(variances) <= _NEAR * variances
        # The optimiser takes its last step unseen, which in a thin valley is not safe.
        point = np.where(steep[:, None], self.visited, best.point)
        return best._replace(point=point, converged=np.where(steep, is_near, best.converged))


def descend_all(
    solver: Solver,
    targets: Target,
    starts: Float[np.ndarray, "k free"],
    wanted: Bool[np.ndarray, " k"],
    judge: Callable[[Minimum, Float[np.ndarray, "rounds k"]], Verdict],
    radius: float,
    central: bool = False,
) -> Any:
    """Each lane's `Minimum`, in NumPy."""
    lanes, running = _Lanes(solver, targets, starts, central), wanted
    history = np.zeros((0, len(starts)))
    while True:
        best = lanes.state.best
        variances, tolerances, may_go_on = judge(best, history)
        promised = lanes.promised(variances)
        crawls = (promised > 0) & is_hopeless(history, best.value - promised / 2)
        if not (running := running & may_go_on & ~crawls).any():
            return lanes.ends(variances)
        lanes.step(running, radius, tolerances.astype(float_type()))
        history = np.vstack([history, lanes.state.best.value])
        running = running & ~lanes.state.best.converged & np.isfinite(history[-1])


def is_hopeless(history: Float[np.ndarray, "rounds k"], goal: np.ndarray | float) -> np.ndarray:
    """Whether a search would stay above `goal` even after many more rounds at its recent pace."""
    if len(history) < 12:
        return np.zeros(history.shape[1], bool)
    with np.errstate(all="ignore"):
        return history[-1] * (history[-1] / history[-9]) ** 8 > goal
