"""The global search: local searches from many starts, of which the leader is finished."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._data.parameters import Space
from .._optimize.box import Minimum, choose
from .._optimize.halton import halton
from .._optimize.levenberg_marquardt import PACE_STEPS
from .._optimize.method import Lane, Limits, LocalMethod
from .._runtime.arrays import Values
from .._runtime.compile import compiled
from .drivers import Driver
from .problem import LeastSquares

_CANDIDATES_PER_START, _FEWEST_CANDIDATES = 8, 64
_FAIR_RUN = 150  # steps that every start gets
# In variances. A minimum within the first of the best may win a replicate, and within the second
# it ties.
_RIVAL, _TIED = 30, 1e-3
_BEHIND = 1e-4  # of the gap: a search that is far behind need only show that it will stay there
_LOOSE = 1e-2  # in variances: ends that stop this short of one minimum may pass for two


class Ends(NamedTuple):
    """Where each start ended, best first."""

    minima: Minimum
    distances: Float[Values, " s"]  # the mean squared gap of its residuals from the best one's
    outputs: Float[Values, " n"]  # at the best, like the slopes
    slopes: Float[Values, "d n"]


def default_starts(space: Space) -> int:
    """With dozens of parameters no number of starts fills the box, and each costs much more."""
    size = len(space.free)
    return (
        1 if space.flags("open").all() else min(12 + 8 * size, max(200 * 24**2 // size**2, 8), 200)
    )


@compiled
def candidates(space: Space, count: int, key: UInt32[Values, "2"]) -> Float[Array, "c d"]:
    """Points that fill the box, led by `init`. Where it is open, they scatter around `init`."""
    init, points = space.point(space.init), space.spread(halton(count, len(space.free), key))
    if space.has_init:
        middle = space.spread(jnp.full_like(init, 0.5))
        points = points.at[0].set(jnp.where(jnp.isnan(init), middle, init))
    return points


def pick_starts(
    driver: Driver, problem: LeastSquares, count: int, key: UInt32[Values, "2"], thrifty: bool
) -> Float[Array, "count d"]:
    """Screen candidates by their value. A `thrifty` search screens half as many."""
    if count == 1 and problem.space.has_init:
        return candidates(problem.space, 1, key)
    tried = max(_CANDIDATES_PER_START * count, _FEWEST_CANDIDATES) // (1 + thrifty)
    points = candidates(problem.space, tried, key)
    return _promising(points, driver.values(problem, points), count)


@compiled
def _promising(points: Float[Values, "c d"], values: Float[Values, " c"], count: int) -> Array:
    """Half are the leading points, which cover the box. The lowest may all lie in one basin."""
    leading = jnp.isfinite(values) & (jnp.cumsum(jnp.isfinite(values)) <= max(count // 2, 1))
    return points[jnp.argsort(jnp.where(leading, -1, values), stable=True)[:count]]


class _Race(NamedTuple):
    lanes: Lane
    leader: Int[Array, ""]  # the lane that is being finished, or -1 while all compete
    goes_on: Bool[Array, ""]


def race(
    driver: Driver, method: LocalMethod, problem: LeastSquares, starts: Float[Values, "s d"]
) -> Ends:
    """Lanes run a few steps at a time, and in between learn how well the others do."""

    def next_round(state: _Race) -> _Race:
        lanes = driver.run(method, problem, state.lanes)
        return _referee(method, problem, state._replace(lanes=lanes))

    state = driver.loop(lambda state: state.goes_on, next_round, _line_up(method, problem, starts))
    return _ends(method, problem, state)


@compiled
def _line_up(method: LocalMethod, problem: LeastSquares, starts: Float[Values, "s d"]) -> _Race:
    lanes = problem.map(lambda own, start: method.init(own, start, Limits(PACE_STEPS)), starts)
    return _Race(lanes, jnp.int32(-1), jnp.array(True))


def _variance(problem: LeastSquares, value: Array) -> Array:
    return jnp.nan_to_num(2 * value / problem.size, posinf=0) + problem.floor() ** 2


def _ranks(method: LocalMethod, problem: LeastSquares, found: Minimum) -> Float[Array, " s"]:
    """Among minima that tie, the first start's wins, which is the user's if they gave one."""
    lowest = found.value.min()
    # The winner of a tie is a little short of the minimum, unless the method finishes its leader.
    slack = _TIED * _variance(problem, lowest) if method.race_tolerance else 0
    is_tied = found.converged & (found.value <= lowest + slack)
    return jnp.where(is_tied, -1, found.value)


@compiled
def _referee(method: LocalMethod, problem: LeastSquares, state: _Race) -> _Race:
    """Set the next round's limits. Once all lanes have stopped, start the leader afresh."""
    lanes, best = state.lanes, state.lanes.state.best
    place, lowest = jnp.arange(len(best.value)), best.value.min()
    variance, is_final = _variance(problem, lowest), place == state.leader
    goal = lowest + _RIVAL * variance
    gaps = jnp.nan_to_num(jnp.maximum(best.value - goal, 0), posinf=0)
    most = jnp.where(is_final, method.most_steps, _FAIR_RUN * (state.leader < 0))
    limits = lanes.limits._replace(
        steps=jnp.minimum(lanes.limits.steps + PACE_STEPS, most).astype(np.int32),
        tolerance=jnp.where(is_final, 0, method.race_tolerance * variance + _BEHIND * gaps),
        variance=_variance(problem, best.value),
        goal=jnp.where(is_final, jnp.inf, goal),
    )
    is_hasty = _stopped_hastily(method, lanes, gaps, variance) & (state.leader < 0)
    lanes = lanes._replace(limits=limits)
    goes_on = jnp.any(is_hasty | ~jax.vmap(method.terminate)(lanes))

    is_decided = ~goes_on & (state.leader < 0)
    leader = jnp.where(is_decided, jnp.argmin(_ranks(method, problem, best)), state.leader).astype(
        np.int32
    )
    is_rough_end = ~best.converged[leader] | (method.race_tolerance > 0)
    finishes = is_decided & jnp.isfinite(lowest) & is_rough_end
    anew = Limits(PACE_STEPS, ~finishes * method.race_tolerance * variance, variance)
    afresh = jax.vmap(lambda point: method.init(problem, point, anew))(best.point)
    lanes = jax.vmap(choose)(is_hasty | (finishes & (place == leader)), afresh, lanes)
    return _Race(lanes, leader, goes_on | finishes)


def _stopped_hastily(
    method: LocalMethod, lanes: Lane, gaps: Float[Array, " s"], variance: Array
) -> Bool[Array, " s"]:
    """Lanes that caught up within a round, and stopped by the tolerance for being far behind."""
    if len(gaps) == 1 or not method.race_tolerance:  # a lone lane is finished anyway
        return jnp.zeros(len(gaps), bool)
    return lanes.state.best.converged & (lanes.limits.tolerance > gaps + _LOOSE * variance)


@compiled
def _ends(method: LocalMethod, problem: LeastSquares, state: _Race) -> Ends:
    lanes = state.lanes
    found = problem.map(method.result, lanes)
    slopes = method.slopes(problem, jax.tree.map(lambda a: a[state.leader], lanes))
    ranks = _ranks(method, problem, found).at[state.leader].set(-2)
    every = problem.map(method.outputs, lanes, problem.lane_cost)
    ranked = jax.tree.map(lambda a: a[jnp.argsort(ranks, stable=True)], (found, every))
    return Ends(ranked[0], distances(problem, ranked[1]), ranked[1][0], slopes)


def distances(problem: LeastSquares, outputs: Float[Array, "s n"]) -> Float[Array, " s"]:
    return jnp.mean((problem.root_weights * (outputs - outputs[0])) ** 2, axis=1)
