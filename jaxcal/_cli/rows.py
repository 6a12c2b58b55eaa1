"""Rows of cells, from a text file or a workbook."""

from typing import NamedTuple

from .numerals import Stored

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


class Row(NamedTuple):
    number: int  # as an editor or spreadsheet shows it
    cells: list[str]


class Cells(NamedTuple):
    rows: list[Row]  # those that are not empty
    delimiter: str | None  # None for a workbook
    notes: list[str]


def make_row(number: int, cells: list[str]) -> Row:
    cleaned = [
        cell if isinstance(cell, Stored) else " ".join(cell.translate(_INVISIBLE).split())
        for cell in cells
    ]
    while cleaned and not cleaned[-1]:
        cleaned.pop()
    return Row(number, cleaned)
