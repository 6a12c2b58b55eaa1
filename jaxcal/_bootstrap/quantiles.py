"""From replicates to intervals and bands."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._runtime.arrays import Values, is_traced, namespace

_MOST_VALUES = 4 * 10**7  # held at once; each further pass evaluates the simulator again


class Interval(NamedTuple):
    """Lower and upper limits, each shaped like the quantity.

    Example:
        >>> interval = boot.interval()
        >>> bool(interval.lower["rate"] < fit.theta["rate"] < interval.upper["rate"])
        True
    """

    lower: Any
    upper: Any


def percentiles(values: Float[Values, "B *shape"], level: float) -> Float[Values, "3 *shape"]:
    """The lower limit, median and upper limit, leaving out replicates that are NaN."""
    shares = np.array([(1 - level) / 2, 0.5, (1 + level) / 2])
    if is_traced(values):
        return namespace(values).nanquantile(values, shares.astype(values.dtype), axis=0)
    # NumPy selects where XLA would sort, and a few columns at a time bound the copies.
    columns = values.reshape(len(values), -1).T
    result = np.full((3, len(columns)), np.nan, values.dtype)
    group = max(2**23 // len(values), 1)
    for first in range(0, len(columns), group):
        some = np.array(columns[first : first + group], order="C")
        if np.isfinite(some).all():
            result[:, first : first + group] = np.quantile(some, shares, 1, overwrite_input=True)
            continue
        for offset, column in enumerate(some):
            if np.isfinite(column).any():
                result[:, first + offset] = np.quantile(column[np.isfinite(column)], shares)
    return result.reshape(3, *values.shape[1:])


def band_limits(
    evaluate: Callable[[int, int], Float[Values, "B rows q"]],
    shape: tuple[int, int, int],
    level: float,
    simultaneous: bool,
    excused: Callable[[Bool[Values, "rows q"]], Bool[Values, "rows q"]],
) -> tuple[Interval, Values]:
    """A band from `evaluate(first, rows)`, which is asked for a few rows of x at a time.

    Also returns which replicates were not finite somewhere. `shape` is (B, n, q).
    `excused` says which of the cells that are NaN in every replicate are meant to be.
    """
    replicates, count, outputs = shape
    copies = 3 if simultaneous else 1
    passes = -(-count // max(_MOST_VALUES // (copies * replicates * outputs), 1))
    rows = -(-count // passes)
    parts, worst, broken = [], 0.0, False
    for start in range(0, count, rows):
        first = min(start, count - rows)
        values = evaluate(first, rows)
        xp = namespace(values)
        limits = percentiles(values, level)
        parts.append(limits[:, start - first :])
        gaps = excused(xp.isnan(limits[1]))
        broken = broken | ~(xp.isfinite(values) | gaps).all(axis=(1, 2))
        if simultaneous:
            if is_traced(gaps) or gaps.any():
                values, limits = xp.where(gaps, 0, values), xp.where(gaps, 0, limits)
            worst = xp.fmax(worst, _excursion(values, limits))
        del values
    xp = namespace(parts)
    lower, middle, upper = xp.concatenate(parts, axis=1)
    if simultaneous:
        # Stretch the pointwise band until it holds that share of the curves whole.
        stretch = xp.maximum(xp.nanquantile(xp.where(broken, np.nan, worst), level), 1)
        lower, upper = middle - stretch * (middle - lower), middle + stretch * (upper - middle)
    return Interval(lower, upper), broken


def _excursion(values: Float[Values, "B n q"], limits: Float[Values, "3 n q"]) -> Values:
    """How far each replicate strays from the median, where the pointwise limits are at one."""
    xp, (lower, middle, upper) = namespace(values), limits
    reach = xp.stack([lower - middle, upper - middle])
    inverse = xp.where(reach == 0, 0, 1 / xp.where(reach == 0, 1, reach))
    centred = values - middle
    return xp.maximum(*((centred * side).max(axis=(1, 2)) for side in inverse))
