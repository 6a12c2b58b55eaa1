"""Step 1 of the method: a fast stand-in for the simulator, fitted to its runs alone."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from .._checks import warn
from .._data.curves import Curves
from .._data.runs import Runs
from .._runtime.arrays import Values, epsilon, float_type, frozen
from .._runtime.compile import compile_ahead, compiled
from .._runtime.precision import can_widen, has_digits, rounded, split_digits, widened
from .._simulators.emulated import Emulation, HeldOut, Reduction, mixed
from .._smoothers.fit import Smoothed, check_size, smooth
from .._smoothers.options import Smoother, choose_form
from .._smoothers.spectrum import decompose
from .._smoothers.surface import Sample, Surface
from .._smoothers.tuning import build_basis
from .components import count_components, reduce_outputs
from .validation import hold_out, left_out_together, new_run_share

_ROUNDING_SHARE = 0.03  # of an emulator's error: the most that float32 may add to it


class _Fitted(NamedTuple):
    surface: Surface
    smoothed: Smoothed
    held_out: HeldOut | None
    new_run_share: Float[Array, " k"] | None


@compiled
def emulate_at(emulation: Emulation, x: Values, theta: Values) -> Float[Array, "n q"]:
    (x, at), reduction = emulation.split(x), emulation.reduction
    rows = max(len(x) if x.shape[1] else 1, len(theta))
    parts = (x if x.shape[1] else x[:1], theta)
    inputs = jnp.hstack([jnp.broadcast_to(part, (rows, part.shape[1])) for part in parts])
    loadings = emulation.at_rows(reduction.loadings, at)
    return emulation.at_rows(reduction.offset, at) + mixed(emulation.surface(inputs), loadings)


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
    runs: Runs,
    curves: Curves | None,
    model: Smoother,
    components: int | None,
    key: UInt32[Values, "2"],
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
    points = None if curves is None else len(curves.grid)
    components, blocks = count_components(runs.y, components, points), left_out_together(runs)
    count = components or runs.y.shape[1]
    check_size(choice, (rows, count))

    def fit(sample: Sample, key: Values) -> _Fitted:
        basis = build_basis(choice, sample, key)
        spectra = decompose(*frozen((basis, sample.inputs, sample.sigma)))
        smoothed = smooth(basis, spectra, sample, np.zeros((count, rows, 0), float_type()))
        held_out = None if blocks is None else hold_out(spectra, smoothed, blocks)
        share = None if curves is None else new_run_share(basis, spectra, smoothed, held_out)
        return _Fitted(Surface(basis, smoothed.coefficients), smoothed, held_out, share)

    def in_float64(sample: Sample, key: Values) -> _Fitted:
        fitted = fit(sample, key)
        return fitted._replace(surface=split_digits(fitted.surface))

    def steps() -> tuple[Reduction, _Fitted]:
        reduction = reduce_outputs(runs.y, components, points)
        data = sample_of(runs, reduction), key
        return reduction, widened(in_float64, *data) if can_widen(data) else fit(*data)

    compile_ahead(steps, (runs, key))
    reduction, (surface, smoothed, held_out, share) = steps()
    if has_digits(surface) and _survives_rounding(smoothed):
        surface = rounded(surface)
    return Emulation(
        runs, reduction, surface, smoothed, model, (*runs.notes, *notes), curves, held_out, share
    )
