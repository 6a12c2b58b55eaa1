"""Smooth a replicate's data, with the smoothing chosen again and the hyperparameters held."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._runtime.arrays import Values, magnitude, map_rows
from .._smoothers.kernel import Choice
from .._smoothers.spectrum import (
    Design,
    Spectrum,
    build_design,
    coefficients,
    decompose,
    decompose_design,
    project,
    smooth_again,
    smoothing_limits,
    with_constant,
)
from .._smoothers.surface import Basis


class Resmoother(eqx.Module):
    """Fits the smoother again. A fixed design is decomposed once, a resampled one each time."""

    spectra: Spectrum | None
    designs: Design | None
    sigma: Float[Array, "n q"]
    choice: Choice = eqx.field(static=True)

    def __call__(
        self, y: Float[Array, "n q"], rows: Int[Values, " n"] | None
    ) -> Float[Array, "q P"]:
        def output(parts: tuple[Any, ...]) -> Array:
            y, spectrum, design, sigma = parts
            if rows is not None:
                design = Design(design.trend[rows], design.features[rows], design.whitener)
                spectrum = decompose_design(design, sigma[rows], each=True)
            return smooth_again(self.choice, spectrum, y)

        return map_rows(output, (y.T, self.spectra, self.designs, self.sigma.T), cost=0)


def resmoother(basis: Basis, inputs: Values, sigma: Values, resample_design: bool) -> Resmoother:
    if not resample_design:
        return Resmoother(decompose(basis, inputs, sigma), None, sigma, basis.choice)
    designs = jax.vmap(lambda hyper: build_design(basis, hyper, inputs))(basis.hyper)
    return Resmoother(None, designs, sigma, basis.choice)


def plausible_discrepancy(
    choice: Choice,
    spectrum: Spectrum,
    beside_theta: Spectrum,
    residual: Float[Array, " n"],
    leftover: Float[Array, " n"],
    sd: Float[Array, ""],
    normal: Float[Array, " r+1"],
) -> tuple[Float[Array, " P"], Float[Array, ""] | None]:
    """A smooth of the perturbed residuals, plus a draw of the bias that the smoothing may hide.

    At one smoothing the two add up to a draw from Wahba's posterior. `residual` holds the
    observed noise as well as the resampled, so the smoothing is chosen without the former.
    Fitting theta has emptied the residuals along the simulator's slopes, which is no evidence
    that the discrepancy is small, so `beside_theta` leaves those directions out of the choice.
    """
    once = project(
        beside_theta, residual - residual[0] - leftover, magnitude(residual - residual[0])
    )
    if beside_theta.vectors.shape == (len(residual),) * 2:  # they span everything
        once = once._replace(outside=jnp.zeros_like(sd))
    least, best = smoothing_limits(choice, beside_theta, once)
    return smooth_with_bias(
        spectrum, residual, least, sd * jnp.exp(-(2 * least + best) / 6), normal
    )


def smooth_with_bias(
    spectrum: Spectrum,
    residual: Float[Array, " n"],
    log_smoothing: Float[Array, ""],
    prior_sd: Float[Array, ""],
    normal: Float[Array, " r+1"] | None,
) -> tuple[Float[Array, " P"], Float[Array, ""] | None]:
    """The coefficients and `Surface.remainder`. Without `normal` no bias is drawn."""
    data, bias, remainder = project(spectrum, residual - residual[0]), 0.0, None
    if normal is not None:
        # Rotating the draw makes it independent of the signs of the singular vectors.
        bias = prior_sd * jnp.exp(log_smoothing) * (spectrum.rotation @ normal[1:])
        remainder = prior_sd * normal[0]
    return with_constant(coefficients(spectrum, data, log_smoothing, bias), residual[0]), remainder
