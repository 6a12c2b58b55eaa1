"""Curves between their points: a local cubic, and runs put on one grid."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._runtime.arrays import Values, namespace

_MOST_POINTS, _MOST_FEATURES, _FEWEST_DONORS = 4000, 40, 5


class Stencils(NamedTuple):
    """For each new position, the points of a grid that it is made from."""

    index: Int[Values, "n 4"]
    weights: Float[Values, "n 4"]

    def __call__(self, values: Float[Values, "*batch G q"]) -> Float[Values, "*batch n q"]:
        values = namespace(self, values).asarray(values)
        return (values[..., self.index, :] * self.weights[..., None]).sum(axis=-2)


def stencils(grid: Float[Values, " G"], at: Float[Values, " n"]) -> Stencils:
    """The cubic through the four nearest points, and a straight line beyond the ends."""
    xp, size = namespace(grid, at), min(len(grid), 4)
    grid, slots = xp.asarray(grid), np.arange(size)
    first = xp.clip(xp.searchsorted(grid, at) - 2, 0, len(grid) - size)
    nodes = grid[index := first[:, None] + slots]
    own = np.eye(size, dtype=bool)
    inside = xp.where(at < grid[0], grid[0], xp.where(at > grid[-1], grid[-1], at))
    apart = xp.where(own, 1, nodes[:, :, None] - nodes[:, None])
    weights = xp.where(own, 1, (inside[:, None] - nodes)[:, None] / apart).prod(axis=-1)
    low = xp.where(at < grid[0], 0, size - 2)[:, None]
    step = xp.where(at < grid[0], grid[1] - grid[0], grid[-1] - grid[-2])
    beyond = ((at - inside) / step)[:, None]
    return Stencils(index, weights + beyond * (slots == low + 1) - beyond * (slots == low))


def common_grid(at: Float[np.ndarray, " N"], longest: int) -> Float[np.ndarray, " G"]:
    """Every position if the runs mostly share them, or else as many where they are dense."""
    distinct = np.unique(at)
    if len(distinct) > 2 * longest:
        distinct = np.unique(np.quantile(at, np.linspace(0, 1, min(2 * longest, _MOST_POINTS))))
    fuzz = 100 * np.finfo(at.dtype).eps * np.abs(distinct).max()
    return distinct[np.diff(distinct, prepend=-np.inf) > fuzz].astype(at.dtype)


def on_grid(
    grid: Float[np.ndarray, " G"], at: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " G"]:
    """One run's curve, with NaN beyond its ends and in its gaps. Repeats are averaged."""
    at, place, counts = np.unique(at[~np.isnan(y)], return_inverse=True, return_counts=True)
    y = np.bincount(place, y[~np.isnan(y)]) / counts
    if len(at) < 2:
        return np.where(np.isin(grid, at), y.sum(), np.nan)
    steps = np.diff(at)
    beside = np.pad(steps, 1, mode="reflect")
    is_gap = steps > 3.5 * np.maximum(beside[:-2], beside[2:])
    within = np.clip(np.searchsorted(at, grid) - 1, 0, len(steps) - 1)
    distance = np.minimum(np.abs(grid - at[within]), np.abs(grid - at[within + 1]))
    covered = (at[0] <= grid) & (grid <= at[-1]) & ~is_gap[within]
    return np.where(
        covered | (distance < 1e-3 * steps.min()), stencils(at, grid)(y[:, None])[:, 0], np.nan
    )


def enough_runs(curves: Float[np.ndarray, "m G q"]) -> Bool[np.ndarray, " G"]:
    """Where enough runs have a value to fill in the others'."""
    return np.all(np.sum(~np.isnan(curves), axis=0) >= min(_FEWEST_DONORS, len(curves) // 2 + 1), 1)


def _regress(known: np.ndarray, wanted: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Ridge regression over runs, with the penalty that predicts a left-out run best."""
    centre, level = known.mean(axis=0), wanted.mean(axis=0)
    vectors, singular, rotation = np.linalg.svd(known - centre, full_matrices=False)
    scores = vectors.T @ (wanted - level)
    some = slice(None, None, -(-wanted.shape[1] // _MOST_FEATURES))

    def error(penalty: float) -> float:
        kept = singular**2 / (singular**2 + penalty)
        left = (wanted - level)[:, some] - vectors * kept @ scores[:, some]
        unfitted = np.maximum(1 - 1 / len(known) - vectors**2 @ kept, 1e-12)
        return np.sum((left / unfitted[:, None]) ** 2)

    penalty = min(np.logspace(-12, 2, 15) * singular[0] ** 2 + 1e-300, key=error)
    return level + (own - centre) @ rotation.T * (singular / (singular**2 + penalty)) @ scores


def _pieces(missing: np.ndarray, seen: Bool[np.ndarray, "m G"]) -> list[np.ndarray]:
    """Split missing points until nearly all the runs that have one of a piece have them all."""
    donors = seen[:, missing]
    if donors.all(axis=1).sum() >= 0.8 * donors.sum(axis=0).max():
        return [missing]
    return [piece for half in np.array_split(missing, 2) for piece in _pieces(half, seen)]


def filled(curves: Float[np.ndarray, "m G"]) -> Float[np.ndarray, "m G"]:
    """Continue each run as those that resemble it, where it has values, continue."""
    seen, curves = ~np.isnan(curves), curves.astype(float)
    mean, places = np.nanmean(curves, axis=0), np.arange(curves.shape[1])
    partial = [run for run in np.argsort(-seen.sum(axis=1), kind="stable") if not seen[run].all()]
    for run in partial:
        own = seen[run]
        curves[run] = mean + (
            np.interp(places, places[own], (curves[run] - mean)[own]) if own.any() else 0
        )
    for run in [run for run in partial if seen[run].any()] * 2:
        have = places[seen[run]]
        have = have[np.unique(np.linspace(0, len(have) - 1, _MOST_FEATURES).astype(int))]
        for piece in _pieces(places[~seen[run]], seen):
            donors = np.flatnonzero(seen[:, piece].all(axis=1))
            blocks = curves[np.ix_(donors, have)], curves[np.ix_(donors, piece)]
            curves[run, piece] = _regress(*blocks, curves[run, have])
    return curves
