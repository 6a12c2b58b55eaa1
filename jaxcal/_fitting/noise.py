"""The level and shape of the measurement noise, from what the fit leaves over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.field import Field
from .._runtime.arrays import Values, epsilon, magnitude, map_rows, safe_sqrt
from .._runtime.compile import compiled
from .._runtime.linalg import whitener


class Noise(NamedTuple):
    sd: Float[Values, " q"]  # where the relative sigma is one
    freedom: Float[Values, " q"]  # of that estimate
    from_repeats: Bool[Values, " q"]
    leftover: Float[Values, "n q"]  # the data, less the fitted reality
    # Each row's own noise in units of sd * sigma, corrected for how far the fit follows it.
    standardised: Float[Values, "n q"]


def _balance(jacobian: Float[Array, "q n d"], weights: Float[Array, "n q"]) -> Float[Array, "d d"]:
    """The matrix that makes the Jacobian's columns orthonormal under these weights."""
    unit = magnitude(jacobian.reshape(-1, jacobian.shape[-1]), axis=0)
    scaled = jacobian / unit
    gram = jnp.tensordot(scaled * weights.T[:, :, None], scaled, ((0, 1), (0, 1)))
    # The ridge makes a direction that the data cannot see use up no freedom.
    ridge = 16 * epsilon() * jnp.diagonal(gram) + epsilon() ** 2
    return whitener(gram + jnp.diag(ridge)).T / unit[:, None]


def influence(
    jacobian: Float[Array, "q n d"], weights: Float[Array, "n q"]
) -> Float[Array, "q n d"]:
    """How much each observation moves each parameter, to first order."""
    balance = _balance(jacobian, weights)
    return (jacobian @ balance * weights.T[:, :, None]) @ balance.T


def _within_repeats(field: Field) -> tuple[Float[Array, "n q"], Float[Array, "n q"]]:
    """Each row less the mean of the rows at its x, and the share of its noise that this keeps."""
    site, precision, centred = field.sites(), field.sigma**-2, field.y - field.y[0]
    pairs = jnp.stack([precision, precision * centred], axis=1)
    totals = jax.ops.segment_sum(pairs, site, len(site))[site]
    return centred - totals[:, 1] / totals[:, 0], 1 - precision / totals[:, 0]


@compiled
def estimate_noise(
    field: Field,
    jacobian: Float[Values, "q n d"],
    residual: Float[Values, "n q"],
    smoothed: tuple[Array, Array, Array] | None,
) -> Noise:
    """`smoothed` is the discrepancy's `leftover`, `noise_left` and `extra` (of the Jacobian)."""
    leftover, kept, rough = smoothed or (residual.T, 1, jacobian)
    # Fitting theta takes more of the noise, in the directions that the smoother left alone.
    taken = jnp.sum((rough @ _balance(jacobian, field.weights)) ** 2, axis=-1) * field.weights.T
    leftover, kept = leftover.T, (kept - taken).T
    scale = magnitude(residual, axis=0)

    def spread(errors: Array, kept: Array) -> tuple[Array, Array, Array]:
        errors, freedom = errors / (field.sigma * scale), jnp.sum(kept, axis=0)
        variance = jnp.sum(errors**2, axis=0) / jnp.maximum(freedom, 1e-3)
        return variance, freedom, errors / jnp.sqrt(jnp.maximum(kept, 1e-2))

    variance, freedom, rows = spread(leftover, kept)
    from_repeats = jnp.zeros_like(freedom, bool)
    if smoothed is not None:
        # Repeats show the noise whatever the smoother misses. Without a discrepancy, the usual
        # least-squares estimate stands.
        within, share = _within_repeats(field)
        pure, pure_freedom, pure_rows = spread(within, share)
        from_repeats = (pure_freedom >= jnp.clip(freedom / 2, 0.5, 20)) & (pure > 1e-6 * variance)
        variance = jnp.where(from_repeats, pure, variance)
        freedom = jnp.where(from_repeats, pure_freedom, freedom)
        rows = jnp.where(from_repeats & (share > 0), pure_rows, rows)
    sd = safe_sqrt(variance)
    return Noise(scale * sd, freedom, from_repeats, leftover, rows / jnp.where(sd > 0, sd, 1))


@compiled
def local_level(field: Field, noise: Noise, x: Float[Values, "g p"], wild: bool) -> Array:
    """The noise's standard deviation at new inputs, from the nearest field data.

    With `wild` it follows the residuals of enough neighbours to average, otherwise `sigma`.
    """
    if not field.has_inputs:
        return noise.sd * field.sigma.reshape(field.shape)[:1]
    variances = (field.sigma * (noise.standardised if wild else 1))[field.order] ** 2
    rows, is_factor = len(variances), np.array(field.layout.level_counts) > 0
    span = magnitude(field.x - field.x.min(axis=0), axis=0)
    neighbours = min(rows, max(round(rows ** (2 / 3)), 15)) if wild else 1

    def at(point: Array) -> Array:
        gaps = field.x[field.order] - point
        distances = jnp.sum(jnp.where(is_factor, gaps != 0, gaps / span) ** 2, axis=1)
        return jnp.sqrt(variances[jax.lax.top_k(-distances, neighbours)[1]].mean(axis=0))

    return noise.sd * map_rows(at, x, cost=field.x.size)
