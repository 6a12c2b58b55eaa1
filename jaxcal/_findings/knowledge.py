"""Findings about what the user said that they knew: a prior, the noise's level, a robust loss."""

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy import special

from .._checks import listing, rows_text
from .._fitting.covariance import Sandwich
from .._fitting.fit import Fit
from .._noise.known import KnownNoise
from .._noise.robust import weight
from .._simulators.prior import NormalPrior
from .text import of_output

_ALARM = 0.002  # each test's share of clean data sets
_OFF_KNOWN, _OFF_RELATIVE = 1.2, 3  # ratios of levels: nearer one, a clear gap still matters little
_OUTLYING = 3  # in standard deviations: rows further out are listed
_EXACT_FIT = 0.02  # of their spread: what rounding leaves of levels that were computed from y
_FEWEST_LEVELS, _FEW_ROWS = 6, 5
_BIASED = 0.3  # in standard errors


def _two_sided(chi_squared: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    below = special.chdtr(freedom, chi_squared)
    return 2 * np.minimum(below, 1 - below)


def knowledge_doubts(fit: Fit) -> list[str]:
    if not fit.estimate.converged:
        return []
    # A prior that pulls against the data also enlarges their residuals.
    return [*(_prior_conflict(fit) or _against_known(fit)), *_between_outputs(fit), *_biased(fit)]


def knowledge_findings(fit: Fit) -> list[str]:
    return [*_against_relative(fit), *_from_data(fit), *_down_weighted(fit)]


def knowledge_facts(fit: Fit) -> list[str]:
    field, noise, facts = fit.field, fit.noise, []
    if isinstance(noise, KnownNoise):
        total, freedom = float(np.sum(noise.chi_squared)), max(float(np.sum(noise.expected)), 0)
        facts.append(
            f"Against the stated noise, χ² = {total:.4g} on {freedom:.1f} degrees of freedom."
        )
    if field.follows_mean and not field.is_absolute:
        ratios = np.asarray(fit.noise_sd) / np.asarray(field.stated_sd)
        facts.append(f"The noise is {listing(f'{r:.3g}' for r in ratios)} times sigma(mean).")
    if field.cleaning is not None:
        facts.append(f"The loss is {field.cleaning.loss.name.capitalize()}'s, with a robust scale.")
    return facts


def prior_facts(fit: Fit, parts: Sandwich) -> list[str]:
    if parts.prior is None:
        return []
    own, total = np.diag(parts.prior)[fit.space.free], np.diag(parts.finite)[fit.space.free]
    shares = zip(own[total > 0] / total[total > 0], fit.space.free_labels(total > 0), strict=True)
    return [
        "The prior's share of the precision is "
        f"{listing(f'{share:.0%} for {label}' for share, label in shares)}. Intervals cover on "
        "average over the prior."
    ]


def _prior_conflict(fit: Fit) -> list[str]:
    """At the estimate, a residual of the prior has the variance one less its leverage."""
    if (prior := jax.device_get(fit.estimate.prior)) is None:
        return []
    rows = fit.stacked()
    design = np.asarray(rows.estimate.slopes, float) * np.sqrt(np.ravel(rows.field.weights))
    design /= np.abs(design).max(axis=1, keepdims=True) + 1e-300
    vectors, singular, _ = np.linalg.svd(design.T, full_matrices=False)
    leverage = np.sum(vectors[-len(prior.values) :, singular > 1e-8 * singular[0]] ** 2, axis=1)
    sizes = np.abs(prior.values) / np.sqrt(np.maximum(1 - leverage, 1e-3))
    freedom = max(float(np.min(fit.noise.freedom)), 1)
    if 2 * len(sizes) * special.stdtr(freedom, -sizes.max()) > _ALARM:
        return []
    where, model = f"residual {sizes.argmax()}", fit.objective.prior
    if isinstance(model, NormalPrior):
        where = fit.space.labels[int(np.asarray(model.places)[sizes.argmax()])]
    return [
        f"The data contradict the prior for {where}, by {sizes.max():.1f} standard deviations, so "
        "the estimate is a compromise that neither supports. Check the prior and its units, or "
        "widen it. A simulator that is wrong can also fit best far from the physical value."
    ]


def _against_known(fit: Fit) -> list[str]:
    if not isinstance(noise := fit.noise, KnownNoise):
        return []
    chi_squared, freedom = (np.asarray(a, float) for a in (noise.chi_squared, noise.expected))
    if fit.field.correlation is not None:  # whitening mixes the outputs
        chi_squared, freedom = chi_squared.sum(keepdims=True), freedom.sum(keepdims=True)
    if fit.field.cleaning is not None:
        chi_squared *= (np.asarray(noise.sd) / np.asarray(fit.field.stated_sd)) ** 2
    usable, findings = np.maximum(freedom, 1), []
    ratios = np.sqrt(chi_squared / usable)
    is_clear = (_two_sided(chi_squared, usable) < _ALARM / len(ratios)) & (freedom >= 1)
    argument = "sigma" if fit.field.correlation is None else "noise_covariance"
    for output in np.flatnonzero(is_clear & ((ratios > _OFF_KNOWN) | (ratios < 1 / _OFF_KNOWN))):
        side, effect = ("larger", "narrow") if ratios[output] > 1 else ("smaller", "wide")
        which = of_output(fit.field, int(output)) if len(ratios) > 1 else ""
        lacking = ratios[output] > 1 and fit.discrepancy is None
        findings.append(
            f"The residuals{which} are {side} than "
            f"{argument} states: {ratios[output]:.2g} times as large (χ² = "
            f"{chi_squared[output]:.4g} on {freedom[output]:.1f} degrees of freedom), so the "
            f"intervals may be too {effect}. Check {argument}, or let the level be estimated."
            + (" The simulator may also be wrong." if lacking else "")
        )
    return findings


def _relative_levels(fit: Fit) -> Float[np.ndarray, "2 q"] | None:
    """Limits on each output's noise level, over the one that `sigma` gave it."""
    field = fit.field
    if field.stated_sd is None or field.is_absolute or field.follows_mean:
        return None
    ratios = np.asarray(fit.noise_sd, float) / np.asarray(field.stated_sd)
    freedom = np.maximum(np.asarray(fit.noise.freedom, float), 1)
    return ratios * np.sqrt(freedom / special.chdtri(freedom, [[0.01], [0.99]]))


def _between_outputs(fit: Fit) -> list[str]:
    if (limits := _relative_levels(fit)) is None:
        return []
    # A level that rests on few rows proves nothing, but it narrows the intervals all the same.
    own = np.asarray(fit.noise_sd, float) / np.asarray(fit.field.stated_sd)
    most = np.where(np.asarray(fit.noise.freedom) < _FEW_ROWS, 0.8 * own, limits[1])
    high, low = limits[0].argmax(), most.argmin()
    if high == low or not limits[0, high] > _OFF_RELATIVE * most[low]:
        return []
    names, stated = fit.field.output_names, np.asarray(fit.field.stated_sd)
    each = (
        f"{stated[k]:.2g} for {names[k]!r}, where the residuals show {fit.noise_sd[k]:.2g}"
        for k in (low, high)
    )
    return [
        f"sigma gives the outputs other relative levels than they have: {', and '.join(each)}. "
        "Intervals use the latter. If sigma is right, pass absolute_sigma=True. What is known of "
        "theta itself goes in prior=."
    ]


def _against_relative(fit: Fit) -> list[str]:
    if (limits := _relative_levels(fit)) is None or _between_outputs(fit):
        return []
    is_off = (limits[0] > _OFF_RELATIVE) | (limits[1] < 1 / _OFF_RELATIVE)
    if not is_off.any():
        return []
    output = int(is_off.argmax())
    return [
        f"sigma{of_output(fit.field, output)} is about {fit.field.stated_sd[output]:.2g}, but the "
        f"residuals show a noise level of {fit.noise_sd[output]:.2g}. Only its ratios are used, "
        "and intervals follow the residuals. If it is the noise level itself, pass "
        "absolute_sigma=True."
    ]


def _misfit(values: np.ndarray, y: np.ndarray) -> float:
    """What the usual functions of y leave of `values`, as a share of their spread."""
    y = y / np.abs(y).max(initial=1e-300)
    columns = np.column_stack([y**0, y, y**2, np.abs(y), np.sqrt(np.abs(y))])
    left = values - columns @ np.linalg.lstsq(columns, values, 1e-10)[0]
    return float(left.std() / values.std())


def weighs_by_data(fit: Fit) -> Bool[np.ndarray, " q"]:
    """The outputs whose weights are a function of the measured value, noise and all."""
    field, residual = jax.device_get((fit.field, fit.estimate.residual))
    found = np.zeros(field.y.shape[1], bool)
    for output, weights in enumerate(() if field.follows_mean else field.weights.T.astype(float)):
        # The least level is often a floor.
        rows = (weights > 0) & (weights < weights.max())
        if len(np.unique(weights[rows])) >= _FEWEST_LEVELS:
            variances, y = 1 / weights[rows], field.observed[rows, output].astype(float)
            fitted = (field.y - residual)[rows, output].astype(float)
            found[output] = _misfit(variances, y) < _EXACT_FIT * _misfit(variances, fitted)
    return found


def _from_data(fit: Fit) -> list[str]:
    if not (found := weighs_by_data(fit)).any():
        return []
    which = of_output(fit.field, int(found.argmax()))
    return [
        f"The weights{which} were taken from y itself, so values "
        "that are small by chance count for more, and theta is biased. Give sigma as a function "
        "of the fitted mean: sigma=jnp.sqrt for counts, or sigma=jnp.abs for noise in proportion."
    ]


def _biased(fit: Fit) -> list[str]:
    """Such weights shift each value by about its variance over its mean."""
    if not (found := weighs_by_data(fit)).any():
        return []
    level = np.asarray(fit.noise_sd, float) * np.asarray(fit.field.sigma)
    shifts = np.where(fit.field.mask, level / np.hypot(fit.field.observed, level), 0)[:, found]
    return _from_data(fit) if np.linalg.norm(shifts) > _BIASED else []


def _down_weighted(fit: Fit) -> list[str]:
    field, leftover = jax.device_get((fit.field, fit.noise.leftover))
    if field.cleaning is None:
        return []
    errors = field.masked(field.observed - field.y + leftover) / field.sigma / field.cleaning.scale
    weights, findings = weight(field.cleaning.loss.name, errors), []
    for output, is_far in enumerate(np.abs(errors.T) > _OUTLYING):
        if is_far.any():
            findings.append(
                f"Down-weighted as outliers{of_output(field, output)}: {rows_text(is_far)}, to "
                f"{listing(f'{share:.2g}' for share in weights[is_far, output])} of the usual "
                "weight. Look for a cause."
            )
    return findings
