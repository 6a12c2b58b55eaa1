"""Figures. Each function draws on the axes `ax`, or on new ones, and returns them.

With one panel that is an `Axes`, and with several an array of them. `output` picks one of several
outputs by name or position.
"""

from typing import Any

import numpy as np

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.layout_engine import ConstrainedLayoutEngine
except ImportError as error:
    raise ImportError("jaxcal.plot needs matplotlib: pip install matplotlib") from error

from ._api.bootstrap import Bootstrap
from ._api.calibration import Calibration
from ._api.emulator import Emulator
from ._api.front import record_of
from ._api.sensitivity import Sensitivity
from ._checks import quoted
from ._data.slices import grid_for, richest_input, slices
from ._findings.orders import strongest_correlations
from ._fitting.fit import Fit
from ._fitting.misfit import Misfit
from ._fitting.profile import loss_profile
from ._fitting.validation import observed
from ._resampling.resampled import theta_limits
from ._simulators.witness import check_unchanged

__all__ = [
    "cross_validation",
    "curves",
    "fit",
    "main_effects",
    "pairs",
    "profiles",
    "residuals",
    "sensitivity",
]

_BLUE, _ORANGE, _GREY = "#0072b2", "#d55e00", "#444444"
_MOST_POINTS, _MOST_CURVES = 3000, 200


def _text(name: Any) -> str:
    """A user's name as plain text, never as a formula."""
    return str(name).replace("$", r"\$")


def _panels(ax: Any, count: int, columns: int | None = None, size: float = 1.0) -> list[Axes]:
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) < count:
            raise ValueError(f"ax has {len(given)} axes, but this figure needs {count}.")
        return given[:count]
    columns = columns or (2 if count == 4 else min(count, 3))
    rows = -(-count // columns)
    width, height = (6.4, 4.2) if count == 1 else (3.8 * size * columns, 3.2 * size * rows)
    figure = plt.figure(
        figsize=(width, height), layout=ConstrainedLayoutEngine(h_pad=0.08, w_pad=0.1)
    )
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in panels if count > 1 else ():
        panel.locator_params(axis="x", nbins=5)  # long labels would touch in a narrow panel
    return panels


def _returned(panels: list[Axes]) -> Any:
    return panels[0] if len(panels) == 1 else np.array(panels)


def _share_height(panels: list[Axes]) -> None:
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits[:, 0].min(), limits[:, 1].max())


def _point(result: Calibration | Bootstrap) -> Calibration:
    return result.fit if isinstance(result, Bootstrap) else result


def _unpack(result: Any, needs_inputs: bool = False) -> tuple[Fit, Bootstrap | None]:
    if not isinstance(result, Calibration | Bootstrap):
        raise TypeError(f"result must be a Calibration or Bootstrap, not {type(result).__name__}.")
    point, boot = record_of(_point(result)), result if isinstance(result, Bootstrap) else None
    if needs_inputs and not point.field.has_inputs:
        raise ValueError("result has no inputs x to plot against. Use plot.residuals.")
    return point, boot


def _output(names: tuple[Any, ...], output: Any) -> tuple[int, str]:
    index = names.index(output) if output in names else output
    if not isinstance(index, int) or not 0 <= index < len(names):
        raise ValueError(f"output must be one of {quoted(names)} or a position, not {output!r}.")
    return index, _text(names[index])


def _column(values: Any, index: int) -> np.ndarray:
    return np.asarray(values).reshape(len(values), -1)[:, index]


def _curve(
    panel: Axes, grid: np.ndarray, values: np.ndarray, band: Any, levels: Any, **style: Any
) -> None:
    if levels:
        panel.plot(grid, values, "_", markersize=18, color=style["color"], label=style.get("label"))
        panel.set_xticks(grid, [_text(level) for level in levels])
        panel.set_xlim(-0.5, len(levels) - 0.5)
        if band:
            panel.vlines(grid, *band, color=style["color"], alpha=0.3, linewidth=12)
        return
    panel.plot(grid, values, **style)
    if band:
        panel.fill_between(grid, *band, color=style["color"], alpha=0.2, linewidth=0)


def _marks(
    panel: Axes, at: np.ndarray, values: np.ndarray, band: Any, levels: Any, **style: Any
) -> None:
    """For rows that no one line runs through."""
    panel.plot(at, values, "_", markersize=9, **style)
    if band:
        panel.vlines(at, *band, color=style["color"], alpha=0.3, linewidth=5)
    if levels:
        panel.set_xticks(range(len(levels)), [_text(level) for level in levels])


def fit(
    result: Calibration | Bootstrap,
    *,
    along: Any = None,
    by: Any = None,
    output: Any = 0,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """The data with 2σ bars, the simulator, and simulator + discrepancy, with a bootstrap's bands.

    The input `along` runs across each panel, and the panels are slices of the input `by`. Data
    near a slice are moved onto it along the fitted reality. With a `budget`, all is drawn at the
    field's own inputs, which takes no calls.
    """
    point, boot = _unpack(result, needs_inputs=True)
    field, layout, x = point.field, point.field.layout, np.asarray(point.field.x)
    index, name = _output(field.output_names, output)
    column = richest_input(layout, x) if along is None else layout.index(along)
    views, grid = slices(layout, x, column, by), grid_for(layout, x, column)
    panels, levels = _panels(ax, len(views)), layout.levels[column]
    bars = 2 * _column(np.asarray(point.noise.sd) * np.asarray(field.sigma), index)
    on_slice = np.empty_like(x)
    for view in views:
        on_slice[view.rows] = view.centre
    on_slice[:, column] = x[:, column]
    y, data_label = _column(field.y, index), "data ± 2σ"
    is_costly, is_moved = point.spent is not None, not np.array_equal(on_slice, x)
    if (is_moved or field.special.labels) and not is_costly:
        moved = _column(_point(result).predict(field.as_given(on_slice)), index)
        y, data_label = (
            moved + _column(point.noise.leftover, index),
            "data ± 2σ, moved to the slice",
        )
    parts = [("simulator", "simulator", _ORANGE, "--")]
    if point.discrepancy is not None:
        parts.append(("reality", "simulator + discrepancy", _BLUE, "-"))

    def curve(at: Any, part: str, rows: Any = slice(None)) -> tuple[np.ndarray, Any]:
        band = boot and [_column(end, index)[rows] for end in boot.band(at, part, level)]
        return _column(_point(result).predict(at, part), index)[rows], band

    for panel, view in zip(panels, views, strict=True):
        rows = np.flatnonzero(view.rows & _column(field.mask, index))[:: -(-len(x) // _MOST_POINTS)]
        style: Any = {"fmt": "o", "markersize": 3, "elinewidth": 0.6, "alpha": 0.6, "color": _GREY}
        panel.errorbar(x[rows, column], y[rows], bars[rows], label=data_label, **style)
        inputs = np.tile(view.centre, (len(grid), 1))
        inputs[:, column] = grid
        for part, label, colour, dashes in parts:
            label += f" ({100 * level:g}% band)" if boot else ""
            line: Any = {"color": colour, "linestyle": dashes, "label": label}
            if not is_costly:
                _curve(panel, grid, *curve(field.as_given(inputs), part), levels, **line)
                continue
            own = rows[np.argsort(x[rows, column])]
            values, band = curve(field.as_given(x, field.groups), part, own)
            if is_moved or levels or field.special.labels:
                _marks(panel, x[own, column], values, band, levels, color=colour, label=label)
            else:
                _curve(panel, x[own, column], values, band, (), **line)
        panel.set(xlabel=_text(layout.names[column]), ylabel=name)
        panel.set_title(_text(view.title), fontsize="medium")
    _share_height(panels)
    if ax is None and len(panels) > 1:
        entries = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*entries, loc="outside upper center", ncols=3, fontsize="small")
    else:
        panels[0].legend(fontsize="small")
    return _returned(panels)


def main_effects(
    result: Calibration | Bootstrap, *, output: Any = 0, level: float = 0.95, ax: Any = None
) -> Any:
    """The discrepancy's main effect in each input, with a bootstrap's bands."""
    point, boot = _unpack(result, needs_inputs=True)
    layout, x = point.field.layout, np.asarray(point.field.x)
    index, name = _output(point.field.output_names, output)
    panels = _panels(ax, len(layout.names))
    for column, (panel, label) in enumerate(zip(panels, layout.names, strict=True)):
        grid, levels = grid_for(layout, x, column), layout.levels[column]
        at = list(levels) or grid
        if not levels and len(settings := np.unique(x[:, column])) <= 2:
            # Two settings say nothing about the shape between them.
            at, grid, levels = settings, np.arange(len(settings)), [f"{s:g}" for s in settings]
        band = boot and [_column(end, index) for end in boot.main_effect(label, at, level)]
        _curve(
            panel,
            grid,
            _column(_point(result).main_effect(label, at), index),
            band,
            levels,
            color=_BLUE,
        )
        panel.axhline(0, color=_GREY, linewidth=0.6)
        if not levels:
            seen = np.unique(x[:, column])[:: -(-len(x) // _MOST_POINTS)]
            panel.plot(
                seen, 0 * seen + 0.02, "|", color=_GREY, transform=panel.get_xaxis_transform()
            )
        panel.set(xlabel=_text(label), ylabel=f"discrepancy in {name}")
    _share_height(panels)
    return _returned(panels)


def pairs(result: Bootstrap, *, level: float = 0.95, ax: Any = None) -> Any:
    """The replicates of each free parameter and each pair, with the estimate and the interval."""
    point, boot = _unpack(result)
    if boot is None:
        raise TypeError("result must be a Bootstrap. Call jaxcal.bootstrap(fit) first.")
    space, count = point.space, len(point.space.free)
    theta, estimate = np.asarray(record_of(boot).replicates.theta), np.asarray(point.estimate.theta)
    theta, limits = theta[np.isfinite(theta[:, 0])], theta_limits(record_of(boot), level)
    panels = np.array(_panels(ax, count**2, count, size=0.6)).reshape(count, count)
    for (row, column), panel in np.ndenumerate(panels):
        across, up = space.free[column], space.free[row]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            spread = max(np.ptp(theta[:, up]), 1e-5 * abs(estimate[up])) or 1
            panel.hist(theta[:, up], 40, theta[:, up].min() + np.array([0, spread]), color=_BLUE)
            panel.axvline(estimate[up], color=_ORANGE, linewidth=2, label="estimate")
            for end, label in zip(limits[:, up], (f"{100 * level:g}% interval", None), strict=True):
                panel.axvline(end, color=_GREY, linestyle="--", linewidth=1, label=label)
            panel.set_ylabel("replicates")
        else:
            some = theta[:_MOST_POINTS]
            panel.plot(some[:, across], some[:, up], ".", markersize=2, alpha=0.3, color=_BLUE)
            panel.plot(estimate[across], estimate[up], "+", markersize=12, mew=2, color=_ORANGE)
            panel.set_ylabel(_text(space.labels[up]))
        panel.set_xlabel(_text(space.labels[across]))
        panel.locator_params(nbins=4 if count > 1 else 8)
    panels[0, -1].legend(*panels[0, 0].get_legend_handles_labels(), fontsize="small")
    return panels[0, 0] if count == 1 else panels


def profiles(result: Calibration | Bootstrap, *, ax: Any = None) -> Any:
    """The loss across each free parameter's bounds, with the other parameters refitted.

    With a `budget` it is the loss of each call that was made, whose lower edge is that curve.
    """
    point = _unpack(result)[0]
    if (spent := point.spent) is None:
        check_unchanged(point.model, point.witness)
    space, roughness = point.space, point.estimate.roughness
    is_rough = roughness is not None and bool(roughness.is_rough)
    panels = _panels(ax, len(space.free))
    for index, (panel, j) in enumerate(zip(panels, space.free, strict=True)):
        if spent is None:
            grid, losses = map(np.asarray, loss_profile(point, np.int32(index), is_rough))
            panel.plot(grid, losses, color=_BLUE)
        else:
            losses = Misfit(point.field).loss(np.asarray(spent.calls.outputs))
            panel.plot(spent.calls.theta[:, j], losses, ".", color=_BLUE, label="calls")
        panel.plot(
            point.estimate.theta[j], point.estimate.loss, "o", color=_ORANGE, label="estimate"
        )
        panel.set(xlabel=_text(space.labels[j]), ylabel="loss")
        if space.scales[j] == "log":
            panel.set_xscale("log")
        if np.max(losses[np.isfinite(losses)], initial=0) > 30 * float(point.estimate.loss) > 0:
            panel.set_yscale("log")
    panels[0].legend(fontsize="small")
    return _returned(panels)


def residuals(result: Calibration | Bootstrap, *, output: Any = 0, ax: Any = None) -> Any:
    """What the fit leaves, in noise standard deviations, against the fit and each input.

    A last panel, which is not returned, shows its correlation along `time`, or in whichever order
    that is strongest. With `ax`, that needs one more axes.
    """
    point = _unpack(result)[0]
    field, layout = point.field, point.field.layout
    index, name = _output(field.output_names, output)
    rows = np.flatnonzero(_column(field.mask, index))
    some = rows[:: -(-len(rows) // _MOST_POINTS)]
    leftover = _column(point.noise.leftover, index)
    level = float(point.noise.sd[index]) or 1
    errors = leftover / (level * _column(field.sigma, index))
    across: list[tuple[str, Any, Any]] = [
        (f"fitted {name}", _column(field.y, index) - leftover, ())
    ]
    across += zip(map(_text, layout.names), np.asarray(field.x).T, layout.levels, strict=True)
    panels = _panels(ax, len(across) + (ax is None or np.size(ax) > len(across)))
    if len(panels) > len(across):
        _correlogram(panels.pop(), *strongest_correlations(field, index, rows, errors))
    for panel, (label, values, levels) in zip(panels, across, strict=True):
        _scatter_errors(panel, values[some], errors[some])
        panel.set(xlabel=label, ylabel="residual / noise sd")
        if levels:
            panel.set_xticks(range(len(levels)), [_text(level) for level in levels])
    return _returned(panels)


def _correlogram(panel: Axes, along: str, correlations: np.ndarray, limit: float) -> None:
    panel.bar(np.arange(len(correlations)) + 1, correlations, color=_BLUE)
    for height, dashes in ((0, "-"), (-limit, ":"), (limit, ":")):
        panel.axhline(height, color=_GREY, linewidth=0.8, linestyle=dashes)
    panel.set(xlabel=f"steps along {_text(along)}", ylabel="correlation of residuals", ylim=(-1, 1))


def _scatter_errors(panel: Axes, across: np.ndarray, errors: np.ndarray) -> None:
    panel.plot(across, errors, "o", markersize=3.5, alpha=0.6, color=_BLUE)
    for height, dashes in ((0, "-"), (-2, ":"), (2, ":")):
        panel.axhline(height, color=_GREY, linewidth=0.8, linestyle=dashes)


def cross_validation(emulator: Emulator, *, output: Any = 0, ax: Any = None) -> Any:
    """Each run against its leave-one-out prediction, and the standardised errors."""
    if not isinstance(emulator, Emulator):
        raise TypeError(f"emulator must come from jaxcal.emulate, not {type(emulator).__name__}.")
    index, name = _output(record_of(emulator).output_names, output)
    checked, runs = emulator.cross_validate(), observed(record_of(emulator))
    rows = np.flatnonzero(~np.isnan(runs[:, index]))
    if len(rows) > _MOST_POINTS:  # a stride could fall into step with the curves
        rows = np.random.default_rng(0).choice(rows, _MOST_POINTS, replace=False)
    runs, predictions, errors = (
        np.reshape(part, runs.shape)[rows, index]
        for part in (runs, checked.predictions, checked.standardised_errors)
    )
    left, right = _panels(ax, 2)
    left.plot(predictions, runs, "o", markersize=3.5, alpha=0.6, color=_BLUE)
    left.plot(*[[runs.min(), runs.max()]] * 2, color=_GREY, linewidth=0.8)
    left.set_title(f"RMSE {np.ravel(checked.rmse)[index]:.3g}", fontsize="medium")
    left.set(xlabel=f"leave-one-out prediction of {name}", ylabel=f"simulated {name}")
    _scatter_errors(right, predictions, errors)
    right.set(xlabel=f"leave-one-out prediction of {name}", ylabel="standardised error")
    return _returned([left, right])


def curves(result: Emulator | Calibration | Bootstrap, *, output: Any = 0, ax: Any = None) -> Any:
    """The curves of an emulator's runs, with the field data if `result` is its calibration."""
    point = None if isinstance(result, Emulator) else _unpack(result)[0]
    model = point and point.uncertainty
    source = record_of(result) if point is None else model and model.source
    if source is None or (given := source.curves) is None:
        raise ValueError("result has no emulator of curves. Make one with emulate(..., along=).")
    index, name = _output(point.field.output_names if point else source.output_names, output)
    y, at, run = (np.asarray(part) for part in (given.y, given.at, given.run))
    y, (panel,) = y[:, model.columns[index] if model else index], _panels(ax, 1)
    for count, number in enumerate(np.unique(run)[:: -(-(run.max() + 1) // _MOST_CURVES)]):
        rows = np.flatnonzero(run == number)
        rows, label = rows[np.argsort(at[rows])], None if count else "simulator runs"
        panel.plot(at[rows], y[rows], color=_BLUE, alpha=0.3, linewidth=0.7, label=label)
    if point and model:
        rows = np.flatnonzero(_column(point.field.mask, index))
        data = np.asarray(model.at)[rows], _column(point.field.y, index)[rows]
        panel.plot(*data, "o", markersize=4, color=_ORANGE, label="data")
    panel.set(xlabel=_text(given.layout.names[given.column]), ylabel=name)
    panel.legend(fontsize="small")
    return panel


def sensitivity(result: Sensitivity, *, ax: Any = None) -> Any:
    """Each free parameter's first-order and total index, with two Monte Carlo standard errors."""
    if not isinstance(result, Sensitivity):
        raise TypeError(f"result must come from jaxcal.sensitivity, not {type(result).__name__}.")
    indices, (panel,) = record_of(result), _panels(ax, 1)
    order = indices.space.free[np.argsort(indices.total[0, indices.space.free])]
    for shift, (values, errors), colour, label in (
        (0.2, indices.total[:, order], _BLUE, "total"),
        (-0.2, indices.first[:, order], _ORANGE, "by itself"),
    ):
        places = np.arange(len(order)) + shift
        panel.barh(places, values, 0.4, xerr=2 * errors, color=colour, ecolor=_GREY, label=label)
    panel.set_yticks(range(len(order)), [_text(indices.space.labels[j]) for j in order])
    panel.set(xlabel="share of the outputs' variance", xlim=(0, None))
    panel.legend(fontsize="small", loc="lower right")
    return panel
