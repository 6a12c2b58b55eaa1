"""The level and shape of the measurement noise, from what the fit leaves over."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._data.field import Field
from .._runtime.arrays import Values, epsilon, magnitude, safe_sqrt
from .._runtime.compile import compiled
from .._runtime.linalg import whitener
from .._smoothers.fit import Smoothed
from .._smoothers.spectrum import Spectrum
from .correlation import Explanations
from .groups import Absorbed, Deviations, deviations, smoother_factor


class Noise(NamedTuple):
    sd: Float[Values, " q"]  # where the relative sigma is one
    freedom: Float[Values, " q"]  # of that estimate
    from_repeats: Bool[Values, " q"]
    leftover: Float[Values, "n q"]  # the data, less the fitted reality
    # Each row's own noise in units of sd * sigma, corrected for how far the fit follows it.
    standardised: Float[Values, "n q"]
    explanations: Explanations | None = None  # with `time` or `groups`
    deviations: Deviations | None = None  # with `groups`, in the units of `standardised`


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
    site, precision, centred = field.sites(), field.smoothing_sigma**-2, field.y - field.y[0]
    pairs = jnp.stack([precision, precision * centred], axis=1)
    totals = jax.ops.segment_sum(pairs, site, len(site))[site]
    total = field.masked(totals[:, 0], 1)
    return field.masked(centred - totals[:, 1] / total), field.masked(1 - precision / total)


@compiled
def estimate_noise(
    field: Field,
    jacobian: Float[Values, "q n d"],
    residual: Float[Values, "n q"],
    smoothed: Smoothed | None,
    explanations: Explanations | None = None,
    spectra: Spectrum | None = None,
) -> Noise:
    """`smoothed` is the discrepancy, with the Jacobian as its `extra`. Groups need its spectra."""
    leftover, kept, rough = residual.T, 1, jacobian
    if smoothed is not None:
        leftover, kept, rough = smoothed.leftover, smoothed.noise_left, smoothed.extra
    # Fitting theta takes more of the noise, in the directions that the smoother left alone.
    rough = rough @ _balance(jacobian, field.weights)
    taken = jnp.sum(rough**2, axis=-1) * field.weights.T
    leftover, kept = leftover.T, field.masked((kept - taken).T)
    scale = magnitude(residual, axis=0)

    def spread(errors: Array, kept: Array) -> tuple[Array, Array, Array]:
        errors, freedom = errors / (field.sigma * scale), jnp.sum(kept, axis=0)
        variance = jnp.sum(errors**2, axis=0) / jnp.maximum(freedom, 1e-3)
        return variance, freedom, errors / jnp.sqrt(jnp.maximum(kept, 1e-2))

    variance, freedom, rows = spread(leftover, kept)
    from_repeats = jnp.zeros_like(freedom, bool)
    if explanations is not None:
        variance = (jnp.median(explanations.sd, axis=1) / scale) ** 2
    elif smoothed is not None:
        # Repeats show the noise whatever the smoother misses. Without a discrepancy, the usual
        # least-squares estimate stands.
        within, share = _within_repeats(field)
        pure, pure_freedom, pure_rows = spread(within, share)
        from_repeats = (pure_freedom >= jnp.clip(freedom / 2, 0.5, 20)) & (pure > 1e-6 * variance)
        variance = jnp.where(from_repeats, pure, variance)
        freedom = jnp.where(from_repeats, pure_freedom, freedom)
        rows = jnp.where(from_repeats & (share > 0), pure_rows, rows)
    sd = safe_sqrt(variance)
    unit, by_group = jnp.where(sd > 0, sd, 1), None
    if field.dependence is not None and field.dependence.groups is not None:
        own = rough[..., :0]
        if smoothed is not None and spectra is not None:
            own = smoother_factor(spectra, smoothed.log_smoothing)
        by_group = deviations(
            field.dependence.groups,
            Absorbed(rough * jnp.sqrt(field.weights.T)[..., None], own),
            (leftover / (field.sigma * scale * unit)).T,
            influence(jacobian, field.weights) * (field.sigma * scale * unit).T[..., None],
            # A series has a model of its own to fall back on, so it can ask for more.
            4.5 if field.dependence.has_time else 0.9,
        )
    return Noise(scale * sd, freedom, from_repeats, leftover, rows / unit, explanations, by_group)
