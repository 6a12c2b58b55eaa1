"""Findings about the noise: what was assumed of it, and where the residuals disagree."""

from typing import Any, NamedTuple

import numpy as np

from .._checks import listing, rows_text
from .._fitting.fit import Fit
from .._runtime.compile import compiled
from .._runtime.remembered import remembered
from . import breaches
from .breaches import NOTHING, Evidence
from .knowledge import weighs_by_data
from .orders import orders
from .screen import Screen, screens
from .text import of_output

# Each test's share of the false alarms, which add up to under 5% of clean data sets.
_CORRELATED, _CLUSTERED, _UNEQUAL, _OUTLYING = 0.007, 0.004, 0.005, 0.003


@compiled
def _innovations(fit: Fit) -> Any:
    return fit.noise.innovations(fit.field)[0]


class _Verdict(NamedTuple):
    correlation: Evidence
    clustering: Evidence
    spread: Evidence
    outliers: dict[int, tuple[float, float]]


def _directions(fit: Fit, output: int, rows: np.ndarray) -> dict[str, tuple[np.ndarray, bool]]:
    field, layout = fit.field, fit.field.layout
    found = {
        repr(name): (np.asarray(field.x)[rows, j], bool(layout.levels[j]))
        for j, name in enumerate(layout.names)
    }
    fitted = (np.asarray(field.y) - np.asarray(fit.estimate.residual))[rows, output].astype(float)
    return found | {"the fitted value": (np.round(fitted / (np.ptp(fitted) or 1), 6), False)}


def _clustering(fit: Fit, output: int, screen: Screen) -> Evidence:
    *inputs, (_, (fitted, _)) = _directions(fit, output, screen.rows).items()
    # A few levels are more likely settings, which the discrepancy should follow.
    many = {n: v for n, (v, is_factor) in inputs if is_factor and len(np.unique(v)) >= 5}
    if not many:
        return NOTHING
    residual = np.asarray(fit.estimate.residual)[screen.rows, output] / screen.scale
    shared = [screen.columns[:, : screen.free]]
    for name, (values, is_factor) in inputs:
        if not is_factor:
            powers = np.vander((values - values.mean()) / (np.ptp(values) or 1), 5)
            shared.append(powers / screen.scale[:, None])
        elif name not in many:
            shared.append((values[:, None] == np.unique(values)) / screen.scale[:, None])
    return breaches.clustering(residual, np.hstack(shared), fitted, many)


def _judge(fit: Fit, output: int, screen: Screen, new: np.ndarray | None) -> _Verdict:
    """`new` is a series' innovations."""
    field, level, everything = fit.field, _OUTLYING / fit.field.y.shape[1], screen.rows >= 0

    def evened(screen: Screen) -> tuple[Evidence, Screen, np.ndarray]:
        """Unequal noise would pass for outliers and for correlation, so it is divided out."""
        short, root = screen.fitted()
        errors = breaches.studentised(short, root) if new is None else new[screen.rows, output]
        spread, levels = breaches.spread(errors, _directions(fit, output, screen.rows))
        if spread.p_value < 0.02:
            short, root = screen.reweighted(levels, screen.rows >= 0).fitted()
        return spread, short, root

    spread, even, root = evened(screen)
    outliers = breaches.outliers(even, root, level, fit.noise.outlier_size)
    if outliers:
        screen = screen.reweighted(everything * 1.0, ~np.isin(screen.rows, list(outliers)))
        spread, even, _ = evened(screen)
    correlation = clustering = NOTHING
    if "correlation" not in fit.noise.allows:
        correlation = breaches.correlation(even, orders(field, output, even.rows))
    if "clustering" not in fit.noise.allows:
        clustering = _clustering(fit, output, even)
    return _Verdict(correlation, clustering, spread, outliers)


@remembered
def _verdicts(fit: Fit) -> dict[int, _Verdict]:
    if not fit.estimate.converged or fit.field.correlation is not None:
        return {}
    new = None
    if not fit.noise.is_independent and "spread" not in fit.noise.allows:
        new = np.asarray(_innovations(fit.without_function()), float)
    # Weights that follow the noise would make every check fail, and have a finding of their own.
    is_biased = weighs_by_data(fit)
    return {k: _judge(fit, k, screen, new) for k, screen in screens(fit) if not is_biased[k]}


def _pull(fit: Fit, output: int, misses: dict[int, float]) -> str:
    """How far these errors move theta, to first order."""
    space, weights = fit.space, np.asarray(fit.field.weights, float).T
    if not weights[output, list(misses)].any():
        return "With weight zero that does not move theta, but it does set the noise level"
    errors, scale = np.zeros_like(weights), float(fit.estimate.scale)
    errors[output, list(misses)] = list(misses.values())
    point = np.asarray(fit.estimate.minima.points)[0]
    slopes = np.asarray(fit.estimate.jacobian, float) * np.asarray(space.box().interior(point))
    design = (np.sqrt(weights)[..., None] * slopes).reshape(weights.size, -1) / scale
    shift = np.linalg.lstsq(design, (np.sqrt(weights) * errors).ravel() / scale, 1e-8)[0]
    without = np.asarray(space.theta(np.clip(point - shift, *space.box()).astype(point.dtype)))
    change = np.asarray(fit.estimate.theta) - without
    moves = (f"{space.labels[j]} by {change[j]:+.2g}" for j in space.free)
    return f"That pulls {listing(moves, most=6)}, and raises the noise level"


def _outlier_findings(fit: Fit, verdicts: dict[int, _Verdict]) -> list[str]:
    findings = []
    for output, verdict in verdicts.items():
        if found := dict(sorted(verdict.outliers.items())):
            rows = rows_text(np.isin(np.arange(len(fit.field.y)), list(found)))
            findings.append(
                f"Outliers{of_output(fit.field, output)}: {rows}, by "
                f"{listing(f'{size:,.0f}' for size, _ in found.values())} standard deviations. "
                f"{_pull(fit, output, {row: miss for row, (_, miss) in found.items()})}. Correct "
                'the data, set them to NaN and pass nan_policy="omit", or pass loss="huber".'
            )
    return findings


def unweighted_outliers(fit: Fit) -> list[str]:
    """A weight of zero is often meant to remove a row, so `calibrate` says when it has not."""
    ignored = (np.asarray(fit.field.weights) == 0) & np.asarray(fit.field.mask)
    if not ignored.any():
        return []
    found = {k: v for k, v in _verdicts(fit).items() if ignored[list(v.outliers), k].any()}
    return _outlier_findings(fit, found)


def _for_correlation(fit: Fit) -> str:
    if fit.field.is_absolute:
        return "Give calibrate noise_covariance= in the place of sigma, or let time= estimate it."
    return (
        "Give calibrate time= if the rows are a series, or groups= if they come from several "
        "subjects or batches."
    )


def _for_spread(fit: Fit) -> str:
    if fit.field.is_absolute:
        return "Check how sigma varies."
    if np.ptp(np.asarray(fit.field.sigma), axis=0).any():
        return 'Check how sigma varies, or give bootstrap noise="wild".'
    return (
        'Give bootstrap noise="wild", or give calibrate sigma=: the levels if they are known, or a '
        "function of the mean such as jnp.sqrt for counts."
    )


def noise_doubts(fit: Fit, is_wild: bool) -> list[str]:
    """Where the residuals contradict what the bootstrap assumes."""
    verdicts, findings = _verdicts(fit), fit.noise.doubts(fit.field)

    def worst(test: str, level: float, least: float) -> tuple[str, Evidence] | None:
        found = ((getattr(verdict, test), output) for output, verdict in verdicts.items())
        evidence, output = min((f for f in found if f[0].size >= least), default=(NOTHING, 0))
        is_clear = evidence.p_value * max(len(verdicts), 1) < level
        return (f"residuals{of_output(fit.field, output)}", evidence) if is_clear else None

    if found := worst("correlation", _CORRELATED, 0):
        findings.append(
            f"The {found[0]} are correlated along {found[1].along} (about {found[1].size:.1f} "
            "between neighbours), so the intervals are too narrow and the test of no discrepancy "
            f"is too eager. {_for_correlation(fit)}"
        )
    if found := worst("clustering", _CLUSTERED, 0.05):
        findings.append(
            f"The {found[0]} cluster by {found[1].along}, so the intervals hold only for these "
            "very levels. If they are a sample of subjects, specimens or batches, give calibrate "
            f"groups={found[1].along}."
        )
    may_vary = is_wild or "spread" in fit.noise.allows
    if not may_vary and (found := worst("spread", _UNEQUAL, 1.5)):
        findings.append(
            f"The noise is unequal: the spread of the {found[0]} changes about "
            f"{found[1].size:.2g}-fold with {found[1].along}, so the intervals may be too narrow. "
            + _for_spread(fit)
        )
    return findings + _outlier_findings(fit, verdicts)


def noise_facts(fit: Fit) -> list[str]:
    measured, facts = np.asarray(fit.field.mask), []
    if omitted := measured.size - int(measured.sum()):
        facts.append(f"{omitted:,} of {measured.size:,} values of y are NaN, and were omitted.")
    return facts + fit.noise.facts(fit.field)
