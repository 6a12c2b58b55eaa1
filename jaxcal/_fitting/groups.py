"""Each group's own deviation from reality, whatever its shape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import Values, magnitude, map_rows, tiny
from .._smoothers.spectrum import Spectrum

_TERMS = 24


class Deviations(NamedTuple):
    errors: Float[Values, "n q"]  # the leftover, with what the fit took from each group put back
    freedom: Float[Values, ""]  # of the variance of the parameter that rests on fewest groups
    # If not, the noise is drawn from its fitted correlation, which assumes more.
    suffice: Bool[Values, ""]


class Absorbed(NamedTuple):
    """The share of the weighted noise that the fit takes is the sum of these factors' squares."""

    by_theta: Float[Array, "q n d"]
    by_smoother: Float[Array, "q n k"]

    def within(self, groups: Int[Array, " n"], values: Float[Array, "q n"]) -> Float[Array, "q n"]:
        """The product with only those blocks of that matrix that join a group to itself."""

        def totals(terms: Array) -> Array:
            return jax.ops.segment_sum(terms, groups, len(groups))[groups]

        def output(parts: tuple[Array, Array]) -> Array:
            return jnp.sum(parts[0] * totals(parts[0] * parts[1][:, None]), axis=1)

        shared = totals(jnp.sum(self.by_theta * values[..., None], axis=0))
        own = map_rows(output, (self.by_smoother, values), self.by_smoother[0].size)
        return own + jnp.sum(self.by_theta * shared, axis=-1)


def smoother_factor(spectra: Spectrum, log_smoothing: Float[Array, " q"]) -> Float[Array, "q n k"]:
    left = 1 / (1 + spectra.values * jnp.exp(-log_smoothing)[:, None])
    return jnp.concatenate([spectra.trend, spectra.vectors * jnp.sqrt(1 - left**2)[:, None]], -1)


def deviations(
    groups: Int[Array, " n"],
    absorbed: Absorbed,
    errors: Float[Array, "q n"],
    shares: Float[Array, "q n d"],
    least_freedom: float,
) -> Deviations:
    """Bell and McCaffrey's correction of weighted `errors`, with Satterthwaite's freedom.

    `shares` is how far each of them moves each parameter.
    """

    # The binomial series of (I - H)^(-1/2) suits groups of any sizes, and stays finite at H = 1.
    def term(k: Array, total: Array) -> Array:
        return errors + (1 - 0.5 / (_TERMS - k)) * absorbed.within(groups, total)

    def freedom(share: Float[Array, "q n"]) -> Array:
        share /= magnitude(share)
        sums = jnp.stack([jnp.abs(share), share**2, share * absorbed.within(groups, share)], -1)
        size, squares, taken = jax.ops.segment_sum(sums.sum(axis=0), groups, len(groups)).T
        variance, kept = (size / magnitude(size)) ** 2, 1 - taken / (squares + tiny())
        total = jnp.sum(variance**2 / jnp.maximum(kept, 1e-3))
        return jnp.where(total > 0, variance.sum() ** 2 / total, jnp.max(groups))

    least = jax.lax.map(freedom, jnp.moveaxis(shares, -1, 0)).min()
    return Deviations(jax.lax.fori_loop(0, _TERMS, term, errors).T, least, least >= least_freedom)
