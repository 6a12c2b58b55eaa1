"""Panels, colours and the marks that several figures share."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.layout_engine import ConstrainedLayoutEngine

Panels: TypeAlias = Axes | Sequence[Axes] | np.ndarray

BLUE, ORANGE, GREY = "#0072b2", "#d55e00", "#444444"
MOST_POINTS = 3000


def plain_text(name: Any) -> str:
    """A user's name as plain text, never as a formula."""
    return str(name).replace("$", r"\$")


def make_panels(ax: Any, count: int, columns: int | None = None, size: float = 1.0) -> list[Axes]:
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


def strips_under(panels: list[Axes]) -> list[Axes]:
    """Make the figure taller, and give each panel a low one beneath with the same x axis."""
    figure: Any = panels[0].figure
    figure.set_figheight(1.35 * figure.get_figheight())
    places: Any = [panel.get_subplotspec() for panel in panels]
    rows, columns = places[0].get_gridspec().get_geometry()
    grid, strips = figure.add_gridspec(2 * rows, columns, height_ratios=[5, 2] * rows), []
    for panel, place in zip(panels, places, strict=True):
        row, column = divmod(place.num1, columns)
        panel.set_subplotspec(grid[2 * row, column])
        strips.append(figure.add_subplot(grid[2 * row + 1, column], sharex=panel))
        panel.tick_params(labelbottom=False)
        panel.set_xlabel("")
    return strips


def one_or_all(panels: list[Axes]) -> Any:
    return panels[0] if len(panels) == 1 else np.array(panels)


def share_height(panels: list[Axes]) -> None:
    limits = np.array([panel.get_ylim() for panel in panels])
    for panel in panels:
        panel.set_ylim(limits[:, 0].min(), limits[:, 1].max())


def scatter_errors(panel: Axes, across: np.ndarray, errors: np.ndarray) -> None:
    panel.plot(across, errors, "o", markersize=3.5, alpha=0.6, color=BLUE)
    for height, dashes in ((0, "-"), (-2, ":"), (2, ":")):
        panel.axhline(height, color=GREY, linewidth=0.8, linestyle=dashes)
