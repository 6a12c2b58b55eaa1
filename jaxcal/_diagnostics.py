"""What a user should be told about a result, each as a sentence with what to do."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._arrays import Values, epsilon, float_type
from ._checks import USE_FLOAT64, listing, quoted
from ._geometry import Geometry, geometry
from ._simulators.emulated import EmulatedModel
from ._smoothers.surface import jitter

if TYPE_CHECKING:
    from ._bootstrap import Bootstrap
    from ._calibration import Calibration
    from ._emulator import Emulator


def doubts(fit: "Calibration") -> list[str]:
    """The findings that `calibrate` also raises as warnings."""
    return [*_convergence(fit), *_resolution(fit), *_dominant_output(fit), *_outside_runs(fit)]


def bootstrap_doubts(boot: "Bootstrap") -> list[str]:
    """The findings that `bootstrap` also raises as warnings."""
    findings, model = _failed_replicates(boot), boot._fit._model
    if not isinstance(model, EmulatedModel) and model.program.calls_emulator:
        findings.append(
            "The simulator is a function that calls an emulator, so the intervals leave out the "
            "emulator's error. Pass the emulator itself to calibrate."
        )
    return findings


def emulator_findings(emulator: "Emulator") -> list[str]:
    smoothed, findings = jax.device_get(emulator._smoothed), list(emulator._notes)
    floor = jitter(emulator._surface.basis.choice.rank)
    lowest = np.abs(smoothed.log_smoothing - np.log(floor)) < 0.01
    # This is the nugget's share of the leave-one-out variance.
    matters = smoothed.unfitted.mean(axis=1) > 0.05
    if float_type() == np.float32 and emulator._surface.fine is None and np.any(lowest & matters):
        findings.append(
            "float32 limits the emulator: its runs allow a more accurate one. The intervals "
            "include the larger error, and may differ from float64's. Calling emulate outside jit "
            f"and vmap, on a CPU or GPU, avoids it, and so does float64. {USE_FLOAT64}"
        )
    return findings


def fit_findings(fit: "Calibration") -> list[str]:
    shape = _geometry(fit)
    return [*_shared(fit, shape), *_rivals(fit, shape)]


def bootstrap_findings(boot: "Bootstrap", level: float, limits: np.ndarray) -> list[str]:
    fit, shape = boot._fit, _geometry(boot._fit)
    findings = bootstrap_doubts(boot) + _shared(fit, shape) + _wide(fit, shape, level, limits)
    findings += _split_replicates(boot, level) or _rivals(fit, shape)
    findings += _emulator_share(boot) + _discrepancy_test(boot)
    if not boot._scheme.adjusted:
        findings.append(
            "This is the paper's unadjusted bootstrap, whose intervals are too narrow with few "
            "data or an emulator. Use adjusted=True for intervals to rely on."
        )
    return findings


def _geometry(fit: "Calibration") -> Geometry:
    none = np.zeros((), float_type())
    shape = geometry(fit._estimate, fit._field, fit._space, fit._noise, none)
    return jax.device_get(shape)


def _shared(fit: "Calibration", shape: Geometry) -> list[str]:
    simulator: Any = fit._simulator
    notes = emulator_findings(simulator) if isinstance(fit._model, EmulatedModel) else []
    return [*notes, *fit._notes, *doubts(fit), *_flat(fit, shape), *_on_bounds(fit, shape)]


def _free_labels(fit: "Calibration", flags: Values) -> list[str]:
    return [fit._space.labels[j] for j in fit._space.free[flags]]


def _convergence(fit: "Calibration") -> list[str]:
    if fit.converged:
        return []
    cure = "Give an init= nearer the answer, or narrower bounds."
    if fit._optimizer is not None:
        cure = "Change the optimizer's learning rate, or leave optimizer= out."
    return [f"The optimiser did not converge, so theta may not be the best fit. {cure}"]


def _resolution(fit: "Calibration") -> list[str]:
    size = np.abs(np.asarray(fit._field.y)).max(axis=0)
    residual = np.abs(np.asarray(fit._estimate.residual)).mean(axis=0)
    if float_type() != np.float32 or not np.any(residual < 100 * epsilon() * size):
        return []
    return [
        "float32 cannot resolve the residuals: they are within a hundred rounding errors of y, "
        f"so the noise level and intervals reflect rounding. {USE_FLOAT64}"
    ]


def _dominant_output(fit: "Calibration") -> list[str]:
    field = fit._field
    if field.y.shape[1] == 1:
        return []
    noise = np.asarray(fit._noise.sd, float) * np.asarray(field.sigma) / float(fit._estimate.scale)
    weights = np.asarray(field.weights)
    losses = np.sum(weights * noise**2, axis=0)
    exact = losses.sum() <= noise.size * (100 * epsilon()) ** 2
    if exact or np.count_nonzero(weights.sum(axis=0)) < 2 or losses.max() < 0.98 * losses.sum():
        return []
    return [
        f"Output {field.output_names[losses.argmax()]!r} dominates the loss "
        f"({losses.max() / losses.sum():.1%} of it), so the others hardly count. Pass sigma= "
        "with each output's noise level."
    ]


def _outside_runs(fit: "Calibration") -> list[str]:
    model, runs = fit._model, getattr(fit._simulator, "_runs", None)
    if not isinstance(model, EmulatedModel) or runs is None:
        return []
    findings = []
    if names := runs.layout.outside(model.x, runs.x):
        findings.append(
            f"The field inputs go outside the range of the emulator's runs in {quoted(names)}, "
            "so the emulator extrapolates. Add runs that cover them."
        )
    bounds = np.stack([fit._space.lower, fit._space.upper])[:, list(model.positions)]
    if names := runs.theta_layout.outside(bounds, runs.theta):
        findings.append(
            f"The bounds go outside the range of the emulator's runs in {quoted(names)}, so the "
            "emulator extrapolates. Narrow the bounds, or add runs that cover them."
        )
    return findings


def _on_bounds(fit: "Calibration", shape: Geometry) -> list[str]:
    space, theta = fit._space, np.asarray(fit._estimate.theta)
    ends = [
        f"{space.labels[j]} is on its {side} bound ({theta[j]:.6g})"
        for j in space.free[~shape.flat]
        for side, bound in (("lower", space.lower), ("upper", space.upper))
        if theta[j] == np.asarray(bound)[j]
    ]
    if not ends:
        return []
    return [
        f"The estimate of {listing(ends)}: the data would go further. Widen the bounds if that "
        "is physical. If not, the simulator is making up for something that it lacks."
    ]


def _flat(fit: "Calibration", shape: Geometry) -> list[str]:
    if not (labels := _free_labels(fit, shape.flat)):
        return []
    cause = "separate them" if len(labels) > 1 else "determine it"
    return [
        f"Unidentified: {listing(labels)}. The loss is flat along a direction, so the data cannot "
        f"{cause}. Fix a parameter by giving it a number in bounds, or measure something that "
        "responds to it."
    ]


def _wide(fit: "Calibration", shape: Geometry, level: float, limits: np.ndarray) -> list[str]:
    space = fit._space
    ends = np.vstack([limits, space.lower, space.upper])[:, space.free]
    ends[:, space.flags("log")] = np.log(ends[:, space.flags("log")])
    wide = (ends[1] - ends[0] > 0.8 * (ends[3] - ends[2])) & ~shape.flat
    if not (labels := _free_labels(fit, wide)):
        return []
    return [
        f"Weakly identified: {listing(labels)}. The {level:.0%} interval covers most of the "
        "bounds, so the data say little. Report the interval and not the estimate."
    ]


def _describe(fit: "Calibration", point: Values) -> str:
    theta, space = np.asarray(fit._space.theta(point)), fit._space
    return listing((f"{space.labels[j]} = {theta[j]:.4g}" for j in space.free), most=6)


def _rivals(fit: "Calibration", shape: Geometry) -> list[str]:
    close = np.flatnonzero(shape.distinct & (shape.margins < 2))[1:]
    if not len(close) or shape.flat.any():
        return []
    return [
        f"Competing minima: {_describe(fit, np.asarray(fit._estimate.minima.points)[close[0]])} "
        "fits about as well as the estimate. Rule one out with narrower bounds, or measure where "
        "the two predict differently."
    ]


def _split_replicates(boot: "Bootstrap", level: float) -> list[str]:
    """Find a parameter whose replicates fall into two clusters."""
    space = boot._fit._space
    theta = np.asarray(boot._replicates.theta)[:20_000]
    theta = np.sort(theta[np.isfinite(theta[:, 0])], axis=0)
    tail = max(int(len(theta) * (1 - level) / 2), 5)
    if len(theta) < 10 * tail or np.asarray(boot._flat).any():
        return []
    for j in space.free:
        values = theta[tail:-tail, j]
        stride = max(len(values) // 100, 1)  # a few stragglers do not bridge a gap
        gaps = values[stride:] - values[:-stride]
        cut = int(gaps.argmax())
        if gaps[cut] > 0.25 * np.ptp(values) > 0:
            below, above = np.split(theta[:, j], [tail + cut + (stride + 1) // 2])
            return [
                f"Competing minima: {len(below) / len(theta):.0%} of the replicates have "
                f"{space.labels[j]} near {np.median(below):.4g} and the rest near "
                f"{np.median(above):.4g}, and the interval spans both. Rule one out with narrower "
                "bounds, or measure where the two predict differently."
            ]
    return []


def _failed_replicates(boot: "Bootstrap") -> list[str]:
    converged = np.asarray(boot._replicates.converged)
    if converged.all():
        return []
    lost = int(np.isnan(np.asarray(boot._replicates.theta)[:, 0]).sum())
    return [
        f"{np.sum(~converged)} of {len(converged)} replicates failed to converge. Intervals leave "
        f"out the {lost} with no finite fit, and use the best theta found by the rest. If that is "
        "more than about 1%, narrow the bounds to where the simulator behaves."
    ]


def _emulator_share(boot: "Bootstrap") -> list[str]:
    fit = boot._fit
    if not isinstance(fit._model, EmulatedModel):
        return []
    field, emulator = boot._variance_by_source()[:, fit._space.free]
    if not (varies := field + emulator > 0).any():
        return []
    shares = emulator[varies] / (field + emulator)[varies]
    each = zip(_free_labels(fit, varies), shares, strict=True)
    advice = "More simulator runs would help more than more measurements."
    if shares.mean() < 0.5:
        advice = "More measurements would help more than more simulator runs."
    return [
        "The emulator's share of the uncertainty (variance) is "
        f"{listing(f'{share:.0%} for {label}' for label, share in each)}. {advice}"
    ]


def _discrepancy_test(boot: "Bootstrap") -> list[str]:
    if boot._test_smoother() is None:
        return []
    p = float(boot.discrepancy_p_value())
    test = f"The bootstrap test of no discrepancy gives p-value = {p:.3f}"
    if p > 0.05:
        return [f"{test}: these data do not show the simulator to be wrong at its best theta."]
    cure = "Predict with simulator + discrepancy, and plot the discrepancy to see where."
    if boot._fit._discrepancy is None:
        cure = "Leave discrepancy= at its default to estimate it."
    return [
        f"{test}: the simulator is wrong by more than the noise, even at its best theta. {cure}"
    ]
