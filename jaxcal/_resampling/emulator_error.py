"""Give each replicate an emulator of its own."""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Values, epsilon, tiny
from .._calibration import Calibration
from .._compile import compiled
from .._emulator import Emulator, leave_one_out
from .._optimize.starts import spread
from .._simulators.emulated import EmulatedModel
from .._smoothers.posterior import error_functions
from .._smoothers.surface import Surface
from .._widen import can_widen, join_digits, split_digits, widened
from .resmooth import Resmoother, resmoother
from .stream import SCALE_WORDS, Stream

PROBES = 64


class EmulatorDraw(NamedTuple):
    weights: Float[Values, "k M"]
    offset: Float[Values, " q"]  # what the discarded principal components might add


class EmulatorFamily(eqx.Module):
    """Emulators whose coefficients are the fitted ones plus `directions @ weights`."""

    surface: Surface
    directions: Float[Values, "k P M"] | None  # None for the identity
    fine_directions: Float[Values, "k P M"] | None = None  # as in `Surface.fine`

    def model(self, fitted: EmulatedModel, draw: EmulatorDraw) -> EmulatedModel:
        basis, fine = self.surface.basis, self.surface.fine
        if fine is None:
            surface = Surface(basis, self._coefficients(draw.weights))
        else:
            leading, rest = widened(EmulatorFamily._split_coefficients, self, draw.weights)
            surface = Surface(basis, leading, fine=Surface(fine.basis, rest))
        return dataclasses.replace(fitted, surface=surface, offset=fitted.offset + draw.offset)

    def _coefficients(self, weights: Float[Values, "k M"]) -> Float[Array, "k P"]:
        if self.directions is not None:
            weights = jnp.einsum("kpm,km->kp", self.directions, weights)
        return self.surface.coefficients + weights

    def _split_coefficients(self, weights: Float[Values, "k M"]) -> tuple[Array, Array]:
        directions = join_digits(self.directions, self.fine_directions)
        return split_digits(EmulatorFamily(self.surface.whole(), directions)._coefficients(weights))


class PosteriorSampler(eqx.Module):
    """Draws from the posterior, which unlike the residuals knows the gaps between runs."""

    family: EmulatorFamily
    sd: Float[Array, " k"]
    freedom: Float[Array, " k"]
    remainder: Float[Array, " q"]

    @property
    def words(self) -> int:
        return len(self.sd) * PROBES + len(self.remainder) + SCALE_WORDS

    def draw(self, stream: Stream) -> EmulatorDraw:
        size = self.sd * stream.scale(self.freedom)
        weights = size[:, None] * stream.normal(len(self.sd), PROBES)
        return EmulatorDraw(weights, self.remainder * stream.normal(len(self.remainder)))


class RefitSampler(eqx.Module):
    """The paper's way: resample the runs' residuals, and perhaps the runs, and fit again."""

    family: EmulatorFamily
    smoother: Resmoother
    origin: Float[Array, "k P"]  # the coefficients of a refit to the runs as they are
    fitted: Float[Array, "m k"]
    pool: Float[Array, "m k"]
    order: Array
    outputs: int = eqx.field(static=True)

    @property
    def words(self) -> int:
        return 2 * len(self.pool)

    def draw(self, stream: Stream) -> EmulatorDraw:
        count = len(self.pool)
        noise = self.pool[self.order[stream.choice(count, count)]]
        if self.smoother.designs is None:
            rows, response = None, self.fitted.at[self.order].add(noise)
        else:
            rows = self.order[stream.choice(count, count)]
            response = self.fitted[rows] + noise
        change = self.smoother(response, rows) - self.origin
        return EmulatorDraw(change, jnp.zeros(self.outputs, change.dtype))


def _probes(fit: Calibration, emulator: Emulator, model: EmulatedModel) -> Float[Array, "2M D"]:
    """Points where the emulator's error matters: field inputs, with theta near and far."""
    space, runs, positions = fit._space, emulator._runs, np.array(model.positions)
    lower, upper, theta = (v[positions] for v in (space.lower, space.upper, fit._estimate.theta))
    lower = jnp.where(jnp.isfinite(lower), lower, runs.theta.min(axis=0))
    upper = jnp.where(jnp.isfinite(upper), upper, runs.theta.max(axis=0))
    unit = spread(2 * PROBES, len(theta) + 2, np.zeros(2, np.uint32))
    anywhere = lower + (upper - lower) * unit[:, 2:]
    reach = np.minimum(1.5 * unit[:, 1:2], 1)
    order = fit._field.order if fit._field.has_inputs else np.arange(len(model.x))
    x = model.x[order[np.minimum(unit[:, 0] * len(order), len(order) - 1).astype(int)]]
    return jnp.hstack([x, theta + reach * (anywhere - theta)])


@compiled
def _error_scales(fit: Calibration) -> tuple[list[Array], tuple[Array, Array, Array]]:
    """The probes and the points that check them, then a sampler's sd, freedom and remainder."""
    emulator, model = fit._simulator, fit._model
    assert isinstance(emulator, Emulator) and isinstance(model, EmulatedModel)
    errors, expected = leave_one_out(emulator._smoothed)
    surprise = jnp.mean((errors / (expected + tiny())) ** 2, axis=1)
    freedom = max(len(emulator._runs.y) - 1 - len(model.surface.basis.kernel.slopes), 1) / 2
    columns = emulator._columns(fit._field.outputs, fit._field.shape[1])
    return jnp.split(_probes(fit, emulator, model), 2), (
        emulator._smoothed.process_sd * jnp.sqrt(jnp.maximum(surprise, 1)),
        jnp.full_like(surprise, max(freedom, 2)),
        emulator._reduction.remainder[columns],
    )


@compiled
def _family_with_fine_digits(surface: Surface, *data: Array) -> EmulatorFamily:
    extended, directions = error_functions(surface.whole(), *data, precision=epsilon())
    return EmulatorFamily(extended.with_fine_digits(), *split_digits(directions))


def posterior_sampler(fit: Calibration) -> PosteriorSampler:
    emulator, model = fit._simulator, fit._model
    assert isinstance(emulator, Emulator) and isinstance(model, EmulatedModel)
    points, scales = _error_scales(fit)
    inputs, log_smoothing = emulator._runs.inputs, emulator._smoothed.log_smoothing
    data: tuple[Any, ...] = model.surface, inputs, log_smoothing, *points
    if model.surface.fine is not None:
        return PosteriorSampler(widened(_family_with_fine_digits, *data), *scales)
    functions = functools.partial(error_functions, precision=epsilon())
    family = widened(functions, *data) if can_widen(data) else functions(*data)
    return PosteriorSampler(EmulatorFamily(*family), *scales)


@compiled
def refit_sampler(fit: Calibration, resample_design: bool) -> RefitSampler:
    emulator = fit._simulator
    assert isinstance(emulator, Emulator)
    sample, leftover = emulator._sample(), emulator._smoothed.leftover.T
    surface, origin = emulator._surface, emulator._surface.coefficients
    smoother = resmoother(surface.basis, sample.inputs, sample.sigma, resample_design)
    if surface.fine is not None:  # a float32 refit is coarser, so only its changes carry over
        origin = smoother(sample.y, np.arange(len(sample.y)) if resample_design else None)
    return RefitSampler(
        EmulatorFamily(surface, None),
        smoother,
        origin,
        sample.y - leftover,
        leftover - leftover.mean(axis=0),
        sample.order,
        fit._field.shape[1],
    )
