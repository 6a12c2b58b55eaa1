"""An emulator and its runs."""

from typing import Any

import numpy as np

from .._api.bootstrap import Bootstrap
from .._api.calibration import Calibration
from .._api.emulator import Emulator
from .._api.front import record_of
from .._emulators.validation import observed
from ._arguments import column_of, pick_output, unpack
from ._canvas import (
    BLUE,
    GREY,
    MOST_POINTS,
    ORANGE,
    Panels,
    make_panels,
    one_or_all,
    plain_text,
    scatter_errors,
)
from ._fonts import with_fonts

_MOST_CURVES = 200


@with_fonts
def cross_validation(emulator: Emulator, *, output: str | int = 0, ax: Panels | None = None) -> Any:
    """Each run against its leave-one-out prediction, and the standardised errors.

    Example:
        >>> inputs, theta = jaxcal.design([(0, 1)], bounds, 60)
        >>> emulator = jaxcal.emulate(inputs[:, 0], theta, simulator(inputs[:, 0], theta))
        >>> len(jaxcal.plot.cross_validation(emulator))
        2
    """
    if not isinstance(emulator, Emulator):
        raise TypeError(f"emulator must come from jaxcal.emulate, not {type(emulator).__name__}.")
    index, name = pick_output(record_of(emulator).output_names, output)
    checked, runs = emulator.cross_validate(), observed(record_of(emulator))
    rows = np.flatnonzero(~np.isnan(runs[:, index]))
    if len(rows) > MOST_POINTS:  # a stride could fall into step with the curves
        rows = np.random.default_rng(0).choice(rows, MOST_POINTS, replace=False)
    runs, predictions, errors = (
        np.reshape(part, runs.shape)[rows, index]
        for part in (runs, checked.predictions, checked.standardised_errors)
    )
    left, right = make_panels(ax, 2)
    left.plot(predictions, runs, "o", markersize=3.5, alpha=0.6, color=BLUE)
    left.plot(*[[runs.min(), runs.max()]] * 2, color=GREY, linewidth=0.8)
    left.set_title(f"RMSE {np.ravel(checked.rmse)[index]:.3g}", fontsize="medium")
    left.set(xlabel=f"leave-one-out prediction of {name}", ylabel=f"simulated {name}")
    scatter_errors(right, predictions, errors)
    right.set(xlabel=f"leave-one-out prediction of {name}", ylabel="standardised error")
    return one_or_all([left, right])


@with_fonts
def curves(
    result: Emulator | Calibration | Bootstrap, *, output: str | int = 0, ax: Panels | None = None
) -> Any:
    """The curves of an emulator's runs, with the field data if `result` is its calibration.

    Example:
        >>> _, theta = jaxcal.design(None, bounds, 40)
        >>> runs = theta["size"][:, None] * np.exp(-theta["rate"][:, None] * x)
        >>> axes = jaxcal.plot.curves(jaxcal.emulate(None, theta, runs, along=x))
    """
    point = None if isinstance(result, Emulator) else unpack(result)[0]
    model = point and point.emulator
    source = record_of(result) if point is None else model and model.source
    if source is None or (given := source.curves) is None:
        raise ValueError("result has no emulator of curves. Make one with emulate(..., along=).")
    index, name = pick_output(point.field.output_names if point else source.output_names, output)
    y, at, run = (np.asarray(part) for part in (given.y, given.at, given.run))
    y, (panel,) = y[:, model.columns[index] if model else index], make_panels(ax, 1)
    for count, number in enumerate(np.unique(run)[:: -(-(run.max() + 1) // _MOST_CURVES)]):
        rows = np.flatnonzero(run == number)
        rows, label = rows[np.argsort(at[rows])], None if count else "simulator runs"
        panel.plot(at[rows], y[rows], color=BLUE, alpha=0.3, linewidth=0.7, label=label)
    if point and model:
        rows = np.flatnonzero(column_of(point.field.mask, index))
        data = np.asarray(model.at)[rows], column_of(point.field.observed, index)[rows]
        panel.plot(*data, "o", markersize=4, color=ORANGE, label="data")
    panel.set(xlabel=plain_text(given.layout.names[given.column]), ylabel=name)
    panel.legend(fontsize="small")
    return panel
