"""The orders of the rows in which noise might be a series."""

import numpy as np

from .._data.field import Field

_MOST_LAGS = 15


def orders(field: Field, output: int, rows: np.ndarray) -> dict[str, np.ndarray]:
    """The distinct orders of these rows: by each numeric input, and as given."""
    x, layout, found = np.asarray(field.x)[rows], field.layout, {}
    candidates = {
        repr(name): np.argsort(x[:, j], kind="stable")
        for j, name in enumerate(layout.names)
        if not layout.levels[j] and len(np.unique(x[:, j])) > 2
    }
    steps = np.diff(np.asarray(field.y)[rows, output])
    if (
        steps.min(initial=0) < 0 < steps.max(initial=0)
    ):  # sorting by y makes any noise look correlated
        candidates["the order of the rows"] = np.arange(len(rows))
    for name, order in candidates.items():
        if not any((order == o).all() or (order == o[::-1]).all() for o in found.values()):
            found[name] = order
    return found


def strongest_correlations(
    field: Field, output: int, rows: np.ndarray, errors: np.ndarray
) -> tuple[str, np.ndarray, float]:
    """An order's name, the errors' correlations along it, and the size that chance explains."""
    candidates = {name: rows[order] for name, order in orders(field, output, rows).items()}
    if (dependence := field.dependence) is not None and dependence.has_time:
        order = np.asarray(dependence.order)
        candidates = {"time": order[np.isin(order, rows)]}
    lags, found = range(1, min(max(len(rows) // 4, 1), _MOST_LAGS) + 1), {}
    for name, order in (candidates or {"the order of the rows": rows}).items():
        series = errors[order] - errors[order].mean()
        found[name] = np.array([series[k:] @ series[:-k] for k in lags]) / (series @ series or 1)
    name = max(found, key=lambda name: found[name][0])
    return name, found[name], 2 / len(rows) ** 0.5
