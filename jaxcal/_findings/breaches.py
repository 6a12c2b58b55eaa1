"""Tests of what the bootstrap assumes of the noise. Each p-value allows for its several tries."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .screen import Screen, orthonormal

_CORRELATIONS = (0.3, 0.55, 0.8)
_MOST_OUTLIERS = 20


class Evidence(NamedTuple):
    p_value: float
    along: str
    size: float


NOTHING = Evidence(1.0, "", 0.0)


def _strongest(found: list[Evidence]) -> Evidence:
    best = min(found, default=NOTHING)
    return best._replace(p_value=best.p_value * max(len(found), 1))


def studentised(screen: Screen, root: Float[np.ndarray, "n k"]) -> Float[np.ndarray, " n"]:
    residual = screen.columns[:, -1]
    return (residual - root @ (residual @ root)) / np.sqrt((1 - (root**2).sum(axis=1)).clip(1e-6))


def correlation(screen: Screen, orders: dict[str, Int[np.ndarray, " n"]]) -> Evidence:
    """The likelihood ratio for noise that is autoregressive in one of these orders.

    The smoothing is chosen again each time, since under independence it absorbs the correlation.
    """
    plain, found = screen.columns.T @ screen.columns, []
    independent = screen.deviance(plain)[0]
    for name, order in orders.items():
        columns = screen.columns[order]
        lagged, ends = columns[1:].T @ columns[:-1], columns[[0, -1]].T @ columns[[0, -1]]
        grams = (plain - r * (lagged + lagged.T) + r**2 * (plain - ends) for r in _CORRELATIONS)
        scores = [screen.deviance(gram)[0] for gram in grams] - np.log1p(-np.square(_CORRELATIONS))
        ratio = max(independent - scores.min(), 0)
        found.append(Evidence(special.ndtr(-(ratio**0.5)), name, _CORRELATIONS[scores.argmin()]))
    return _strongest(found)


def _ranks(values: np.ndarray) -> np.ndarray:
    """Inside (0, 1), and equal where the values are."""
    _, inverse, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[inverse] / len(values)


def spread(
    errors: Float[np.ndarray, " n"], directions: dict[str, tuple[np.ndarray, bool]]
) -> tuple[Evidence, Float[np.ndarray, " n"]]:
    """Whether the errors' sizes follow a direction (its values, and whether it is a factor).

    Ranks keep an outlier or a long tail from deciding. Also returns a rough level for each row.
    """
    sizes, found, levels = np.abs(errors), [], {}
    scores = np.sqrt(2) * special.erfinv(_ranks(sizes))
    scores -= scores.mean()
    logs = np.log(sizes + 0.01 * np.median(sizes) + 1e-300)
    for name, (values, is_factor) in directions.items():
        distinct = np.unique(values)
        if len(distinct) < 2 or (is_factor and len(distinct) > min(len(values) / 3, 100)):
            continue
        terms = values[:, None] == distinct if is_factor else np.vander(_ranks(values), 3)
        basis = orthonormal(terms.astype(float))
        used, left = basis.shape[1] - 1, len(values) - basis.shape[1]
        share = min(np.sum((scores @ basis) ** 2) / (scores @ scores + 1e-300), 1 - 1e-12)
        levels[name] = np.exp(basis @ (logs @ basis) - logs.mean())
        low, high = np.quantile(levels[name], [0.05, 0.95])
        p_value = special.fdtrc(used, left, share / used / ((1 - share) / left))
        found.append(Evidence(p_value, name, high / low))
    best = _strongest(found)
    return best, levels.get(best.along, np.ones(len(errors)))


def outliers(
    screen: Screen, root: Float[np.ndarray, "n k"], level: float, least: float
) -> dict[int, tuple[float, float]]:
    """Rows far from what the others predict, with how far: in standard deviations and in y's units.

    The worst row is deleted again and again, so that several cannot hide one another.
    """
    residual, count = screen.columns[:, -1], len(screen.rows)
    left, kept = residual - root @ (residual @ root), 1 - (root**2).sum(axis=1)
    squares, deleted, updates = left @ residual, [], np.zeros((count, 0))
    last, variance = 0, np.nan
    for step in range(1, min(count // 8 + 1, screen.freedom - 3, _MOST_OUTLIERS) + 1):
        gains = np.where(kept > 1e-3, left**2 / kept.clip(1e-3), 0)
        row, freedom = int(gains.argmax()), screen.freedom - step
        if not 0 < gains[row] < squares:
            break
        squares -= gains[row]
        deleted.append(row)
        limit = max(-special.stdtrit(freedom, level / (2 * count * 4 ** (step - 1))), least)
        if gains[row] * freedom > limit**2 * squares:
            last, variance = step, squares / freedom
        column = (np.arange(count) == row) - root @ root[row] - updates @ updates[row]
        column /= np.sqrt(kept[row])
        left, kept = left - column * left[row] / np.sqrt(kept[row]), kept - column**2
        updates = np.column_stack([updates, column])
    if not (rows := deleted[:last]):
        return {}
    left = (residual - root @ (residual @ root))[rows]
    misses = np.linalg.solve(np.eye(last) - root[rows] @ root[rows].T, left)
    return {
        int(screen.rows[row]): (abs(miss) / variance**0.5, miss * screen.scale[row])
        for row, miss in zip(rows, misses, strict=True)
    }


def clustering(
    residual: Float[np.ndarray, " n"],
    shared: Float[np.ndarray, "n k"],
    fitted: Float[np.ndarray, " n"],
    factors: dict[str, np.ndarray],
) -> Evidence:
    """An F test for an offset and a size for each level, beyond the `shared` columns."""
    basis = orthonormal(shared)
    residual, found = residual - basis @ (residual @ basis), []
    for name, codes in factors.items():
        _, codes, counts = np.unique(codes, return_inverse=True, return_counts=True)
        centred = fitted - (np.bincount(codes, fitted) / counts)[codes]
        lengths = np.bincount(codes, centred**2)
        sloped = (counts > 3) & (lengths > 1e-12 * fitted @ fitted)
        explained = np.sum(np.bincount(codes, residual) ** 2 / counts)
        explained += np.sum(np.bincount(codes, residual * centred)[sloped] ** 2 / lengths[sloped])
        used, total = len(counts) - 1 + sloped.sum(), residual @ residual
        if (left := len(codes) - basis.shape[1] - used) > 2 and total > explained:
            ratio = explained / used / ((total - explained) / left)
            share = (ratio - 1) / (ratio - 1 + len(codes) / used)
            found.append(Evidence(special.fdtrc(used, left, ratio), name, share))
    return _strongest(found)
