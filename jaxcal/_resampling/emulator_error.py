"""Give each replicate an emulator of its own."""

import dataclasses
import functools
from typing import NamedTuple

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
from .._widen import widened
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

    def model(self, fitted: EmulatedModel, draw: EmulatorDraw) -> EmulatedModel:
        change = draw.weights
        if self.directions is not None:
            change = jnp.einsum("kpm,km->kp", self.directions, change)
        surface = Surface(self.surface.basis, self.surface.coefficients + change)
        return dataclasses.replace(fitted, surface=surface, offset=fitted.offset + draw.offset)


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
        change = self.smoother(response, rows) - self.family.surface.coefficients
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


def posterior_sampler(fit: Calibration) -> PosteriorSampler:
    emulator, model = fit._simulator, fit._model
    assert isinstance(emulator, Emulator) and isinstance(model, EmulatedModel)
    points, scales = _error_scales(fit)
    inputs, log_smoothing = emulator._runs.inputs, emulator._smoothed.log_smoothing
    functions = functools.partial(error_functions, precision=epsilon())
    family = widened(functions, model.surface, inputs, log_smoothing, *points)
    return PosteriorSampler(EmulatorFamily(*family), *scales)


@compiled
def refit_sampler(fit: Calibration, resample_design: bool) -> RefitSampler:
    emulator = fit._simulator
    assert isinstance(emulator, Emulator)
    sample, leftover = emulator._sample(), emulator._smoothed.leftover.T
    return RefitSampler(
        EmulatorFamily(emulator._surface, None),
        resmoother(emulator._surface.basis, sample.inputs, sample.sigma, resample_design),
        sample.y - leftover,
        leftover - leftover.mean(axis=0),
        sample.order,
        fit._field.shape[1],
    )
