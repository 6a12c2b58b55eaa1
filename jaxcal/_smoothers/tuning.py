"""Choose a smoother's knots, and its kernel's hyperparameters by restricted likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from .._optimize.box import Box, Local, Minimum
from .._optimize.halton import halton
from .._optimize.implicit import stationary
from .._optimize.levenberg_marquardt import LevenbergMarquardt
from .._optimize.method import Limits
from .._runtime.arrays import Values, epsilon, exact_products, magnitude, map_rows
from .._runtime.compile import compiled
from .._runtime.linalg import whitener
from .criteria import restricted_deviance
from .interface import Sample
from .kernel import Choice, Kernel
from .spectrum import contrast_covariance, orthonormalise, smoothing_range
from .surface import Basis, left_out

# The likelihood costs the cube of its rows, so large data sets enter as a few random blocks.
_WHOLE, _BLOCK, _MOST_BLOCKS = 400, 250, 4
_MANY = 8  # outputs
_STRONG_EVIDENCE = 6  # in deviance: a likelihood ratio of twenty
_MOST_STEPS, _FIRST_STEP = 300, 0.15


class _Likelihood(NamedTuple):
    box: Box
    local: Callable[[Array], Local]


def _domain(kernel: Kernel, inputs: Float[Array, "n D"]) -> tuple[Array, Array]:
    """The low end and span of a box just around the inputs.

    A 64-norm stands in for the extreme value, whose derivative does not exist at repeated x.
    """
    centre = jnp.mean(inputs - inputs[0], axis=0) + inputs[0]
    size = magnitude(inputs - centre, axis=0)
    sides = jnp.maximum(jnp.stack([centre - inputs, inputs - centre]) / size, 0)
    peak = magnitude(sides, axis=1)
    powers = jnp.sum((sides / peak[:, None]) ** 64, axis=1)
    below, above = size * peak * jnp.maximum(powers, 0.5) ** (1 / 64)
    constant = jnp.all(inputs == inputs[0], axis=0)
    span = jnp.where(constant, magnitude(inputs, axis=0), below + above)
    low = centre - jnp.where(constant, span / 2, below)
    return jnp.where(kernel.is_factor, 0, low), jnp.where(kernel.is_factor, 1, span)


def _farthest_rows(kernel: Kernel, points: Float[Array, "n D"], count: int) -> Int[Array, " r"]:
    # Rounding makes ties on a grid fall the same way in any units and precision.
    points = jnp.round(jax.lax.stop_gradient(points).T * 2047)

    def add(distance: Array, _: None) -> tuple[Array, Array]:
        row = jnp.argmax(distance)
        gaps = points - points[:, row, None]
        gaps = jnp.where(kernel.is_factor[:, None], 2047 * (gaps != 0), gaps)
        return jnp.minimum(distance, jnp.sum(gaps**2, axis=0)).at[row].set(-1), row

    return jax.lax.scan(add, jnp.full(points.shape[1], jnp.inf, points.dtype), length=count)[1]


def _blocks(rows: int) -> Int[np.ndarray, "blocks size"]:
    if rows <= _WHOLE:
        return np.arange(rows)[None]
    count = min(-(-rows // _BLOCK), _MOST_BLOCKS)
    size = min(rows // count, _BLOCK)
    return np.random.default_rng(0).permutation(rows)[: count * size].reshape(count, size)


def _prepare(kernel: Kernel, points: Array, y: Array, sigma: Array) -> tuple[Any, ...]:
    """All that the likelihood of each block needs, whatever the hyperparameters."""

    def block(parts: tuple[Array, Array, Array]) -> tuple[Any, ...]:
        points, y, sigma = parts
        trend = orthonormalise(kernel.trend(points) / sigma[:, None])[0]
        rest = y / sigma - trend @ (trend.T @ (y / sigma))
        return kernel.pieces(points, points, slice(None)), trend, rest, sigma

    return map_rows(block, (points, (y - y.mean()) / magnitude(y - y.mean()), sigma), cost=0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _gaussian_terms(covariance: Array, y: Array, trace_moves: bool) -> tuple[Array, Array, Array]:
    """yᵀ C⁻¹ y, log det C and the trace of C⁻¹, with a rule that saves most matrix products."""
    root = whitener(covariance)
    return jnp.sum((root @ y) ** 2), -2 * jnp.log(jnp.diagonal(root)).sum(), jnp.sum(root**2)


@_gaussian_terms.defjvp
@exact_products
def _(trace_moves: bool, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (covariance, y), (change, y_change) = primals, tangents
    root = whitener(covariance)
    inverse, whitened = root.T @ root, root @ y
    solved = whitened @ root
    values = jnp.sum(whitened**2), -2 * jnp.log(jnp.diagonal(root)).sum(), jnp.trace(inverse)
    return values, (
        2 * solved @ y_change - jnp.sum(solved[:, None] * solved * change),
        jnp.sum(inverse * change),
        -jnp.sum(inverse @ inverse * change) if trace_moves else jnp.zeros_like(values[2]),
    )


def _deviance(choice: Choice, point: Float[Array, " h+1"], blocks: Any) -> tuple[Array, Array]:
    """-2 log restricted likelihood plus the prior, at the hyperparameters and log λ.

    Also returns its rounding error.
    """
    hyper, smoothing = point[:-1], jnp.exp(point[-1])

    def block(parts: tuple[Any, ...]) -> Array:
        pieces, trend, rest, sigma = parts
        gram = choice.kernel.combine(hyper, pieces) / (sigma[:, None] * sigma)
        squares, log_determinant, trace = _gaussian_terms(
            contrast_covariance(gram, trend, smoothing), rest, choice.is_discrepancy
        )
        rank = jnp.round(jnp.sum(trend**2))
        absent = left_out(sigma)  # each such row has only λ on the diagonal
        trace, log_determinant = trace - absent / smoothing, log_determinant - absent * point[-1]
        left = smoothing * (trace - rank) if choice.is_discrepancy else jnp.ones_like(rank)
        return jnp.stack([len(rest) - absent - rank, squares, log_determinant, left, trace])

    freedom, squares, log_determinant, left, condition = map_rows(block, blocks, 0).sum(axis=0)
    mean, sd = choice.kernel.prior()
    value = restricted_deviance(freedom, squares, log_determinant, left)
    value += jnp.sum(((hyper - mean) / sd) ** 2)
    # Understating this lets one luckily low value reject every later step.
    return value, 4 * epsilon() * (condition + jnp.abs(value))


def _with_information(choice: Choice, point: Float[Array, " h+1"], blocks: Any) -> Local:
    """An emulator's `_deviance`, with Gilmour's average information as its curvature.

    That takes a quarter of the steps that secant updates do.
    """
    hyper, smoothing = point[:-1], jnp.exp(point[-1])

    def block(parts: tuple[Any, ...]) -> tuple[Array, ...]:
        pieces, trend, rest, _ = parts  # an emulator's sigma is one
        gram, slopes = choice.kernel.with_slopes(hyper, pieces)
        root = whitener(contrast_covariance(gram, trend, smoothing))
        inverse = root.T @ root - trend @ trend.T
        solved, trace = inverse @ rest, jnp.trace(inverse)
        pushed = jnp.vstack([slopes @ solved, smoothing * solved])
        traces = jnp.append(slopes.reshape(len(hyper), -1) @ inverse.ravel(), smoothing * trace)
        freedom, squares = len(rest) - jnp.round(jnp.sum(trend**2)), jnp.sum((root @ rest) ** 2)
        sums = jnp.stack([freedom, squares, -2 * jnp.log(jnp.diagonal(root)).sum(), trace])
        return sums, pushed @ solved, traces, pushed @ inverse @ pushed.T

    sums, drops, traces, products = (part.sum(axis=0) for part in jax.lax.map(block, blocks))
    (freedom, squares, log_determinant, condition), (mean, sd) = sums, choice.kernel.prior()
    squares, apart, firmness = (
        squares + epsilon() ** 2,
        (hyper - mean) / sd,
        np.append(2 / sd**2, 0.01),
    )
    value = restricted_deviance(freedom, squares, log_determinant) + apart @ apart
    gradient = traces - freedom / squares * drops + jnp.append(2 * apart / sd, 0)
    curvature = freedom / squares * (products - jnp.outer(drops, drops) / squares)
    return Local(
        value,
        gradient,
        curvature + jnp.diag(firmness),
        4 * epsilon() * (condition + jnp.abs(value)),
    )


def _tune(
    choice: Choice, data: tuple[Array, Array, Array], key: UInt32[Values, "2"], many: bool
) -> Array:
    """The hyperparameters for one output, perhaps of `many`, from its data in blocks."""
    mean, sd = choice.kernel.prior()
    lowest, highest = smoothing_range(choice, data[1].size)
    box = Box(jnp.append(mean - 4 * sd, lowest), jnp.append(mean + 4 * sd, highest))
    blocks = _prepare(choice.kernel, *jax.lax.stop_gradient(data))
    objective, several = functools.partial(_deviance, choice), len(data[1]) > 1
    is_informed = (several or many) and choice.kernel.has_cheap_slopes and not choice.is_discrepancy

    def descend(start: Array, blocks: Any, tolerance: float) -> Minimum:
        def evaluate(point: Array) -> Local:
            if is_informed:
                return _with_information(choice, point, blocks)
            (value, rounding), gradient = jax.value_and_grad(objective, has_aux=True)(point, blocks)
            return Local(value, gradient, None, rounding)

        limits = Limits(_MOST_STEPS, tolerance, radius=_FIRST_STEP)
        return LevenbergMarquardt().descend(_Likelihood(box, evaluate), start, limits)

    # The first start is the prior's centre. The others are rougher, and nearer interpolation.
    turn = np.arange(choice.starts)[:, None]
    jumps = (halton(choice.starts, len(mean), key) - 0.5) * (turn > 0) - turn % 3
    starts = jnp.column_stack(
        [mean + sd * jumps, np.resize(np.log([1e-1, 1e-6, 1e-3]), choice.starts)]
    )
    # With several blocks, the starts compete roughly on one, and only the winner sees them all.
    first = jax.tree.map(lambda leaf: leaf[:1], blocks)
    found = map_rows(
        lambda start: descend(start, first, 0.1 if several else 1e-6 if is_informed else 1e-10),
        starts,
        cost=2**22,
    )
    # Some rough optimum can always fit the noise a little better, so it needs strong evidence.
    # A smoother one does not: the first start may have stalled on the flat near interpolation.
    lengths = found.point[:, :-1].sum(axis=1)
    best = found.point[jnp.argmin(found.value + _STRONG_EVIDENCE * (lengths < lengths[0]))]
    if several:
        best = descend(best, blocks, 1e-4 if is_informed else 1e-10).point

    def gradient(point: Array, data: Any) -> Array:
        return jax.grad(lambda p: objective(p, _prepare(choice.kernel, *data))[0])(point)

    return stationary(gradient, best, box.interior(best), data)[:-1]


@compiled
def build_basis(choice: Choice, sample: Sample, key: UInt32[Values, "2"] | None) -> Basis:
    """Without a key nothing is tuned, so the basis does not depend on the response."""
    kernel, (rows, outputs) = choice.kernel, sample.y.shape
    low, span = _domain(kernel, sample.inputs)
    points = (sample.inputs - low) / span
    knots = sample.order
    if choice.rank < rows:
        knots = knots[_farthest_rows(kernel, points[knots], choice.rank)]
    hyper = kernel.given_hyper(span)
    if hyper is not None or key is None or not len(kernel.prior().mean):
        hyper = jnp.tile(kernel.prior().mean if hyper is None else hyper, (outputs, 1))
    else:
        blocks = sample.order[_blocks(rows)]
        hyper = map_rows(
            lambda parts: _tune(
                choice, (points[blocks], parts[0][blocks], parts[1][blocks]), key, outputs > _MANY
            ),
            (sample.y.T, sample.sigma.T),
            cost=100 * blocks.size * blocks.shape[1],
        )
    return Basis(low, span, points[knots], knots, hyper, choice)
