"""What a fit leaves."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._api.bootstrap import Bootstrap
from .._api.calibration import Calibration
from .._findings.orders import strongest_correlations
from ._arguments import column_of, pick_output, unpack
from ._canvas import (
    BLUE,
    GREY,
    MOST_POINTS,
    Panels,
    make_panels,
    one_or_all,
    plain_text,
    scatter_errors,
)
from ._fonts import with_fonts


@with_fonts
def residuals(
    result: Calibration | Bootstrap, *, output: str | int = 0, ax: Panels | None = None
) -> Any:
    """What the fit leaves, in noise standard deviations, against the fit and each input.

    A last panel, which is not returned, shows its correlation along `time`, or in whichever order
    that is strongest. With `ax`, that needs one more axes.

    Example:
        >>> jaxcal.plot.residuals(fit)[0].get_ylabel()
        'residual / noise sd'
    """
    point = unpack(result)[0]
    field, layout = point.field, point.field.layout
    index, name = pick_output(field.output_names, output)
    rows = np.flatnonzero(column_of(field.mask, index))
    some = rows[:: -(-len(rows) // MOST_POINTS)]
    leftover = column_of(point.noise.leftover + (field.observed - field.y), index)
    level = float(point.noise_sd[index]) or 1
    errors = leftover / (level * column_of(field.sigma, index))
    across: list[tuple[str, Any, Any]] = [
        (f"fitted {name}", column_of(field.observed, index) - leftover, ())
    ]
    across += zip(map(plain_text, layout.names), np.asarray(field.x).T, layout.levels, strict=True)
    panels = make_panels(ax, len(across) + (ax is None or np.asarray(ax).size > len(across)))
    if len(panels) > len(across):
        _correlogram(panels.pop(), *strongest_correlations(field, index, rows, errors))
    for panel, (label, values, levels) in zip(panels, across, strict=True):
        scatter_errors(panel, values[some], errors[some])
        panel.set(xlabel=label, ylabel="residual / noise sd")
        if levels:
            panel.set_xticks(range(len(levels)), [plain_text(level) for level in levels])
    return one_or_all(panels)


def _correlogram(panel: Axes, along: str, correlations: np.ndarray, limit: float) -> None:
    panel.bar(np.arange(len(correlations)) + 1, correlations, color=BLUE)
    for height, dashes in ((0, "-"), (-limit, ":"), (limit, ":")):
        panel.axhline(height, color=GREY, linewidth=0.8, linestyle=dashes)
    panel.set(
        xlabel=f"steps along {plain_text(along)}", ylabel="correlation of residuals", ylim=(-1, 1)
    )
