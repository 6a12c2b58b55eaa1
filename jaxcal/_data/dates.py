"""Times, whether numbers, dates or durations."""

import datetime
from typing import Any

import numpy as np

from .._checks import rows_text
from .._runtime.arrays import is_traced

_DAY = np.timedelta64(86_400_000_000, "us")


def _stamp(item: Any) -> Any:
    if getattr(item, "tzinfo", None) is not None and item == item:
        return item.astimezone(datetime.UTC).replace(tzinfo=None)
    return None if item != item else item


def as_dates(data: Any, title: str) -> np.ndarray | None:
    """Dates or durations in microseconds, or None if `data` holds something else."""
    if is_traced(data):
        return None
    array = np.asarray(data.to_pylist() if hasattr(data, "to_pylist") else data)
    first = next((item for item in array.ravel() if item is not None), None)
    is_duration = isinstance(first, np.timedelta64 | datetime.timedelta)
    if not is_duration and not isinstance(first, np.datetime64 | datetime.date | str):
        return None
    try:
        items = array if array.dtype.kind in "mM" else [*map(_stamp, array.ravel())]
        dates = np.array(items, "m8[us]" if is_duration else "M8[us]").reshape(array.shape)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{title} must hold numbers or dates, and text must be like 2024-01-31 ({error}). "
            "Convert it first, as with pandas.to_datetime."
        ) from error
    if np.isnat(dates).any():
        raise ValueError(
            f"{title} is missing in {rows_text(np.atleast_1d(np.isnat(dates)))}. Correct or "
            "remove those rows."
        )
    return dates


def epoch_of(dates: np.ndarray) -> str:
    """What days are counted from: the earliest date, and nothing for durations."""
    return str(dates.min()) if dates.dtype.kind == "M" else ""


def days_since(dates: np.ndarray, epoch: str) -> np.ndarray:
    return (dates - np.datetime64(epoch) if epoch else dates) / _DAY
