"""Numbers as people write them."""

import re
from collections.abc import Iterable
from typing import Any

_MISSING = {"", "na", "n/a", "n.a.", "nan", "null", "none", "nil", "missing", "#n/a", "#na", "<na>"}
_MISSING |= {"-", "--", "–", "—", "?", ".", "-nan", "\\n", "#num!", "#div/0!", "#value!"}
_SIGNS: dict[int, Any] = str.maketrans({"−": "-", "–": "-", "’": "'", "d": "e", "D": "e"})
_SIGNS |= {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width forms


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_PATTERNS = {"point": _pattern(".", ","), "comma": _pattern(",", ".")}


class Stored(str):
    """A number that a workbook holds as one, so no decimal mark applies. It is its own label."""

    __slots__ = ()


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def parse(cell: str, decimal: str) -> float | None:
    """The number in a cell if the decimal mark is a "point" or a "comma", or None."""
    if isinstance(cell, Stored):
        return float(cell)
    cell = cell.translate(_SIGNS)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    if decimal == "comma":
        cell = cell.replace(".", "").replace(",", ".")
    return float(re.sub("[, ']", "", cell))


def looks_numeric(cell: str) -> bool:
    return any(parse(cell, decimal) is not None for decimal in _PATTERNS)


def evident_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    marks = set()
    for cell in {cell for cell in cells if not isinstance(cell, Stored)}:
        fitting = [decimal for decimal in _PATTERNS if parse(cell, decimal) is not None]
        if len(fitting) == 1:
            marks.update(fitting)
    return marks
