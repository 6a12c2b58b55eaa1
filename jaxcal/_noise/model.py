"""The interface of a noise model, and the one for independent rows, which the others build on.

Row i of output k has the standard deviation sd[k] × sigma[i, k], where `sigma` is the user's.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.field import Field
from .._runtime.arrays import Values, magnitude, safe_sqrt, tiny
from .._runtime.compile import compiled
from .._runtime.stream import SCALE_WORDS, Stream
from .._smoothers.interface import Prepared, Smoothed, Smoothing
from .influence import balance
from .pools import Pool, plain_pool

_ONE_BY_ONE = 256  # rows: more are left out in sets
_FEWEST_SETS, _MOST_SETS = 10, 50
_ENOUGH_REPEATS = 20  # degrees of freedom, or else half of all
_LITTLE_FREEDOM = 3


class NoiseDraw(NamedTuple):
    noise: Float[Array, "n q"]
    factor: Float[Array, " q"]  # by which its level differs from the fit's
    smoothing: Smoothing | None = None  # that suits it, or None if the data are to choose


class Variance(NamedTuple):
    """Of a linear function of y."""

    covariance: Float[Array, "d d"]
    plug_in: Float[Array, "d d"]  # the same with no allowance for the error in its own level
    freedom: Float[Array, " d"]  # of each variance, by Satterthwaite


class Residuals(NamedTuple):
    """What the estimate of theta leaves."""

    values: Float[Values, "n q"]
    jacobian: Float[Values, "q n d"]
    prior: Float[Values, "m d"] | None = None  # its slopes, as more rows of weight one


class Leftover(NamedTuple):
    """What the discrepancy leaves of that."""

    values: Float[Array, "n q"]
    kept: Float[Array, "n q"]  # the share of each row's noise variance that is still in it
    slopes: Float[Array, "q n d"]  # balanced, and less their smooths
    scale: Float[Array, " q"]  # to divide by before squaring

    @staticmethod
    def of(field: Field, residuals: Residuals, smoothed: Smoothed | None) -> "Leftover":
        values, kept, slopes = residuals.values, 1, residuals.jacobian
        if smoothed is not None:
            values, kept, slopes = smoothed.leftover.T, smoothed.noise_left.T, smoothed.extra
        # Fitting theta takes more of the noise, in the directions that the smoother left alone.
        root = balance(residuals.jacobian, field.weights, residuals.prior)
        balanced = jnp.tensordot(root.T, slopes.T, 1)
        kept = field.masked(kept - jnp.sum(balanced**2, axis=0) * field.weights)
        return Leftover(values, kept, balanced.T, magnitude(residuals.values, axis=0))

    def spread(self, field: Field) -> tuple[Array, Array, Array]:
        """The variance over `scale`², its degrees of freedom, and each row's own error."""
        errors, freedom = self.values / (field.sigma * self.scale), jnp.sum(self.kept, axis=0)
        variance = jnp.sum(errors**2, axis=0) / jnp.maximum(freedom, 1e-3)
        return variance, freedom, errors / jnp.sqrt(jnp.maximum(self.kept, 1e-2))

    def within_repeats(self, field: Field) -> "Leftover":
        """Each row less the mean of the rows at its x."""
        site, precision, centred = field.sites(), field.smoothing_sigma**-2, field.y - field.y[0]
        pairs = jnp.stack([precision, precision * centred], axis=1)
        totals = jax.ops.segment_sum(pairs, site, len(site))[site]
        total = field.masked(totals[:, 0], 1)
        values = field.masked(centred - totals[:, 1] / total)
        return self._replace(values=values, kept=field.masked(1 - precision / total))


class Noise(eqx.Module):
    """Independent rows. A model of dependent ones overrides what differs."""

    sd: Float[Values, " q"]
    freedom: Float[Values, " q"]  # of that estimate
    from_repeats: Bool[Values, " q"]
    leftover: Float[Values, "n q"]  # the data, less the fitted reality
    # Each row's own noise in units of sd * sigma, corrected for how far the fit follows it.
    standardised: Float[Values, "n q"]

    # If so, rows can be resampled, and the discrepancy's kernel tuned without fitting the noise.
    is_independent: ClassVar[bool] = True
    # Which of "correlation", "clustering" and "spread" the residuals need not be checked for.
    allows: ClassVar[tuple[str, ...]] = ()
    outlier_size: ClassVar[float] = 5  # in standard deviations

    # Fitting

    @classmethod
    def fit(
        cls, field: Field, residuals: Residuals, smoother: Prepared
    ) -> tuple["Noise", Smoothed | None]:
        """Split the residuals into noise and a smooth discrepancy."""
        smoothed = smoother.fit(residuals.values, residuals.jacobian)
        return _independent(field.independent(), residuals, smoothed), smoothed

    def held_smoothing(
        self, field: Field, residuals: Residuals, smoother: Prepared
    ) -> Float[Array, " q"] | None:
        """The fit's log λ, if a part of the data cannot choose its own."""
        return None

    def plug_in(self, field: Field) -> Self:
        """As the paper takes it: with raw residuals, and its estimates for the truth."""
        level = self.sd * field.sigma
        raw = self.leftover / jnp.where(level > 0, level, 1)
        return dataclasses.replace(self, standardised=raw)

    def innovations(self, field: Field) -> tuple[Float[Array, "n q"], Float[Array, " q"]]:
        """What is independent in the noise, and the degrees of freedom of its level."""
        return self.standardised, self.freedom

    # Drawing

    @property
    def words(self) -> int:
        """The random words that `draw` and `draw_new` take."""
        return len(self.leftover) + SCALE_WORDS + 2

    def draw(
        self, field: Field, pool: Pool, stream: Stream, rows: Int[Array, " n"] | None = None
    ) -> NoiseDraw:
        """Noise for the design, or for these `rows` of it."""
        standard, factor = pool.draw(stream, rows), pool.draw_level(stream)
        level = self.level(field)
        return NoiseDraw(factor * (level if rows is None else level[rows]) * standard, factor)

    def draw_new(self, pool: Pool, stream: Stream) -> Float[Array, " q"]:
        """The standardised noise of a new observation."""
        return pool.draw_new(stream)

    def drawn_level(self, standard: Array, measured: Array, pool: Pool) -> Float[Array, " q"]:
        """What the level would be estimated as, from this standardised draw."""
        variance = jnp.mean(standard**2, axis=0, where=measured)
        return self.sd * jnp.sqrt(variance / jnp.mean(pool.errors**2, axis=0))

    @property
    def null_words(self) -> int:
        return self.words

    def draw_null(self, field: Field, pool: Pool, stream: Stream, residuals: Array) -> Array:
        """Errors like those of the data, if there were no discrepancy."""
        return self.draw(field, pool, stream).noise

    def design_weights(
        self, field: Field, stream: Stream, factor: Float[Array, ""]
    ) -> tuple[Float[Array, "n 1"], Float[Array, "n 1"]]:
        """A resampled design as weights with a mean near one, for another n words.

        Also returns what the noise is multiplied by, to move theta as far as it would without them.
        """
        return resampled_units(field.sites(), stream, factor)

    def level(self, field: Field) -> Float[Array, "n q"]:
        return field.masked(self.sd * field.sigma, 0)

    def variance(self, field: Field, influence: Float[Array, "q n d"]) -> Variance:
        """Of the sum of `influence` times the noise."""
        shares = influence * self.level(field).T[..., None]
        covariance = row_covariance(shares, self.between_outputs(field))
        return Variance(covariance, covariance, satterthwaite(shares, self.freedom))

    def between_outputs(self, field: Field) -> Float[Array, "q q"] | None:
        """The correlation of their innovations within a row."""
        if field.y.shape[1] == 1:
            return None
        errors = plain_pool(field, self.innovations(field)[0], is_wild=False).errors
        errors /= jnp.sqrt(jnp.sum(errors**2, axis=0) + tiny())
        return jnp.where(jnp.eye(errors.shape[1], dtype=bool), 1, errors.T @ errors)

    # Checking

    def folds(self, field: Field) -> tuple[Int[np.ndarray, " n"], str]:
        """Each row's fold for cross-validation, and what a fold is."""
        rows, ranks = len(field.y), np.argsort(field.order)
        if rows <= _ONE_BY_ONE:
            return ranks, "single rows"
        count = int(np.clip(2**17 // rows, _FEWEST_SETS, _MOST_SETS))
        return np.random.default_rng(0).permutation(rows)[ranks] % count, "sets of rows"

    @property
    def errors(self) -> Float[Values, "n q"]:
        """Standardised, to show how the level varies with the inputs."""
        return self.standardised

    def has_little_freedom(self) -> bool:
        return bool(np.min(np.asarray(self.freedom)) < _LITTLE_FREEDOM)

    def facts(self, field: Field) -> list[str]:
        """For a summary."""
        return []

    def doubts(self, field: Field) -> list[str]:
        """Reasons to distrust intervals from this model, which `bootstrap` warns of."""
        return []

    def notes(self, has_discrepancy: bool) -> list[str]:
        """What else a summary's diagnostics should say."""
        if not self.has_little_freedom():
            return []
        return [
            f"The noise level rests on only {max(np.min(np.asarray(self.freedom)), 0):.1f} degrees "
            "of freedom, so it is very uncertain and the intervals have long tails. Add "
            "measurements, best as repeats."
        ]


def row_covariance(
    shares: Float[Array, "q n d"], correlation: Float[Array, "q q"] | None
) -> Float[Array, "d d"]:
    """Of the sum of `shares` times variates that are independent from row to row."""
    mixed = shares if correlation is None else jnp.tensordot(correlation, shares, 1)
    return jnp.tensordot(shares.T, mixed.T, ((1, 2), (1, 2)))


def satterthwaite(shares: Float[Array, "q n d"], freedom: Float[Array, " q"]) -> Float[Array, " d"]:
    variances = jnp.sum(shares**2, axis=1) + tiny()
    return 1 / ((1 / jnp.maximum(freedom, 1)) @ (variances / variances.sum(axis=0)) ** 2)


def resampled_units(
    units: Int[Array, " n"], stream: Stream, factor: Float[Array, ""]
) -> tuple[Float[Array, "n 1"], Float[Array, "n 1"]]:
    """`Noise.design_weights` where the rows of each unit come and go together.

    Drawing fewer units than there are makes up for the error in the design's own variance, as
    `factor` does for the noise.
    """
    total, rows = units.max() + 1, len(units)
    drawn = jnp.floor(jnp.maximum((total - 2) / jnp.maximum(factor, 1) ** 2, (total + 1) / 2))
    picks = jnp.where(jnp.arange(rows) < drawn, total / drawn, 0)
    weights = jnp.zeros_like(picks).at[stream.choice(total, rows)].add(picks)[units, None]
    return weights, jax.lax.rsqrt(jnp.where(weights > 0, weights, 1))


@compiled
def _independent(field: Field, residuals: Residuals, smoothed: Smoothed | None) -> Noise:
    leftover = Leftover.of(field, residuals, smoothed)
    variance, freedom, errors = leftover.spread(field)
    from_repeats = jnp.zeros_like(freedom, bool)
    # Repeats show the noise whatever the smoother misses. Without a discrepancy, the usual
    # least-squares estimate stands.
    if smoothed is not None:
        within = leftover.within_repeats(field)
        pure, pure_freedom, pure_errors = within.spread(field)
        are_enough = pure_freedom >= jnp.clip(freedom / 2, 0.5, _ENOUGH_REPEATS)
        from_repeats = are_enough & (pure > 1e-6 * variance)  # and not mere copies
        variance = jnp.where(from_repeats, pure, variance)
        freedom = jnp.where(from_repeats, pure_freedom, freedom)
        errors = jnp.where(from_repeats & (within.kept > 0), pure_errors, errors)
    sd = safe_sqrt(variance)
    standardised = errors / jnp.where(sd > 0, sd, 1)
    return Noise(leftover.scale * sd, freedom, from_repeats, leftover.values, standardised)
