"""Local least squares from values alone, through noise, rounding and jumps.

The problem has a `DifferenceSteps`, so its slopes are differences wide enough to see past those.
Under `jit` all this is compiled in case it is needed, and the simulator once more for each place
that calls it. So a loop has one such place.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._optimize.box import Minimum, choose, once, unvisited
from .._optimize.levenberg_marquardt import LevenbergMarquardt, newton_step
from .._optimize.method import Lane, Limits, LocalMethod
from .._runtime.arrays import Values, epsilon, finite_or_zero
from .problem import DifferenceSteps, LeastSquares

_ZOOMS, _ZOOM = 5, 6.0  # a scan spans the box, then a sixth of that, and so on
_MOST_ATTEMPTS = 200
_HALVINGS = 30
_NOISY = 1e-3  # of a residual: less noise than this in all outputs together is not averaged


class _Progress(NamedTuple):
    best: Minimum
    fruitless: Int[Array, ""]  # attempts since the last gain
    stepped: Int[Array, ""]  # how many coordinates are


def _texture(problem: LeastSquares) -> DifferenceSteps:
    assert problem.difference_steps is not None
    return problem.difference_steps


def _holding(problem: LeastSquares, held: Bool[Array, " d"]) -> LeastSquares:
    return problem.replace(pinned=held if problem.pinned is None else held | problem.pinned)


class ByValues(LocalMethod):
    """Follow wide differences, then scan each stepped coordinate until none gains.

    A step is one attempt. The first moves every coordinate. The others hold the stepped ones,
    which after the second a scan has moved, and refit the rest.
    """

    scan: Int[Values, ""] | int  # points in each scan of a stepped coordinate
    averaged: Int[Values, ""] | int  # Gauss-Newton steps through noise

    def init(self, problem: LeastSquares, start: Float[Array, " d"], limits: Limits) -> Lane:
        count = _texture(problem).stepped.sum().astype(np.int32)
        return Lane.new(start, _Progress(unvisited(start), jnp.int32(0), count), limits)

    def terminate(self, lane: Lane) -> Bool[Array, ""]:
        best, fruitless, count = lane.state
        scanning = (fruitless < count * _ZOOMS * (self.scan > 0)) & jnp.isfinite(best.value)
        wanted = (lane.steps < 1 + (count > 0)) | scanning
        return ~wanted | (lane.steps >= _MOST_ATTEMPTS) | (lane.limits.steps == 0)

    def step(self, problem: LeastSquares, lane: Lane) -> Lane:
        best, fruitless, count = lane.state
        stepped, turn = _texture(problem).stepped, lane.steps - 2
        scanned = jnp.argsort(~stepped)[turn // _ZOOMS % jnp.maximum(count, 1)]
        axis = jnp.arange(len(stepped)) == scanned
        reach = axis * problem.box.width(best.point) / _ZOOM ** (turn % _ZOOMS)
        moved = _scan(problem, best.point, reach, self.scan * (turn >= 0))
        # Across a step the slopes always promise more, so they cannot show that it is stuck.
        variance = jnp.where((count > 0) & (lane.steps == 0), jnp.inf, lane.limits.variance)
        limits = Limits(lane.limits.steps, lane.limits.tolerance, variance)
        held = _holding(problem, stepped & (lane.steps > 0))
        found = LevenbergMarquardt().descend(held, moved, limits)
        gains = (found.value < best.value - problem.negligible(found.value) / 1000) | (turn < 0)
        state = _Progress(choose(gains, found, best), jnp.where(gains, 0, fruitless + 1), count)
        return lane._replace(state=state, steps=lane.steps + 1)

    def result(self, problem: LeastSquares, lane: Lane) -> Minimum:
        best = lane.state.best
        is_noisy = problem.noise_level() * problem.size**0.5 > _NOISY * problem.scatter(best.value)
        return _average(problem, best, self.averaged * (is_noisy & (lane.limits.steps > 0)))


def _scan(problem: LeastSquares, point: Array, reach: Array, count: Array) -> Float[Array, " d"]:
    """The most promising other point of a line, if the smooth coordinates may make up for it."""
    stepped = _texture(problem).stepped
    lower, upper = jnp.clip(point - reach, *problem.box), jnp.clip(point + reach, *problem.box)

    def scan(point: Array) -> Array:
        centre, slopes = problem.linearise(point)
        slopes = _holding(problem, stepped).moving(slopes) * problem.root_weights
        curvature = slopes @ slopes.T

        def look(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            there = lower + (upper - lower) * (k + 0.5) / count
            outputs = problem.outputs(there)
            gradient = slopes @ problem.residuals(outputs)
            step = newton_step(curvature, gradient, stepped)
            value = problem.value(outputs) + gradient @ step / 2
            promising = (value < best[1]) & jnp.any(outputs != centre)
            return choose(promising, (there, value), best)

        return jax.lax.fori_loop(0, count, look, unvisited(point)[:2])[0]

    return once(count > 0, scan, point, point)


def _average(problem: LeastSquares, found: Minimum, count: Array) -> Minimum:
    """The mean of Gauss-Newton steps. The lowest value would only be the luckiest noise."""
    difference_steps, box = _texture(problem), problem.box
    held = _holding(problem, difference_steps.stepped)
    limit = difference_steps.step * box.width(found.point)
    noise = problem.noise_level() * problem.size**0.5
    turns = np.sqrt(2 + np.arange(len(limit)) * np.pi).astype(limit.dtype)

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Each uses the slopes of the one before, so the first only finds those."""
        mean, value, slopes = carry
        curvature = slopes @ slopes.T
        # This far aside, rounding is new each time, and apart from that of the slopes.
        aside = jnp.fmin(8 * noise * jax.lax.rsqrt(jnp.diagonal(curvature)), limit)
        aside *= (k * turns % 1 - 0.5) * (~difference_steps.stepped & (k > 0))
        point = jnp.clip(mean + aside, *box)
        outputs, next_slopes = problem.linearise(point)
        residual = problem.residuals(outputs) - (point - mean) @ slopes
        gradient = slopes @ residual
        move = finite_or_zero(newton_step(curvature, gradient, box.held(mean, gradient)))
        move /= jnp.maximum(jnp.max(jnp.abs(move) / limit), 1) * k
        change = finite_or_zero(residual @ residual / 2 - value) / k
        mean, value = choose(k > 0, (jnp.clip(mean + move, *box), value + change), (mean, value))
        return mean, value, held.moving(next_slopes) * problem.root_weights

    start = found.point, found.value, jnp.zeros((len(limit), problem.size), limit.dtype)
    mean, value, _ = jax.lax.fori_loop(0, count + (count > 0), step, start)
    sound = value <= found.value + problem.negligible(found.value)
    return choose(sound, Minimum(mean, value, found.converged), found)


class _Flat(NamedTuple):
    """A range of one coordinate in which the outputs stay the same, while its ends are sought."""

    inside: Float[Array, "2 d"]  # the lowest and highest points that are known to be in it
    outside: Float[Array, "2 d"]
    outputs: Float[Array, " n"]
    is_same: Bool[Array, ""]  # at the points that were tried last

    def at(self, shares: Float[Array, " d"]) -> Float[Array, " d"]:
        return self.inside[0] + shares * (self.inside[1] - self.inside[0])


def across_flats(
    problem: LeastSquares, point: Float[Array, " d"], shares: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Put each stepped coordinate at a share of the range in which the outputs stay the same.

    Also returns the lengths of those ranges.
    """
    difference_steps = _texture(problem)
    order, width = jnp.argsort(~difference_steps.stepped), problem.box.width(point)

    def place(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, lengths = carry

        def narrow(turn: Array, flat: _Flat) -> _Flat:
            """Halve both gaps. The first and the last turn try the chosen point instead."""
            is_halving = (turn > 0) & (turn <= _HALVINGS)
            tried = jnp.where(is_halving, (flat.inside + flat.outside) / 2, flat.at(shares))
            outputs = problem.outputs_at(tried)
            centre = jnp.where(turn == 0, outputs[0], flat.outputs)
            slack = 9 * jnp.sum(difference_steps.noise**2) + jnp.sum((4 * epsilon() * centre) ** 2)
            same = jnp.sum((outputs - centre) ** 2, axis=1, keepdims=True) <= slack
            inside = jnp.where(is_halving & same, tried, flat.inside)
            outside = jnp.where(is_halving & ~same, tried, flat.outside)
            return _Flat(inside, outside, centre, same.all())

        reach = (jnp.arange(len(point)) == order[k]) * width
        far = jnp.clip(jnp.stack([point - reach, point + reach]), *problem.box)
        unknown = jnp.zeros(problem.size, point.dtype)
        flat = _Flat(jnp.stack([point, point]), far, unknown, jnp.array(False))
        flat = jax.lax.fori_loop(0, _HALVINGS + 2, narrow, flat)
        # A coordinate that repeats its outputs further on has no single range to spread over.
        length = flat.inside[1] - flat.inside[0]
        return choose(flat.is_same, (flat.at(shares), lengths + length), carry)

    return jax.lax.fori_loop(
        0, difference_steps.stepped.sum(), place, (point, jnp.zeros_like(point))
    )
