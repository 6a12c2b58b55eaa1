"""Dates as people and spreadsheets write them."""

import datetime
import re
import warnings
from collections.abc import Sequence

from .numerals import looks_numeric

_SHORT = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)")
_DEFAULTS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 1)


def possible_orders(cells: Sequence[str]) -> list[str]:
    """Those of "dmy", "mdy" and "ymd" that fit every all-number date, and read differently."""
    readings: dict[str, list[tuple[int, ...]]] = {"dmy": [], "mdy": [], "ymd": []}
    for match in filter(None, map(_SHORT.match, cells)):
        first, mark, second, last = match.groups()
        a, b, c = int(first), int(second), int(last)
        readings["dmy"].append((c, b, a))
        readings["mdy"].append((c, a, b) if mark != "." else (0, 13, 0))  # dots mean day first
        readings["ymd"].append((a, b, c) if mark == "-" else (0, 13, 0))
    valid = {
        tuple(dates): order
        for order, dates in reversed(readings.items())
        if all(month <= 12 and day <= 31 for _, month, day in dates)
    }
    return sorted(valid.values())


def parse_date(cell: str, order: str) -> datetime.datetime | None:
    """None unless the cell gives a year and a month, or only a time of day."""
    from dateutil import parser

    if match := _SHORT.match(cell):
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        year = int(parts["y"]) + (len(parts["y"]) <= 2) * (1900 if int(parts["y"]) > 68 else 2000)
        cell = f"{year}-{parts['m']:0>2}-{parts['d']:0>2} {cell[match.end() :]}"
        if int(parts["m"]) > 12:
            return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # it would drop a time zone that it does not know
            one, other = (parser.parse(cell, default=default) for default in _DEFAULTS)
    except (ValueError, OverflowError, Warning):
        return None
    is_clock = ":" in cell and (one.date(), other.date()) == tuple(d.date() for d in _DEFAULTS)
    return one if is_clock or (one == other and not looks_numeric(cell)) else None
