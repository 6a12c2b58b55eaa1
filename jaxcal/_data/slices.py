"""Cut field data with several inputs into a few one-dimensional views."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .inputs import Layout

_MOST_SLICES, _BINS, _GRID = 6, 3, 60


class Slice(NamedTuple):
    title: str
    rows: Bool[np.ndarray, " n"]
    centre: Float[np.ndarray, " p"]  # where the other inputs are held


def grid_for(layout: Layout, x: Float[np.ndarray, "n p"], column: int) -> Float[np.ndarray, " g"]:
    if layout.levels[column]:
        return np.arange(len(layout.levels[column]), dtype=float)
    return np.linspace(x[:, column].min(), x[:, column].max(), _GRID)


def richest_input(layout: Layout, x: Float[np.ndarray, "n p"]) -> int:
    """The numeric input with the most distinct values."""
    counts = [(not levels, len(np.unique(x[:, j]))) for j, levels in enumerate(layout.levels)]
    return counts.index(max(counts))


def slices(layout: Layout, x: Float[np.ndarray, "n p"], along: int, by: Any) -> list[Slice]:
    """Split by `by`. By default, by all other inputs if they have few settings, or else by one."""
    others = [j for j in range(x.shape[1]) if j != along]
    if not others:
        return [Slice("", np.ones(len(x), bool), x[0])]
    split = others if by is None else [layout.index(by)]
    if along in split:
        raise ValueError("by and along name the same input. Choose another for by.")
    if len(np.unique(x[:, split], axis=0)) > _MOST_SLICES:
        split = split[:1]
    keys = x[:, split]
    if len(np.unique(keys, axis=0)) > _MOST_SLICES and not layout.levels[split[0]]:
        keys = np.digitize(keys, np.quantile(keys, np.arange(1, _BINS) / _BINS))
    result = []
    for key in np.unique(keys, axis=0):
        rows = (keys == key).all(axis=1)
        centre = np.quantile(x[rows], 0.5, axis=0, method="lower")
        settings = [
            f"{layout.names[j]} = "
            + (str(layout.levels[j][int(centre[j])]) if layout.levels[j] else f"{centre[j]:.4g}")
            for j in (others if len(others) <= 3 else split)
        ]
        result.append(Slice(", ".join(settings), rows, centre))
    return result
