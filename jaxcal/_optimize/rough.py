"""Local least squares from values alone, through noise, rounding and jumps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import Values, epsilon, finite_or_zero
from .differences import Stencil, differences
from .driver import Minimum, choose, once, unvisited
from .least_squares import Curve, Target, objective, refine
from .levenberg_marquardt import newton_step
from .survey import negligible, scatter

_ZOOMS, _ZOOM = 5, 6.0  # a scan spans the box, then a sixth of that, and so on
_MOST_ATTEMPTS = 200
_HALVINGS = 30


class Texture(NamedTuple):
    step: Float[Values, " d"]  # of differences, as a share of the box
    stepped: Bool[Values, " d"]  # coordinates that only a scan can place
    noise: Float[Values, " n"]  # each output's own standard deviation

    def level(self, target: Target) -> Float[Array, ""]:
        return jnp.sqrt(jnp.mean((target.root_weights * self.noise) ** 2))


class Effort(NamedTuple):
    steps: Int[Values, ""] | int  # of Levenberg-Marquardt. With none, nothing is evaluated.
    scan: Int[Values, ""] | int  # points in each scan of a stepped coordinate
    averaged: Int[Values, ""] | int  # Gauss-Newton steps through noise


def secant_curve(curve: Curve, texture: Texture, pinned: Array | bool = False) -> Curve:
    def linearise(point: Array) -> tuple[Array, Array]:
        stencil = Stencil(texture.step * curve.box.width(point), *curve.box)
        values, jacobian = differences(curve.values, point, stencil)
        return values, jnp.where(pinned, 0, finite_or_zero(jacobian)).T

    return Curve(curve.values, linearise, curve.box, noise=texture.noise)


class _Progress(NamedTuple):
    best: Minimum
    attempts: Int[Array, ""]
    fruitless: Int[Array, ""]


def descend(
    curve: Curve,
    target: Target,
    texture: Texture,
    start: Float[Array, " d"],
    effort: Effort,
    tolerance: Array | float = 0.0,
) -> Minimum:
    """Follow wide differences, then scan each stepped coordinate until none gains.

    The first attempt moves every coordinate. The others hold the stepped ones, which after the
    second attempt a scan has moved, and refit the rest.
    """
    count, level = texture.stepped.sum(), texture.level(target)
    cycle, order = count * _ZOOMS * (effort.scan > 0), jnp.argsort(~texture.stepped)

    def unfinished(state: _Progress) -> Array:
        scanning = (state.fruitless < cycle) & jnp.isfinite(state.best.value)
        wanted = (state.attempts < 1 + (count > 0)) | scanning
        return wanted & (state.attempts < _MOST_ATTEMPTS) & (effort.steps > 0)

    def attempt(state: _Progress) -> _Progress:
        best, turn = state.best, state.attempts - 2
        axis = jnp.arange(len(start)) == order[turn // _ZOOMS % jnp.maximum(count, 1)]
        reach = axis * curve.box.width(best.point) / _ZOOM ** (turn % _ZOOMS)
        moved = _scan(curve, target, texture, best.point, reach, effort.scan * (turn >= 0))
        held = secant_curve(curve, texture, texture.stepped & (state.attempts > 0))
        found = refine(held, target, moved, None, effort.steps, tolerance)
        better = found.value < best.value - negligible(target, found.value, level) / 1000
        best = choose(better | (turn < 0), found, best)
        return _Progress(
            best, state.attempts + 1, jnp.where(better | (turn < 0), 0, state.fruitless + 1)
        )

    zero = jnp.zeros((), jnp.int32)
    best = jax.lax.while_loop(unfinished, attempt, _Progress(unvisited(start), zero, zero)).best
    is_noisy = level * len(target.y) ** 0.5 > 1e-3 * scatter(target, best.value)
    return _average(curve, target, texture, best, effort.averaged * (is_noisy & (effort.steps > 0)))


def _scan(
    curve: Curve, target: Target, texture: Texture, point: Array, reach: Array, count: Array
) -> Float[Array, " d"]:
    """The most promising other point of a line, if the smooth coordinates may make up for it."""
    lower, upper = jnp.clip(point - reach, *curve.box), jnp.clip(point + reach, *curve.box)

    def scan(point: Array) -> Array:
        centre, slopes = secant_curve(curve, texture, texture.stepped).linearise(point)
        slopes = slopes * target.root_weights
        curvature = slopes @ slopes.T

        def look(k: Array, best: tuple[Array, Array]) -> tuple[Array, Array]:
            there = lower + (upper - lower) * (k + 0.5) / count
            outputs = curve.values(there)
            gradient = slopes @ (target.root_weights * (outputs - target.y))
            step = newton_step(curvature, gradient, texture.stepped)
            value = objective(outputs, target) + gradient @ step / 2
            promising = (value < best[1]) & jnp.any(outputs != centre)
            return choose(promising, (there, value), best)

        return jax.lax.fori_loop(0, count, look, unvisited(point)[:2])[0]

    return once(count > 0, scan, point, point)


def _average(
    curve: Curve, target: Target, texture: Texture, found: Minimum, count: Array
) -> Minimum:
    """The mean of Gauss-Newton steps. The lowest value would only be the luckiest noise."""
    secant, box = secant_curve(curve, texture, texture.stepped), curve.box
    limit = texture.step * box.width(found.point)
    noise = texture.level(target) * len(target.y) ** 0.5
    turns = np.sqrt(2 + np.arange(len(limit)) * np.pi).astype(limit.dtype)

    def step(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mean, value, last = carry
        slopes = secant.linearise(last)[1] * target.root_weights
        curvature = slopes @ slopes.T
        # This far aside, rounding is new each time, and apart from that of the slopes.
        aside = jnp.fmin(8 * noise * jax.lax.rsqrt(jnp.diagonal(curvature)), limit)
        aside *= ((k + 1) * turns % 1 - 0.5) * ~texture.stepped
        point = jnp.clip(mean + aside, *box)
        residual = target.root_weights * (curve.values(point) - target.y) - (point - mean) @ slopes
        gradient = slopes @ residual
        move = finite_or_zero(newton_step(curvature, gradient, box.held(mean, gradient)))
        move /= jnp.maximum(jnp.max(jnp.abs(move) / limit), 1) * (k + 1)
        value += finite_or_zero(residual @ residual / 2 - value) / (k + 1)
        return jnp.clip(mean + move, *box), value, point

    mean, value, _ = jax.lax.fori_loop(0, count, step, (found.point, found.value, found.point))
    sound = value <= found.value + negligible(target, found.value, texture.level(target))
    return choose(sound, Minimum(mean, value, found.converged), found)


def across_flats(
    curve: Curve, texture: Texture, point: Float[Array, " d"], shares: Float[Array, " d"]
) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
    """Put each stepped coordinate at a share of the range in which the outputs stay the same.

    Also returns the lengths of those ranges.
    """
    order, width = jnp.argsort(~texture.stepped), curve.box.width(point)

    def place(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        point, lengths = carry
        axis, centre = jnp.arange(len(point)) == order[k], curve.values(point)
        slack = 9 * jnp.sum(texture.noise**2) + jnp.sum((4 * epsilon() * centre) ** 2)

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            same = jnp.sum((jax.vmap(curve.values)(middle) - centre) ** 2, axis=1) <= slack
            return choose(same[:, None], (middle, ends[1]), (ends[0], middle))

        far = jnp.clip(jnp.stack([point - axis * width, point + axis * width]), *curve.box)
        low, high = jax.lax.fori_loop(0, _HALVINGS, halve, (jnp.stack([point, point]), far))[0]
        moved = low + shares * (high - low)
        # A coordinate that repeats its outputs further on has no single range to spread over.
        same = jnp.sum((curve.values(moved) - centre) ** 2) <= slack
        return choose(same, (moved, lengths + high - low), carry)

    return jax.lax.fori_loop(0, texture.stepped.sum(), place, (point, jnp.zeros_like(point)))
