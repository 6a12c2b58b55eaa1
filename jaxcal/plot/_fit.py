"""What was fitted, over the inputs."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from .._api.bootstrap import Bootstrap
from .._api.calibration import Calibration
from .._data.slices import grid_for
from .._fitting.fit import Fit
from ._arguments import calibration_of, column_of, pick_output, unpack
from ._canvas import (
    BLUE,
    GREY,
    MOST_POINTS,
    ORANGE,
    Panels,
    make_panels,
    one_or_all,
    plain_text,
    share_height,
    strips_under,
)
from ._fonts import with_fonts
from ._views import View, on_slices, views_of

_MOST_OUTPUTS = 12
_THIN = 0.025  # of a panel's height: such a band hardly shows beside its own line
_STYLES = {
    "simulator": ("simulator", ORANGE, "--"),
    "reality": ("simulator + discrepancy", BLUE, "-"),
}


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


class _Trace(NamedTuple):
    part: str
    at: np.ndarray
    values: np.ndarray
    band: list[np.ndarray] | None


class _Content(NamedTuple):
    """What one panel shows. The last trace is the whole fit."""

    view: View
    rows: np.ndarray
    y: np.ndarray
    is_moved: bool
    traces: list[_Trace]

    @property
    def has_thin_band(self) -> bool:
        band = self.traces[-1].band
        if band is None or not np.isfinite(widths := band[1] - band[0]).any():
            return False
        heights = np.concatenate([self.y, *(trace.values for trace in self.traces)])
        return bool(0 < np.nanmedian(widths) < _THIN * (np.nanmax(heights) - np.nanmin(heights)))


def _contents(
    result: Calibration | Bootstrap, outputs: list[int], along: Any, by: Any, level: float
) -> list[_Content]:
    point, boot = unpack(result)
    field, x, is_costly = point.field, np.asarray(point.field.x), point.call_log is not None
    parts = ["simulator"] if point.discrepancy is None else ["simulator", "reality"]
    known = {}  # outputs that were measured together share their predictions

    def predicted(inputs: np.ndarray, part: str, with_band: bool) -> list[Any]:
        key = inputs.tobytes(), part, with_band
        if key not in known:
            at = field.as_given(inputs, field.groups if is_costly else 0)
            band = boot.band(at, part, level) if boot and with_band else ()
            known[key] = [calibration_of(result).predict(at, part), *band]
        return known[key]

    def trace(view: View, rows: np.ndarray, part: str) -> _Trace:
        inputs, some = (x, rows) if is_costly else (view.line, slice(None))
        values, *band = (column_of(v, view.output)[some] for v in predicted(inputs, part, True))
        return _Trace(part, inputs[some, view.column], values, band or None)

    contents = []
    for output in outputs:
        views, y = views_of(field, output, along, by), column_of(field.observed, output)
        moved = on_slices(field, views)
        is_moved = not np.array_equal(moved, x) or bool(field.special.labels)
        if is_moved and not is_costly:
            y = column_of(predicted(moved, "reality", False)[0], output)
            y = y + column_of(point.noise.leftover, output)
        for view in views:
            rows = view.rows[:: -(-len(x) // MOST_POINTS)]
            rows = rows[np.argsort(x[rows, view.column])]
            traces = [trace(view, rows, part) for part in parts]
            contents.append(_Content(view, rows, y[rows], is_moved, traces))
    return contents


def _less_the_fit(point: Fit, content: _Content) -> _Content:
    whole, leftover = content.traces[-1], column_of(point.noise.leftover, content.view.output)
    band = whole.band and [end - whole.values for end in whole.band]
    flat = whole._replace(values=0 * whole.values, band=band)
    return content._replace(y=leftover[content.rows], traces=[flat])


def _draw(panel: Axes, point: Fit, content: _Content, level: float) -> None:
    field, view, is_costly = point.field, content.view, point.call_log is not None
    levels, at = field.layout.levels[view.column], np.asarray(field.x)[content.rows, view.column]
    bars = 2 * column_of(np.asarray(point.noise_sd) * np.asarray(field.sigma), view.output)
    label = "data ± 2σ, moved to the slice" if content.is_moved and not is_costly else "data ± 2σ"
    style: Any = {"fmt": "o", "markersize": 3, "elinewidth": 0.6, "alpha": 0.6, "color": GREY}
    panel.errorbar(at, content.y, bars[content.rows], label=label, **style)
    for trace in content.traces:
        label, colour, dashes = _STYLES[trace.part]
        label += f" ({100 * level:g}% band)" if trace.band else ""
        curve = trace.at, trace.values, trace.band
        if is_costly and (content.is_moved or levels):
            _marks(panel, *curve, levels, color=colour, label=label)
        else:
            _curve(panel, *curve, levels, color=colour, linestyle=dashes, label=label)
    panel.set_xlabel(plain_text(field.layout.names[view.column]))


def _outputs(names: tuple[Any, ...], output: Any) -> list[int]:
    if output is not None:
        return [pick_output(names, output)[0]]
    return (
        np.linspace(0, len(names) - 1, min(len(names), _MOST_OUTPUTS)).round().astype(int).tolist()
    )


@with_fonts
def fit(
    result: Calibration | Bootstrap,
    *,
    along: str | int | None = None,
    by: str | int | None = None,
    output: str | int | None = None,
    level: float = 0.95,
    ax: Panels | None = None,
) -> Any:
    """The data with 2σ bars, the simulator, and simulator + discrepancy, with a bootstrap's bands.

    Each output has a panel for each slice in which it was measured. Data near a slice are moved
    onto it along the fitted reality. Where a band is too thin to see, a strip under the panel,
    which is not returned, shows it and the data less the fit. With a `budget`, all is drawn at the
    field's own inputs, which takes no calls.

    Args:
        result: a calibration or a bootstrap.
        along: the input that runs across each panel. By default, the one with the most values.
        by: the input whose slices the panels are.
        output: one output's name or position. By default all are drawn, or 12 evenly spaced.
        level: of the bands.
        ax: axes to draw on, without strips. If too few for all outputs, they get the first.

    Example:
        >>> jaxcal.plot.fit(boot).get_ylabel()
        'y'
    """
    point = unpack(result, needs_inputs=True)[0]
    field, outputs = point.field, _outputs(point.field.output_names, output)
    if ax is not None and np.asarray(ax).size < sum(
        len(views_of(field, k, along, by)) for k in outputs
    ):
        outputs = outputs[:1]
    contents = _contents(result, outputs, along, by, level)
    # Outputs with the same slices get a row each.
    counts = {sum(content.view.output == k for content in contents) for k in outputs}
    columns = max(counts) if len(outputs) > 1 and counts in ({2}, {3}, {4}) else None
    panels = make_panels(ax, len(contents), columns)
    for panel, content in zip(panels, contents, strict=True):
        _draw(panel, point, content, level)
        panel.set_ylabel(plain_text(field.output_names[content.view.output]))
        panel.set_title(plain_text(content.view.title), fontsize="medium")
    for k in outputs:
        share_height([p for p, c in zip(panels, contents, strict=True) if c.view.output == k])
    if ax is None and any(content.has_thin_band for content in contents):
        for strip, content in zip(strips_under(panels), contents, strict=True):
            _draw(strip, point, _less_the_fit(point, content), level)
            strip.set_ylabel("less the fit")
    if ax is None and len(panels) > 1:
        entries = panels[0].get_legend_handles_labels()
        panels[0].figure.legend(*entries, loc="outside upper center", ncols=3, fontsize="small")
    else:
        panels[0].legend(fontsize="small")
    return one_or_all(panels)


@with_fonts
def main_effects(
    result: Calibration | Bootstrap,
    *,
    output: str | int = 0,
    level: float = 0.95,
    ax: Panels | None = None,
) -> Any:
    """The discrepancy's main effect in each input, with a bootstrap's bands.

    Example:
        >>> axes = jaxcal.plot.main_effects(boot)
    """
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
