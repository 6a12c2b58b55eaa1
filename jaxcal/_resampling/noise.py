"""Resample the field data's noise and design."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._fitting.fit import Fit
from .._fitting.noise import influence
from .._runtime.arrays import magnitude, safe_sqrt, tiny
from .stream import SCALE_WORDS, Stream


class NoiseSampler(eqx.Module):
    """Draws whole rows, so that the correlation between outputs survives.

    Random numbers go to rows in sorted order, so the order of the user's rows does not matter.
    """

    pool: Float[Array, "n q"]  # standardised residuals
    level: Float[Array, "n q"]  # each row's noise standard deviation
    order: Int[Array, " n"]
    rank: Int[Array, " n"]  # each row's place in that order
    sites: Int[Array, " n"]
    freedom: Float[Array, " q"] | None  # None takes the estimated level as exact
    wild: bool = eqx.field(static=True)

    @property
    def words(self) -> int:
        return len(self.pool) + SCALE_WORDS + 2

    def rows(self, stream: Stream) -> Int[Array, " n"]:
        """A resampled design. It takes another n words."""
        return self.order[stream.choice(len(self.pool), len(self.pool))]

    def counts(self, stream: Stream, factor: Float[Array, ""]) -> Float[Array, "n 1"]:
        """How often each row's site is drawn, over the mean. It takes another n words.

        Repeats come and go together. Drawing fewer sites than there are makes up for the error in
        the design's own variance, as `factor` does for the noise.
        """
        total, rows = self.sites.max() + 1, len(self.sites)
        drawn = jnp.floor(jnp.maximum((total - 2) / jnp.maximum(factor, 1) ** 2, (total + 1) / 2))
        picks = jnp.where(jnp.arange(rows) < drawn, total / drawn, 0)
        return jnp.zeros_like(picks).at[stream.choice(total, rows)].add(picks)[self.sites, None]

    def draw(self, stream: Stream, rows: Int[Array, " n"] | None = None) -> tuple[Array, Array]:
        """Noise for the design, or for `rows` of it, and the factor by which it is scaled."""
        count = len(self.pool)
        at = slice(None) if rows is None else rows
        place = self.rank if rows is None else slice(None)
        if self.wild:
            multiplier = stream.normal(count, 1)[place]
            standard = self.pool[at] * (
                jnp.sign(multiplier) if self.freedom is None else multiplier
            )
        else:
            standard = self.pool[self.order][stream.choice(count, count)[place]]
        factor = jnp.ones_like(self.pool[0]) if self.freedom is None else stream.scale(self.freedom)
        return factor * self.level[at] * standard, factor

    def draw_one(self, stream: Stream) -> Float[Array, " q"]:
        """The standardised noise of a new observation."""
        row = self.pool[self.order[stream.choice(len(self.pool))]]
        if not self.wild:
            return row
        # The pool's spread is mostly the change in level over x, which the band puts back.
        norm = jnp.sqrt(jnp.mean(row**2) + tiny())
        return row / norm * stream.normal()


def noise_sampler(fit: Fit, adjusted: bool, wild: bool) -> NoiseSampler:
    field, noise = fit.field, fit.noise
    level, pool, freedom = noise.sd * field.sigma, noise.standardised, noise.freedom
    if not adjusted:
        pool, freedom = noise.leftover / jnp.where(level > 0, level, 1), None
    if not wild:
        pool = pool - pool.mean(axis=0)
    if freedom is not None:
        if wild:
            freedom = _sandwich_freedom(fit, pool * field.sigma)
        else:
            pool = pool / jnp.maximum(safe_sqrt(jnp.mean(pool**2, axis=0)), 1e-6)
        freedom = jnp.maximum(freedom, 1)
    rank = jnp.zeros_like(field.order).at[field.order].set(jnp.arange(len(pool), dtype=jnp.int32))
    return NoiseSampler(pool, level, field.order, rank, field.sites(), freedom, wild)


def _sandwich_freedom(fit: Fit, errors: Float[Array, "n q"]) -> Float[Array, " q"]:
    """Satterthwaite's degrees of freedom for a variance estimated row by row.

    They are fewer than usual, as a few noisy and influential rows carry each parameter.
    """
    shares = influence(fit.estimate.jacobian, fit.field.weights) * errors.T[:, :, None]
    shares = (shares / magnitude(shares, axis=1)[:, None]) ** 2
    total = shares.sum(axis=1)
    effective = jnp.where(total > 0, 3 * total**2 / jnp.sum(shares**2, axis=1), jnp.inf)
    return fit.noise.freedom * jnp.minimum(effective.min(axis=1) / len(errors), 1)
