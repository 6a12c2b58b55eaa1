"""Noise that is part white, and part an Ornstein-Uhlenbeck process: AR(1) at any spacing.

A Kalman filter turns such noise into independent innovations and back, in one pass over the rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._runtime.arrays import Values, finite_or_zero
from .._runtime.recurrence import Affine, Fractional, states_before


class Correlation(NamedTuple):
    """Rows a gap apart have the correlation (1 - white) exp(-rate gap)."""

    rate: Float[Values, "*batch"]
    white: Float[Values, "*batch"]


class Filter(NamedTuple):
    """For noise of variance one. All rows here are in the order of the series."""

    decay: Float[Array, "n *batch"]
    gain: Float[Array, "n *batch"]
    sd: Float[Array, "n *batch"]  # of each innovation

    def whiten(self, noise: Float[Array, "n k"]) -> Float[Array, "n k"]:
        decay, gain, sd = (part.reshape(len(noise), -1) for part in self)
        return (noise - decay * states_before(Affine(decay * (1 - gain), gain * noise))) / sd

    def colour(self, innovations: Float[Array, "n k"]) -> Float[Array, "n k"]:
        decay, gain, sd = (part.reshape(len(innovations), -1) for part in self)
        surprises = innovations * finite_or_zero(sd)
        return decay * states_before(Affine(decay, gain * surprises)) + surprises


def kalman_filter(
    gaps: Float[Values, " n"], correlation: Correlation, measured: Bool[Values, "n *batch"]
) -> Filter:
    """A row that was not measured tells it nothing, and whitens to zero."""
    lost, white = -jnp.expm1(-jnp.multiply.outer(gaps, correlation.rate)), correlation.white
    # Over a gap the state's variance v becomes p = kept v + added. A row then leaves p w / (p + w).
    kept, added = (1 - lost) ** 2, lost * (2 - lost) * (1 - white)
    share = jnp.where(measured, white / (added + white), 1)
    maps = Fractional(share * kept, share * added, jnp.where(measured, kept / (added + white), 0))
    before = kept * states_before(maps) + added
    total = before + white
    return Filter(1 - lost, measured * before / total, jnp.where(measured, total**0.5, jnp.inf))
