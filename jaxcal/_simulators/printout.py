"""Read the table of numbers that a program wrote."""

import codecs
import csv
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

# Fortran writes 1.5D+03, and drops the letter from 1.5-103.
_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[+-]?\d)|(?<=\d)(?=[+-]\d{3}$)")


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(_EXPONENT.sub("e", cell))
    except ValueError:
        return None


def _cells(line: str, delimiter: str) -> list[str]:
    text = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in (cells if cells[-1].strip() else cells[:-1])]


def read_printout(path: Path) -> tuple[list[str] | None, Float[np.ndarray, "rows columns"]]:
    """Its header, if it has one, and its numbers. Other lines above and below them are skipped."""
    if not path.is_file():
        raise ValueError(f"it wrote no file {path.name}")
    content = path.read_bytes()
    is_wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = content.decode("utf-16" if is_wide else "utf-8-sig", errors="replace")
    lines = [line.strip() for line in text.splitlines() if line.strip()]
    data = [line for line in lines if not line.startswith("#")]

    def numbers(delimiter: str) -> int:
        rows = ([*map(_number, _cells(line, delimiter))] for line in data[:50] + data[-50:])
        return sum(len(row) for row in rows if None not in row)

    delimiter = max("\t,; ", key=numbers)
    rows = {k: _cells(line, delimiter) for k, line in enumerate(lines) if not line.startswith("#")}
    found = [k for k, cells in rows.items() if cells and None not in map(_number, cells)]
    if not found:
        raise ValueError(f"{path.name} has no row of numbers alone, with decimal points")
    width = len(rows[found[0]])

    def is_damaged_row(k: int) -> bool:
        cells = rows.get(k, [])
        return (
            delimiter != " "
            and len(cells) == width
            and any(_number(cell) is not None for cell in cells)
        )

    first, table = found[0] - is_damaged_row(found[0] - 1), []
    for k in (k for k in rows if first <= k <= found[-1]):
        values = [np.nan if value is None else value for value in map(_number, rows[k])]
        if len(values) != width or not np.isfinite(values).all():
            raise ValueError(
                f"{path.name} has the row {lines[k][:80]!r}, and needs {width} finite number(s) "
                "in each"
            )
        table.append(values)
    # A row of units may stand between the names and the numbers.
    above = (_cells(line.lstrip("# ") or "#", delimiter) for line in lines[:first][:-3:-1])
    return next((n for n in above if len(set(n)) == len(n) == width), None), np.array(table)
