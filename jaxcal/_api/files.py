"""`save` and `load`."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._checks import quoted
from .._data.nesting import flatten
from .._data.parameters import Space
from .._emulators.regression import restore_regression
from .._fitting.fit import Fit
from .._runtime.arrays import is_traced
from .._simulators.regressed import RegressedEmulation
from .._simulators.saving import confirm, restore, stand_in
from .._smoothers.interface import Smoother, name_of
from .._smoothers.options import read_smoother
from .._smoothers.own import OwnSmoother, Refit
from .._storage.results import Stored, read, write
from .arguments import OwnRegression
from .bootstrap import Bootstrap
from .calibration import Calibration
from .emulator import Emulator
from .front import record_of
from .knowledge import with_prior_again


def save(path: str | os.PathLike[str], result: Emulator | Calibration | Bootstrap) -> None:
    """Write an emulator, calibration or bootstrap to one file, whole or not at all.

    The file holds arrays and JSON only. A simulator that is a function is not stored: pass it
    again to `load`, and likewise a regression of your own. Nor is a custom `optimizer`: a loaded
    fit resamples with the default one.

    Example:
        >>> jaxcal.save("decay.jaxcal", boot)
    """
    if not isinstance(result, Emulator | Calibration | Bootstrap):
        raise TypeError(
            f"result must be an Emulator, Calibration or Bootstrap, not {type(result).__name__}. "
            "Call save(path, result)."
        )
    record = record_of(result)
    fit = _fit_of(record)
    y = record.runs.y if fit is None else fit.field.y
    if is_traced(record) or y.ndim > 2:
        raise ValueError("result is traced or a batch. Save one result, outside jit and vmap.")
    simulator = fit and (
        fit.reference if fit.call_log else stand_in(fit.model, fit.reference, fit.space)
    )
    write(path, Stored(record, simulator, y.dtype.name))


def load(
    path: str | os.PathLike[str],
    simulator: Callable[..., Any] | None = None,
    *,
    init: PyTree = None,
    discrepancy: OwnRegression | None = None,
    model: OwnRegression | None = None,
    prior: Callable[[Any], Any] | None = None,
) -> Any:  # the file decides which of the three results it is
    """Read what `save` wrote. If the simulator was a function, pass the same one again.

    It is checked against stored outputs. Loading runs no code from the file. So if theta is a
    module that holds more than arrays, such as a network, pass one like it as `init`. Pass a
    regression of your own again as `discrepancy`, or as an emulator's `model`. A `prior`
    that was a function is needed again for standard errors and for any refit.

    Example:
        >>> jaxcal.save("decay.jaxcal", fit)
        >>> loaded = jaxcal.load("decay.jaxcal", simulator)
        >>> bool(loaded.theta["rate"] == fit.theta["rate"])
        True
    """
    stored: Any = read(path)
    fit, name = _fit_of(stored.result), os.fspath(path)
    emulator = _with_model(stored.result if fit is None else stored.simulator, model, name)
    function = _with_discrepancy(fit, discrepancy, name)
    source = restore(emulator, record_of(simulator), name)
    if fit is None:
        _refuse_unused("prior", prior, name)
        return Emulator(emulator)
    fit = dataclasses.replace(fit, space=_with_structure(fit.space, init), discrepancy=function)
    field, fit = fit.field, with_prior_again(fit, prior)
    source, on_field = source.bind(
        field,
        fit.space,
        field.as_given(np.asarray(field.x), field.groups),
        fit.search.takes_own_slopes,
    )
    if fit.search.derivatives == "differences":
        on_field = on_field.differenced()
    if fit.model_has_error and not on_field.has_error:
        raise ValueError(
            "simulator was made by jaxcal.stochastic when it was saved. Pass that again."
        )
    reference = confirm(on_field, stored.simulator, fit.estimate.theta, stored.precision)
    bound = dataclasses.replace(fit, model=on_field, reference=reference)
    if isinstance(stored.result, Fit):
        return Calibration(bound, source)
    return Bootstrap(dataclasses.replace(stored.result, fit=bound), source)


def _own_smoother(argument: str, given: Any, saved: Smoother | None, path: str) -> OwnSmoother:
    smoother = None if given is None else read_smoother(argument, given)
    if not isinstance(smoother, OwnSmoother):
        raise ValueError(
            f"{argument} is missing: {path} was fitted with your own {name_of(saved)}, which is "
            f"not stored. Pass the same one again, as load(path, {argument}=...)."
        )
    return smoother


def _refuse_unused(argument: str, given: Any, path: str) -> None:
    if given is not None:
        raise ValueError(
            f"{argument} was given, but {path} has no such regression of yours. Leave it out."
        )


def _with_model(saved: Any, given: Any, path: str) -> Any:
    if isinstance(saved, RegressedEmulation):
        return restore_regression(saved, _own_smoother("model", given, saved.smoother, path))
    _refuse_unused("model", given, path)
    return saved


def _with_discrepancy(fit: Fit | None, given: Any, path: str) -> Any:
    if fit is not None and isinstance(fit.discrepancy, Refit):
        smoother = _own_smoother("discrepancy", given, fit.smoother, path)
        return fit.discrepancy.restored(smoother, fit.field.layout.level_counts)
    # One that the data were too few for is not needed, but it is right to pass it.
    if fit is None or not isinstance(fit.smoother, OwnSmoother):
        _refuse_unused("discrepancy", given, path)
    return fit and fit.discrepancy


def _with_structure(space: Space, init: Any) -> Space:
    if init is None:
        if space.nesting is not None and space.nesting.lost:
            raise ValueError(
                f"theta holds a {space.nesting.lost}, which a file cannot store. Pass the fit's "
                "init again, as load(path, simulator, init=...)."
            )
        return space
    nesting = flatten(init)[1]
    if space.nesting is None or nesting.names != space.nesting.names:
        raise ValueError(
            f"init has {quoted(nesting.names)}, which is not the structure of the saved theta. "
            "Pass the init that calibrate got if that was a module, and otherwise leave it out."
        )
    return dataclasses.replace(space, nesting=nesting)


def _fit_of(record: Any) -> Fit | None:
    return record if isinstance(record, Fit) else getattr(record, "fit", None)
