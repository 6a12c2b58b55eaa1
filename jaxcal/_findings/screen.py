"""The fit to first order, as a linear model in NumPy, for checks that must compile little."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._fitting.errors import drawn_error
from .._fitting.fit import Fit, plain_form
from .._runtime.arrays import Values, float_type, map_rows
from .._runtime.compile import compiled
from .._runtime.stream import Stream
from .._simulators.error import SimulatorError
from .._simulators.interface import Model
from .._smoothers.criteria import restricted_deviance
from .._smoothers.interface import Sample
from .._smoothers.options import SplineANOVA, plain_choice
from .._smoothers.penalized import Penalized
from .._smoothers.spectrum import Spectrum

_LOG_SMOOTHINGS = np.linspace(np.log(1e-10), np.log(1e2), 56)  # over the largest eigenvalue
_ERROR_DRAWS = 64  # of an emulator
_FAINT = 0.3  # noise standard deviations: an error so small along one direction sets off no test


def orthonormal(columns: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n rank"]:
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    vectors, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, singular > 1e-5]


class Screen(NamedTuple):
    """One output's weighted residuals, as a free part, a penalized smooth part and noise."""

    rows: Int[np.ndarray, " n"]  # of the field data
    scale: Float[np.ndarray, " n"]  # what each has been divided by
    columns: Float[np.ndarray, "n k"]  # orthonormal free ones, features, and last the residuals
    free: int

    @property
    def freedom(self) -> int:
        return len(self.rows) - self.free

    def reweighted(self, level: Float[np.ndarray, " n"], kept: np.ndarray) -> "Screen":
        columns = (self.columns / level[:, None])[kept]
        parts = np.hsplit(columns, [self.free])
        return _screen(self.rows[kept], (self.scale * level)[kept], *parts)

    def deviance(self, gram: Float[np.ndarray, "k k"]) -> tuple[float, float]:
        """The least -2 log restricted likelihood for whitened columns, and the λ that gives it."""
        free, rest = gram[: self.free, : self.free], gram[: self.free, self.free :]
        reduced = gram[self.free :, self.free :] - rest.T @ np.linalg.solve(free, rest)
        values, vectors = np.linalg.eigh(reduced[:-1, :-1])
        smoothings = np.exp(_LOG_SMOOTHINGS)[:, None]
        values, total = values.clip(0), reduced[-1, -1]
        squares = total - np.sum((reduced[-1, :-1] @ vectors) ** 2 / (values + smoothings), axis=1)
        left = self.freedom - np.sum(values / (values + smoothings), axis=1)
        log_determinant = np.log1p(values / smoothings).sum(axis=1) + np.linalg.slogdet(free)[1]
        squares, left = squares.clip(1e-14 * total), left.clip(1e-9)
        scores = restricted_deviance(self.freedom, squares, log_determinant, left)
        return scores.min(), smoothings[scores.argmin(), 0]

    def fitted(self) -> tuple["Screen", Float[np.ndarray, "n k"]]:
        """Itself without the features that count for nothing, and a root of its hat matrix."""
        gram = self.columns.T @ self.columns
        smoothing = self.deviance(gram)[1]
        needed = np.diagonal(gram) > smoothing / 30
        needed[: self.free + 16], needed[-1] = True, True
        short = self._replace(columns=self.columns[:, needed])
        penalty = smoothing * (np.arange(needed.sum() - 1) >= self.free)
        values, vectors = np.linalg.eigh(gram[needed][:, needed][:-1, :-1] + np.diag(penalty))
        return short, short.columns[:, :-1] @ (vectors / np.sqrt(values))


def _screen(rows: np.ndarray, scale: np.ndarray, free: np.ndarray, rest: np.ndarray) -> Screen:
    free = orthonormal(free)
    rest = rest - free @ (free.T @ rest)
    rest[:, :-1] /= np.linalg.norm(rest[:, :-1], axis=0).max(initial=1e-150)
    return Screen(rows, scale, np.hstack([free, rest]), free.shape[1])


def _spectra(fit: Fit) -> Spectrum | None:
    """Of a spline ANOVA, even if the fit has none: a smooth pattern is no fault of the noise."""
    field, sigma, choice = fit.field, fit.field.smoothing_sigma, plain_form(fit)
    if fit.discrepancy is not None and isinstance(fit.smoother, SplineANOVA):
        smoother = fit.prepared_smoother()
        assert isinstance(smoother, Penalized)
        return jax.device_get(smoother.spectra)
    x, rows = field.x, len(field.y)
    if not field.has_inputs and (spare := rows - len(fit.space.free)) >= 5:
        x = np.arange(rows, dtype=float_type())[:, None]  # features are often a curve
        choice = plain_choice((0,), field.y.shape, spare)
    if choice is None:
        return None
    return jax.device_get(
        Penalized.of(choice, Sample(x, field.y, sigma, field.order), None).spectra
    )


@compiled
def _drawn_errors(
    model: Model, error: SimulatorError, theta: Float[Values, " d"]
) -> Float[Array, "draws nq"]:
    def outputs(number: Array) -> Array:
        assert error.versions is not None
        draw = error.draw(Stream(np.zeros(2, np.uint32), number, error.words))
        return error.versions.model(model, draw).outputs(theta)

    fitted, numbers = model.outputs(theta), jnp.arange(_ERROR_DRAWS, dtype=jnp.int32)
    return map_rows(outputs, numbers, model.lane_cost(fitted.size, 0)) - fitted


def _emulator_errors(fit: Fit) -> Float[np.ndarray, "q n draws"]:
    """A root of the covariance of an emulator's error on the field design, at the estimate."""
    if fit.emulator is None:
        return np.zeros((*fit.field.y.shape[::-1], 0))
    draws = np.asarray(_drawn_errors(fit.model, drawn_error(fit), fit.estimate.theta), float)
    return np.nan_to_num(draws).reshape(-1, *fit.field.y.shape).T / _ERROR_DRAWS**0.5


def _visible(root: Float[np.ndarray, "n draws"]) -> Float[np.ndarray, "n k"]:
    """The directions in which an error, in units of the noise, could pass for a fault of that."""
    vectors, sizes, _ = np.linalg.svd(root, full_matrices=False)
    return vectors[:, sizes > _FAINT]


def screens(fit: Fit) -> Iterator[tuple[int, Screen]]:
    """Those outputs that have noise to judge, with their positions."""
    field, estimate, sd = jax.device_get((fit.field, fit.estimate, fit.noise.sd))
    spectra, errors = _spectra(fit), _emulator_errors(fit)
    for output, measured in enumerate(field.mask.T):
        rows, y = np.flatnonzero(measured), field.y[measured, output].astype(float)
        # Less than this is a solver's error or rounding, which need not look like noise.
        least = 1e-4 * y.std() + 100 * np.finfo(field.y.dtype).eps * (np.abs(y).max() or 1)
        residual = estimate.residual[rows, output].astype(float)
        if not (size := np.abs(residual).max()) > least or sd[output] <= least:
            continue
        sigma = field.sigma[rows, output].astype(float)[:, None]
        free = estimate.jacobian[output, rows].astype(float) / size / sigma
        # An emulator's own error is in the intervals already, and can be too sharp to smooth.
        free = np.hstack([free, _visible(errors[output, rows] / sd[output] / sigma)])
        rest = residual[:, None] / size / sigma
        if spectra is not None:
            free = np.hstack([spectra.trend[output, rows], free])
            features = spectra.vectors[output, rows] * np.sqrt(spectra.values[output])
            rest = np.hstack([features, rest])
        screen = _screen(rows, size * sigma[:, 0], free, rest)
        if screen.freedom >= 5 and np.abs(screen.columns[:, -1]).max() > least / size:
            yield output, screen
