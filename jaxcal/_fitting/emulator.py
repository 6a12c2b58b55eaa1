"""Step 1 of the method: a fast stand-in for the simulator, fitted to its runs alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._checks import check_count, warn
from .._data.runs import Runs
from .._runtime.arrays import Values, epsilon, float_type, known, magnitude, safe_sqrt
from .._runtime.compile import compile_ahead, compiled
from .._runtime.linalg import eigh
from .._runtime.precision import can_widen, has_digits, rounded, split_digits, widened
from .._simulators.emulated import Emulation, Reduction
from .._smoothers.fit import Smoothed, check_size, fit_surface
from .._smoothers.options import Smoother, choose_form
from .._smoothers.surface import Sample, Surface

# Up to this many outputs are emulated one by one. More are reduced to principal components.
_FEW_OUTPUTS, _MOST_COMPONENTS, _VARIANCE_KEPT = 4, 30, 0.9999
_ROUNDING_SHARE = 0.03  # of an emulator's error: the most that float32 may add to it


class CrossValidation(NamedTuple):
    """Leave-one-out results. With several outputs, each field has a last axis for them."""

    predictions: Float[Array, "m *q"]
    rmse: Float[Array, "*q"]
    standardised_errors: Float[Array, "m *q"]  # near N(0, 1) if the emulator knows its own error


@compiled
def emulate_at(emulation: Emulation, x: Values, theta: Values) -> Float[Array, "n q"]:
    rows, reduction = max(len(x), len(theta)), emulation.reduction
    inputs = jnp.hstack([jnp.broadcast_to(part, (rows, part.shape[1])) for part in (x, theta)])
    return reduction.offset + emulation.surface(inputs) @ reduction.loadings


def leave_one_out(smoothed: Smoothed) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
    """Each component's leave-one-out errors, and the standard deviations it expects of them."""
    left = smoothed.unfitted
    return smoothed.leftover / left, smoothed.process_sd[:, None] / jnp.sqrt(left)


@compiled
def cross_validate(emulation: Emulation) -> CrossValidation:
    y, reduction = emulation.runs.y, emulation.reduction
    errors, sd = leave_one_out(emulation.smoothed)
    predictions = reduction.offset + (reduction.scores - errors.T) @ reduction.loadings
    scale = magnitude(y - reduction.offset, axis=0)
    misses = (y - predictions) / scale
    variance = sd.T**2 @ (reduction.loadings / scale) ** 2 + (reduction.remainder / scale) ** 2
    results = (
        predictions,
        scale * safe_sqrt(jnp.mean(misses**2, axis=0)),
        misses / jnp.sqrt(variance + epsilon() ** 2),
    )
    return CrossValidation(*(part[..., 0] if y.shape[1] == 1 else part for part in results))


def _count_components(y: Float[Values, "m q"], components: int | None) -> int | None:
    most = min(y.shape)
    if components is not None:
        return check_count("components", components, 1, most)
    if y.shape[1] <= _FEW_OUTPUTS:
        return None
    values = known(y)
    if values is None or not np.isfinite(values).all():
        return min(most, _MOST_COMPONENTS)
    centred = values - values[0]
    centred = centred / np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1)
    centred = (centred - centred.mean(axis=0)) / np.where(
        centred.any(axis=0), centred.std(axis=0), 1
    )
    variance = np.cumsum(np.linalg.svd(centred, compute_uv=False) ** 2)
    return min(int(np.sum(variance < _VARIANCE_KEPT * variance[-1])) + 1, _MOST_COMPONENTS)


@compiled
def _reduce(y: Float[Values, "m q"], components: int | None) -> Reduction:
    offset = y[0] + jnp.mean(y - y[0], axis=0)
    size = magnitude(y - offset, axis=0)
    sd = safe_sqrt(jnp.mean(((y - offset) / size) ** 2, axis=0))
    scale = size * jnp.where(sd > 0, sd, 1)
    standard = (y - offset) / scale
    if components is None:
        return Reduction(offset, standard, jnp.diag(scale), jnp.zeros_like(offset))
    wide = y.shape[1] > y.shape[0]
    gram = standard @ standard.T if wide else standard.T @ standard
    values, vectors = eigh(gram)
    values, vectors = values[::-1][:components], vectors[:, ::-1][:, :components]
    if wide:
        vectors = standard.T @ vectors / jnp.sqrt(jnp.maximum(values, epsilon() * (values[0] + 1)))
    vectors = vectors * jnp.where(jnp.cos(jnp.arange(len(vectors))) @ vectors < 0, -1, 1)
    scores = standard @ vectors
    remainder = safe_sqrt(jnp.mean((standard - scores @ vectors.T) ** 2, axis=0))
    return Reduction(offset, scores, vectors.T * scale, remainder * scale)


def sample_of(runs: Runs, reduction: Reduction) -> Sample:
    ones = np.ones(reduction.scores.shape, float_type())
    return Sample(runs.inputs, reduction.scores, ones, runs.order)


def _survives_rounding(smoothed: Smoothed) -> bool:
    """Whether float32 sums would add little to the error of each component.

    The more accurate an emulator, the larger its coefficients, and the more they cancel.
    """
    smoothed = jax.device_get(smoothed)
    rounding = epsilon() * np.linalg.norm(smoothed.coefficients, axis=1)
    error = np.sqrt(np.mean((smoothed.leftover / smoothed.unfitted) ** 2, axis=1))
    return bool(np.all(rounding <= _ROUNDING_SHARE * error))


def fit_emulator(
    runs: Runs, model: Smoother, components: int | None, key: UInt32[Values, "2"]
) -> Emulation:
    rows = len(runs.y)
    levels = runs.layout.level_counts + runs.theta_layout.level_counts
    choice, cuts = choose_form(model, levels, rows, rows, is_discrepancy=False)
    notes = [
        f"{rows} runs are too few for the full {type(model).__name__}, so the emulator steps "
        f"down: it leaves out {' and '.join(cuts)}. Add runs to restore it."
    ] * bool(cuts)
    for note in notes:
        warn(note)
    components = _count_components(runs.y, components)
    count = components or runs.y.shape[1]
    check_size(choice, (rows, count))

    def in_float64(*data: Any) -> tuple[Surface, Smoothed]:
        surface, smoothed = fit_surface(choice, *data)
        return split_digits(surface), smoothed

    def fit() -> tuple[Reduction, Surface, Smoothed]:
        reduction = _reduce(runs.y, components)
        data = sample_of(runs, reduction), np.zeros((count, rows, 0), float_type()), key
        if can_widen(data):
            return reduction, *widened(in_float64, *data)
        return reduction, *fit_surface(choice, *data)

    compile_ahead(fit, (runs, key))
    reduction, surface, smoothed = fit()
    if has_digits(surface) and _survives_rounding(smoothed):
        surface = rounded(surface)
    return Emulation(runs, reduction, surface, smoothed, model, (*runs.notes, *notes))
