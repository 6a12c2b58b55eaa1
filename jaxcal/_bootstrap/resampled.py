"""A finished bootstrap, and the intervals for theta that it gives."""

import dataclasses

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, UInt32

from .._checks import check_level, check_memory, warn
from .._data.field import Field
from .._fitting.budget import notice_if_slow
from .._fitting.call_log import CHECK_CALLS
from .._fitting.fit import Fit, with_own_roughness
from .._runtime.arrays import Values, float_type, known, namespace
from .._runtime.progress import showing
from .._runtime.remembered import remembered
from .._simulators.error import Family
from .._simulators.interface import Model
from .._simulators.reference import check_unchanged
from .adjusted import AdjustedBootstrap
from .paper import PaperBootstrap
from .quantiles import percentiles
from .refits import Batching
from .replicate import Replicate
from .scheme import Options, Scheme
from .surrogate import PILOT, build_surrogate, on_surrogate

_STEPS = 4  # of a typical replicate
_MANY_FLAT = 12  # parameters


class Resampled(eqx.Module):
    fit: Fit
    replicates: Replicate
    family: Family | None
    flat: Bool[Values, " free"]
    key: UInt32[Values, "2"]
    options: Options

    @property
    def count(self) -> int:
        return self.replicates.theta.shape[-2]


@remembered
def prepare_scheme(fit: Fit, options: Options) -> Scheme:
    return (AdjustedBootstrap if options.adjusted else PaperBootstrap).prepare(fit, options)


def _check_options(field: Field, options: Options) -> None:
    stated = "absolute_sigma" if field.correlation is None else "noise_covariance"
    if field.is_absolute and options.is_wild:
        raise ValueError(
            f'noise="wild" takes the noise from the residuals, and the fit\'s {stated} states it. '
            "Leave one of them out."
        )
    if field.correlation is not None and options.resample_design:
        raise ValueError(
            "resample_design draws other rows, for which the fit's noise_covariance does not hold. "
            "Leave one of them out."
        )


def _notice_if_adrift(fit: Fit, scheme: Scheme) -> None:
    """Before the wait: a refit that does not converge takes a hundred times the usual steps."""
    converged, flat = known(fit.estimate.converged), known(scheme.flat)
    if converged is None or flat is None or not fit.problem().is_heavy:
        return
    if not converged or flat.sum() >= _MANY_FLAT:
        cause = f"has {flat.sum()} unidentified parameters" if converged else "did not converge"
        warn(
            f"The fit {cause}, so its replicates will be slow and many may not converge. Fix some "
            "parameters, or give calibrate a prior= that settles them."
        )


def resample(
    fit: Fit,
    options: Options,
    count: int,
    key: UInt32[Values, "2"],
    batching: Batching,
    budget: int | None = None,
) -> Resampled:
    _check_options(fit.field, options)

    def prepare(fit: Fit) -> Scheme:
        scheme = prepare_scheme(fit, options)
        if (size := batching.size) is not None:
            cost = size * (scheme.cost + fit.problem().lane_cost)
            check_memory(f"batch_size={size:,}", cost, "Use a smaller one.")
        return scheme

    def pilot(model: Model) -> np.ndarray:
        stand_in = on_surrogate(fit, model)
        return prepare(stand_in).run(stand_in, key, PILOT, Batching(batching.size)).theta

    check_unchanged(fit.model, fit.reference, 8 if budget is None else CHECK_CALLS)
    if budget is not None:
        with showing(batching.progress, "surrogate", "calls", budget) as bar:
            fit, calls = fit.model.watch(
                lambda: build_surrogate(fit, budget, pilot, lambda _: bar.advance())
            )
        if calls.error is not None:
            warn(calls.describe_failures())
    else:
        expected = _STEPS * count * (2 * len(fit.space.free) + 1)
        notice_if_slow(fit.model, fit.space, expected, "bootstrap")
        fit = with_own_roughness(fit)
    refitted = on_surrogate(fit)
    scheme = prepare(refitted)
    _notice_if_adrift(refitted, scheme)
    results, calls = refitted.model.watch(lambda: scheme.run(refitted, key, count, batching))
    if calls.error is not None:
        if not results.converged.any():
            raise calls.error
        warn(calls.describe_failures())
    return Resampled(fit, results, scheme.error.versions, scheme.flat, key, options)


def read_level(boot: Resampled, level: float) -> float:
    level = check_level(level)
    if boot.count < (needed := int(np.ceil(5 / (1 - level) - 1e-6))):
        warn(
            f"{boot.count} replicates are too few for level {level:g}: its limits rest on "
            f"the most extreme ones. Use at least {needed}, and better {20 * needed}."
        )
    return level


def theta_limits(boot: Resampled, level: float) -> Float[Values, "2 d"]:
    values, space = boot.replicates.theta, boot.fit.space
    xp = namespace(values, space)
    lower, _, upper = percentiles(xp.moveaxis(values, -2, 0), read_level(boot, level))
    # No finite set of replicates can span a flat range that has no end.
    flat = xp.asarray(boot.flat) @ np.eye(len(space.scales), dtype=float_type())[space.free] > 0
    lower = xp.where(flat & xp.isinf(space.lower), -np.inf, lower)
    upper = xp.where(flat & xp.isinf(space.upper), np.inf, upper)
    return xp.stack([lower, upper])


def variance_by_source(boot: Resampled) -> Float[np.ndarray, "2 d"]:
    """The variance of theta when only the field data, or only the emulator, is resampled."""
    scheme = prepare_scheme(boot.fit, boot.options)
    alone = [dataclasses.replace(scheme, sources=one) for one in np.eye(2, dtype=float_type())]
    thetas = np.array(
        [part.run(boot.fit, boot.key, 256, Batching()).theta for part in alone], float
    )
    return np.ma.masked_invalid(thetas).var(axis=1).filled(0)
