"""What was fitted, over the inputs."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._api.bootstrap import Bootstrap
from .._api.calibration import Calibration
from .._data.slices import grid_for, richest_input, slices
from ._arguments import calibration_of, column_of, pick_output, unpack
from ._canvas import (
    BLUE,
    GREY,
    MOST_POINTS,
    ORANGE,
    make_panels,
    one_or_all,
    plain_text,
    share_height,
)


def _curve(
    panel: Axes, grid: np.ndarray, values: np.ndarray, band: Any, levels: Any, **style: Any
) -> None:
    if levels:
        panel.plot(grid, values, "_", markersize=18, color=style["color"], label=style.get("label"))
        panel.set_xticks(grid, [plain_text(level) for level in levels])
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
        panel.set_xticks(range(len(levels)), [plain_text(level) for level in levels])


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
    point, boot = unpack(result, needs_inputs=True)
    field, layout, x = point.field, point.field.layout, np.asarray(point.field.x)
    index, name = pick_output(field.output_names, output)
    column = richest_input(layout, x) if along is None else layout.index(along)
    views, grid = slices(layout, x, column, by), grid_for(layout, x, column)
    panels, levels = make_panels(ax, len(views)), layout.levels[column]
    bars = 2 * column_of(np.asarray(point.noise.sd) * np.asarray(field.sigma), index)
    on_slice = np.empty_like(x)
    for view in views:
        on_slice[view.rows] = view.centre
    on_slice[:, column] = x[:, column]
    y, data_label = column_of(field.y, index), "data ± 2σ"
    is_costly, is_moved = point.spent is not None, not np.array_equal(on_slice, x)
    if (is_moved or field.special.labels) and not is_costly:
        moved = column_of(calibration_of(result).predict(field.as_given(on_slice)), index)
        y, data_label = (
            moved + column_of(point.noise.leftover, index),
            "data ± 2σ, moved to the slice",
        )
    parts = [("simulator", "simulator", ORANGE, "--")]
    if point.discrepancy is not None:
        parts.append(("reality", "simulator + discrepancy", BLUE, "-"))

    def curve(at: Any, part: str, rows: Any = slice(None)) -> tuple[np.ndarray, Any]:
        band = boot and [column_of(end, index)[rows] for end in boot.band(at, part, level)]
        return column_of(calibration_of(result).predict(at, part), index)[rows], band

    for panel, view in zip(panels, views, strict=True):
        rows = np.flatnonzero(view.rows & column_of(field.mask, index))[
            :: -(-len(x) // MOST_POINTS)
        ]
        style: Any = {"fmt": "o", "markersize": 3, "elinewidth": 0.6, "alpha": 0.6, "color": GREY}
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
        panel.set(xlabel=plain_text(layout.names[column]), ylabel=name)
        panel.set_title(plain_text(view.title), fontsize="medium")
    share_height(panels)
    if ax is None and len(panels) > 1:
        entries = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*entries, loc="outside upper center", ncols=3, fontsize="small")
    else:
        panels[0].legend(fontsize="small")
    return one_or_all(panels)


def main_effects(
    result: Calibration | Bootstrap, *, output: Any = 0, level: float = 0.95, ax: Any = None
) -> Any:
    """The discrepancy's main effect in each input, with a bootstrap's bands."""
    point, boot = unpack(result, needs_inputs=True)
    layout, x = point.field.layout, np.asarray(point.field.x)
    index, name = pick_output(point.field.output_names, output)
    panels = make_panels(ax, len(layout.names))
    for column, (panel, label) in enumerate(zip(panels, layout.names, strict=True)):
        grid, levels = grid_for(layout, x, column), layout.levels[column]
        at = list(levels) or grid
        if not levels and len(settings := np.unique(x[:, column])) <= 2:
            # Two settings say nothing about the shape between them.
            at, grid, levels = settings, np.arange(len(settings)), [f"{s:g}" for s in settings]
        band = boot and [column_of(end, index) for end in boot.main_effect(label, at, level)]
        _curve(
            panel,
            grid,
            column_of(calibration_of(result).main_effect(label, at), index),
            band,
            levels,
            color=BLUE,
        )
        panel.axhline(0, color=GREY, linewidth=0.6)
        if not levels:
            seen = np.unique(x[:, column])[:: -(-len(x) // MOST_POINTS)]
            panel.plot(
                seen, 0 * seen + 0.02, "|", color=GREY, transform=panel.get_xaxis_transform()
            )
        panel.set(xlabel=plain_text(label), ylabel=f"discrepancy in {name}")
    share_height(panels)
    return one_or_all(panels)
