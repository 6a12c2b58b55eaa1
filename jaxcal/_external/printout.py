"""Find the tables in what a program wrote, among its logs, titles and page headers.

Headers are found by the names that the field data use. Failing that, the text must hold just one
table of numbers. A line that may be a damaged row is an error, and is never skipped.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from .lines import SPACE, Line, as_headers, is_number, read_lines
from .names import is_unit, match_names

MAX_BYTES = 64 * 2**20  # reading takes about thirty times as much memory
_MAX_HEADERS = 200  # that differ. Each takes a pass over the text.
_HEADER_LINES = 3  # names, units, and one more
_MISSING = re.compile(r"|-+|\?|na|n/a|null|none", re.IGNORECASE)
_SENTENCE = re.compile(r".*(: .*|[.!])|\W*(warn|note|info|error).*", re.IGNORECASE)


class PrintedTable(NamedTuple):
    header: list[str] | None
    columns: list[Sequence[str]]  # their cells, as they were printed
    above: str = ""  # the text above a table in which no header was found

    @property
    def rows(self) -> int:
        return len(self.columns[0])


class _Start(NamedTuple):
    """Where a table begins. The numbers are positions in the list of lines."""

    header: list[str]
    header_at: int
    row_at: int


def check_size(path: Path) -> None:
    if path.is_file() and path.stat().st_size > MAX_BYTES:
        raise ValueError(
            f"{path.name} is past the limit of {MAX_BYTES // 2**20} MiB. Have the table written to "
            "a smaller file and name that in output=, or give read="
        )


def read_printout(path: Path, names: Sequence[str] = ()) -> list[PrintedTable]:
    """The tables that have any of these names, or else the only one. Raises ValueError."""
    if not path.is_file():
        raise ValueError(f"it wrote no file {path.name}")
    check_size(path)
    try:
        return find_tables(path.read_bytes(), names)
    except ValueError as error:
        raise ValueError(f"{path.name} has {error}") from None


def find_tables(content: bytes, names: Sequence[str] = ()) -> list[PrintedTable]:
    lines = read_lines(content)
    if not (starts := _named_starts(lines, names)):
        return [_only_table(lines, names)]
    firsts: dict[tuple[str, ...], _Start] = {}
    for start in starts:
        firsts.setdefault(tuple(start.header), start)
    if len(firsts) > _MAX_HEADERS:
        raise ValueError(f"over {_MAX_HEADERS} different tables. Print fewer, or give read=")
    headers = {start.header_at: start.header for start in starts}
    return [_table(start.header, _rows(lines, start, headers)) for start in firsts.values()]


def _table(header: list[str] | None, rows: Sequence[Line], above: str = "") -> PrintedTable:
    width = len(header or rows[0].cells)
    padded = (row.cells + [""] * (width - len(row.cells)) for row in rows)
    return PrintedTable(header, list(zip(*padded, strict=True)), above)


def _is_units(line: Line) -> bool:
    """Whether most of its words are units, and none is a number but the 1 of a pure ratio."""
    words = [word for word in line.cells or line.text.lstrip("#").split() if word]
    if line.is_all_numbers or any(is_number(word) and word != "1" for word in words):
        return False
    least = len(words) if line.numeric else len(words) / 2
    return sum(map(is_unit, words)) >= least


def _is_text(line: Line) -> bool:
    """Whether it holds no data. A line of stars alone may be an ornament."""
    return not line.numeric or not line.text.strip("* \t") or _is_units(line)


def _named_starts(lines: Sequence[Line], names: Sequence[str]) -> list[_Start]:
    starts = []
    for k in range(1, len(lines) if names else 0):
        if _is_text(lines[k - 1]) and not _is_text(lines[k]):
            starts += filter(None, [_named_start(lines, k, names)])
    sure = [start for start in starts if not _may_be_a_log(start, lines, names)]
    if any(line.is_all_numbers and line.has_digits for line in lines):
        return sure
    # Every table has words in its rows, so what looks like a log counts if it has a name to add.
    found = {name for start in sure for name in match_names(names, start.header)}
    return [
        start
        for start in starts
        if not _may_be_a_log(start, lines, names) or match_names(names, start.header).keys() - found
    ]


def _named_start(lines: Sequence[Line], row_at: int, names: Sequence[str]) -> _Start | None:
    """The line above this row that has the most of our names over numbers."""
    row = lines[row_at]
    best, most = None, 0
    is_nearest = True
    for k in range(row_at - 1, max(row_at - 1 - _HEADER_LINES, -1), -1):
        readings = list(as_headers(lines[k], row, names))
        for header in readings:
            matched = match_names(names, header)
            # Above another header, a line with just one of our names may be a title.
            is_sure = is_nearest or len(matched) > 1 or lines[k].delimiter in ",;|"
            if len(matched) > most and is_sure:
                best, most = _Start(header, k, row_at), len(matched)
        if not readings and not _is_text(lines[k]):
            break
        if readings and not _is_units(lines[k]):
            is_nearest = False
    return best


def _may_be_a_log(start: _Start, lines: Sequence[Line], names: Sequence[str]) -> bool:
    """Like "solving for v" above "iteration 1 0.5"."""
    row = lines[start.row_at]
    has_words = row.delimiter == SPACE and not row.is_all_numbers
    return has_words and len(match_names(names, start.header)) < 2


def _is_row(line: Line, first: Line, width: int) -> bool:
    if line.is_all_numbers and len(line.cells) == width:
        return not _is_text(line)
    if _is_text(line):
        return False
    # Whether each cell under one of the first row's numbers is a number too, or marked as missing.
    are_numbers = [
        is_number(cell) or bool(_MISSING.fullmatch(cell))
        for cell, model in zip(line.cells, first.cells, strict=False)
        if is_number(model)
    ]
    if line.delimiter != SPACE and line.delimiter == first.delimiter:
        return line.fits(width) and any(are_numbers[:1])
    return len(line.cells) == width and all(are_numbers)


def _may_be_damaged(line: Line, first: Line) -> bool:
    if not line.cells:
        return False
    if not any(map(str.isalnum, line.text)):  # stars, or the dots for rows that were left out
        return True
    if first.delimiter != SPACE and line.delimiter == first.delimiter:
        return line.numeric > 0
    lead = next(j for j, cell in enumerate(first.cells) if is_number(cell))
    return lead < len(line.cells) and is_number(line.cells[lead])


def _damage(line: Line, width: int) -> ValueError:
    return ValueError(
        f"the row {line.text[:80]!r} on line {line.number}, and needs {width} finite number(s) "
        "in each"
    )


def _rows(lines: Sequence[Line], start: _Start, headers: dict[int, list[str]]) -> list[Line]:
    """The rows under a header, on every page that repeats it."""
    first, width = lines[start.row_at], len(start.header)
    header, *units = (line.text.split() for line in lines[start.header_at : start.row_at])
    rows: list[Line] = []
    damaged = None  # a line that is an error, unless the table turns out to have ended
    ender = None  # a line that seems to begin another table
    is_foreign = is_after_text = has_skipped_rows = False
    for k, line in enumerate(lines[start.row_at :], start.row_at):
        is_row = _is_row(line, first, width)
        if not is_row and (line.text.split() == header or headers.get(k) == start.header):
            if ender is not None and has_skipped_rows:
                raise _damage(ender, width)
            if damaged is not None and not re.search(r"\d\.\d", damaged.text):
                damaged = None  # a page's number or ornament
            ender = None
            is_foreign = is_after_text = False
        elif is_foreign or k in headers:
            is_foreign = True
        elif ender is not None:
            has_skipped_rows |= is_row
        elif is_row:
            if damaged is not None:
                raise _damage(damaged, width)
            rows.append(line)
            is_after_text = False
        elif line.text.split() in units or not line.cells:
            continue
        elif _may_be_damaged(line, first):
            if is_after_text and line.is_all_numbers and line.has_digits:
                ender = line
            else:
                damaged = damaged or line
        elif _may_be_a_header(line, first) and not _is_units(line):
            ender = line
        else:
            is_after_text = True
    if not rows:
        raise _damage(first, width)
    return rows


def _may_be_a_header(line: Line, row: Line) -> bool:
    return any(as_headers(line, row, ())) and not _SENTENCE.fullmatch(line.text)


def _only_table(lines: Sequence[Line], names: Sequence[str]) -> PrintedTable:
    """With none of our names to go by, every row of numbers must belong to the one table."""
    numeric = [k for k, line in enumerate(lines) if line.is_all_numbers and not _is_text(line)]
    if not numeric:
        raise ValueError("no row of numbers alone, with decimal points, and no header that fits")
    row_at = numeric[0]
    first, width = lines[row_at], len(lines[row_at].cells)
    if row_at and first.delimiter != SPACE and _is_row(lines[row_at - 1], first, width):
        raise _damage(lines[row_at - 1], width)
    if (start := _guessed_start(lines, row_at, names)) is None:
        rows = [line for line in lines[row_at : numeric[-1] + 1] if line.cells]
        for line in rows:
            if not line.is_all_numbers or len(line.cells) != width:
                raise _damage(line, width)
        above = lines[max(row_at - _HEADER_LINES, 0) : row_at]
        return _table(None, rows, "\n".join(line.text for line in above if _is_text(line)))
    rows = _rows(lines, start, {})
    taken = {row.number for row in rows}
    if stray := next((lines[k] for k in numeric if lines[k].number not in taken), None):
        raise ValueError(
            f"the numbers {stray.text[:80]!r} on line {stray.number}, outside its first table. To "
            "choose a table, give y and x the names in its header"
        )
    return _table(start.header, rows)


def _guessed_start(lines: Sequence[Line], row_at: int, names: Sequence[str]) -> _Start | None:
    """The nearest line above with a name for each column, unless that is a row of units."""
    found = []
    for k in range(row_at - 1, max(row_at - _HEADER_LINES, -1), -1):
        for header in as_headers(lines[k], lines[row_at], names):
            if len(set(header)) == len(header):
                found.append(_Start(header, k, row_at))
                break
    named = [start for start in found if not _is_units(lines[start.header_at])]
    return next(iter(named or found[::-1]), None)
