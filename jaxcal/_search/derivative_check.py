"""The derivative check: look around a point at every scale, to see if slopes can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import epsilon, finite_or_zero, tiny
from .._runtime.linalg import whitener
from .problem import LeastSquares

# Each rung of the ladder is a quarter of the last, from half the box down to rounding error.
_RUNGS = 0.5 / 4.0 ** np.arange(22)
_FINE = 9  # this rung and those after it are shorter than a usual finite difference
_HALVINGS = 26
_EDGE = 1.5  # standard errors: a failure nearer than this cuts an interval short
# How far a slope may be from the differences. An adaptive solver's is a little off, to no harm,
# but one that stands in for NaN must be right.
_OFF, _OFF_IF_UNDEFINED = 0.02, 1e-3
# Neighbouring rungs agree on a slope to the first of these, and are of some use to the second.
_AGREED, _USABLE = 0.05, 0.5
# Changes of the outputs, in residuals: one that a fit feels, and one that holds any jump of note.
_FELT, _WIDE = 0.3, 3
_USELESS = 0.3  # how far a slope may be from the differences over a change that is felt
_JUMP, _COARSE = 0.1, 0.4  # in residuals: a jump that counts, and one that sets the estimate
_ALIGNED = 0.8  # the cosine between a jump and the slope, if a smooth function's input is rounded


class Check(NamedTuple):
    """Sizes are norms of weighted outputs. Each array has an entry for each coordinate."""

    probe: Float[Array, "d d"]  # the best of the points that were tried along it
    value: Float[Array, " d"]  # the objective there
    step: Float[Array, " d"]  # for differences, as a share of the box
    misleading: Bool[Array, " d"]  # the slope given is not how the outputs change
    jumps: Bool[Array, " d"]  # the outputs are not continuous
    stepped: Bool[Array, " d"]  # the jumps are too large, or too local, to pass for noise
    rounded: Bool[Array, " d"]  # they are those of a smooth function of a rounded coordinate
    fails_nearby: Bool[Array, " d"]

    @staticmethod
    def blank(point: Float[Array, " d"]) -> "Check":
        no = jnp.zeros(len(point), bool)
        return Check(jnp.diag(point), point, point, no, no, no, no, no)


def _norm(vectors: Array) -> Array:
    return jnp.sqrt(jnp.sum(vectors**2, axis=-1))


def _mismatch(a: Array, b: Array) -> Array:
    gap = _norm(a - b) / jnp.maximum(_norm(a), _norm(b))
    return jnp.where(jnp.isnan(gap), jnp.inf, gap)


def _largest_jump(problem: LeastSquares, ends: Array, outputs: Array) -> Float[Array, " n"]:
    """Halve a segment towards its larger change. Only a jump, or noise, is left at the end."""

    def change(a: Array, b: Array) -> Array:
        return finite_or_zero(problem.root_weights * (b - a))

    def halve(_: int, segment: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, outputs = segment
        there = problem.outputs(middle := ends.mean(axis=0))
        dropped = _norm(change(outputs[0], there)) > _norm(change(there, outputs[1]))
        replaced = (jnp.arange(2) == dropped)[:, None]
        return jnp.where(replaced, middle, ends), jnp.where(replaced, there, outputs)

    return change(*jax.lax.fori_loop(0, _HALVINGS, halve, (ends, outputs))[1])


def _standard_steps(slopes: Float[Array, "d n"], size: Array, width: Array) -> Float[Array, "d d"]:
    """Each coordinate's standard error, with the moves of the others that go with it."""
    scaled = slopes * width[:, None] / size
    information = scaled @ scaled.T
    root = whitener(information + jnp.diag(100 + epsilon() ** 0.5 * jnp.diagonal(information)))
    covariance = root.T @ root
    return finite_or_zero(covariance / jnp.sqrt(jnp.diagonal(covariance))[:, None] * width)


def check_derivatives(
    problem: LeastSquares,
    point: Float[Array, " d"],
    centre: Float[Array, " n"],
    slopes: Float[Array, "d n"],
) -> Check:
    """`centre` and `slopes` are what the optimiser takes for the outputs and slopes there."""
    width, weights = problem.box.width(point), problem.root_weights
    allowed = jnp.where(jnp.isfinite(slopes).all(axis=1), _OFF, _OFF_IF_UNDEFINED)
    slopes, size = finite_or_zero(slopes) * weights, problem.scatter(problem.value(centre))
    resolved = 100 * epsilon() * (_norm(weights * centre) + tiny())
    rungs, signs = _RUNGS.astype(point.dtype), np.array([-1, 1], point.dtype)[:, None, None]

    def along(parts: tuple[Array, ...]) -> Check:
        axis, slope, standard, allowed = parts
        moves = jnp.vstack([rungs[:, None] * axis * width, _EDGE * standard])
        points = jnp.clip(aimed := point + signs * moves, *problem.box)
        outputs = jax.lax.map(problem.outputs, points.reshape(-1, len(point))).reshape(
            2, -1, len(centre)
        )
        values = problem.value(outputs)
        fails, best = ~jnp.isfinite(values), jnp.argmin(values)
        # Past a bound or a failure the point itself stands in, and the difference is one-sided.
        missing = (fails | jnp.any(points != aimed, axis=-1))[..., None]
        ends = jnp.where(missing, point, points)[:, :-1]
        outputs = jnp.where(missing, centre, outputs)[:, :-1]
        offsets, changes = jnp.sum((ends - point) * axis, axis=-1), weights * (outputs - centre)
        change = _norm(changes).max(axis=0)
        secant = (changes[1] - changes[0]) / (offsets[1] - offsets[0])[:, None]
        secant = jnp.where((change > resolved)[:, None], secant, jnp.nan)

        # A slope is real where neighbouring rungs agree on it. Two pairs rule out luck.
        scatters = jnp.append(_mismatch(secant[:-1], secant[1:]), jnp.inf)
        coarser = jnp.append(scatters[0], scatters[:-1])
        doubts = scatters + jnp.nan_to_num(coarser, posinf=1) / 3
        chosen = jnp.argmin(doubts)
        error = scatters[chosen]

        def off_from(slope: Array) -> Array:
            """On each rung. Beside a kink it need match only one side."""
            one_sided = _mismatch(changes / offsets[..., None], slope).min(axis=0)
            return jnp.minimum(_mismatch(secant, slope), one_sided)

        wrong = off_from(slope)
        # Zero is the right slope in a dead zone, however the outputs change beyond it.
        live = (_norm(slope) > 0) | (change[_FINE] > resolved)
        misleading = live & (error < _AGREED) & (wrong[chosen] > allowed + 6 * error)
        # Ripples much finer than a standard error have slopes that are right, and useless.
        is_felt = (change > _FELT * size) & (scatters < _AGREED)
        felt = _last(is_felt)
        misleading |= live & is_felt[felt] & (wrong[felt] > _USELESS)
        # Differences must then step over them.
        is_rippled = is_felt[felt] & (off_from(secant[chosen])[felt] > _USELESS)
        stride = jnp.where(is_rippled, jnp.argmin(jnp.where(is_felt, doubts, jnp.inf)), chosen)

        wide = _last(change > _WIDE * size)
        jump = _largest_jump(problem, ends[:, wide], outputs[:, wide])
        height = _norm(jump)
        jumps = height > jnp.maximum(_JUMP * size * live, resolved + 1e-4 * change[wide])
        alone = jumps & (height > 4 * change[_FINE + 4])  # noise would be there at every scale
        aligned = jnp.abs(jump @ secant[chosen]) > _ALIGNED * height * _norm(secant[chosen])
        rounded = alone & aligned & (error < _USABLE) & (height > _COARSE * size)
        usable = (error < _USABLE) & (live | jumps)
        return Check(
            probe=points.reshape(-1, len(point))[best],
            value=values.min(),
            step=jnp.where(
                usable,
                jnp.minimum(jnp.asarray(rungs)[stride], 0.25),
                jnp.where(jumps, 0.1, epsilon() ** (1 / 3)),
            ),
            misleading=misleading,
            jumps=jumps,
            stepped=rounded | (alone & (error >= _USABLE)),
            rounded=rounded,
            fails_nearby=fails[:, -1].any(),
        )

    axes = jnp.eye(len(point), dtype=point.dtype)
    return jax.lax.map(along, (axes, slopes, _standard_steps(slopes, size, width), allowed))


def _last(flags: Bool[Array, " k"]) -> Array:
    """The place of the last flag that is set, or zero."""
    return jnp.max(jnp.where(flags, jnp.arange(len(flags)), 0))
