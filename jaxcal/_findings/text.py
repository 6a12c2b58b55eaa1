"""Results as text for a terminal, HTML for a notebook, and a data frame."""

import html
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.field import Field

_WIDTH = 88
Table = dict[str, list[Any]]  # its first column labels the rows


class Summary(str):
    """A string that shows as a table in a notebook. `to_frame()` gives its numbers."""

    def __new__(cls, *parts: Any) -> "Summary":
        return super().__new__(cls, _text(*parts))

    def __init__(self, title: str, table: Table, facts: list[str], notes: list[str]) -> None:
        self._title, self._table, self._facts = title, table, tuple(facts)
        self.diagnostics = tuple(notes)

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self._title, self._table, self._facts, self.diagnostics

    def to_frame(self) -> Any:
        """The table as a pandas data frame."""
        import pandas

        return pandas.DataFrame(self._table).set_index(next(iter(self._table)))

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        def tagged(tag: str, texts: Sequence[str]) -> str:
            return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

        header, *rows = _cells(self._table)
        body = "".join(f"<tr>{tagged('td', row)}</tr>" for row in rows)
        return (
            f"<div><p>{tagged('strong', [self._title])}</p>"
            f"<table><thead><tr>{tagged('th', header)}</tr></thead><tbody>{body}</tbody></table>"
            f"{tagged('p', self._facts)}<ul>{tagged('li', self.diagnostics)}</ul></div>"
        )


def _cells(table: Table) -> list[list[str]]:
    rows = [[name.replace("_", " ") for name in table]]
    for label, *numbers in zip(*table.values(), strict=True):
        rows.append(
            [
                str(label),
                *(
                    f"{number:.7g}" if len(numbers) == 1 else _beside(number, numbers)
                    for number in numbers
                ),
            ]
        )
    return rows


def _beside(number: float, row: list[float]) -> str:
    """Enough digits to tell a number from the others in its row."""
    gaps = [abs(number - other) for other in row if other != number and np.isfinite(other)]
    if not gaps or not number or not np.isfinite(number):
        return f"{number:.6g}"
    return f"{number:.{int(np.clip(np.log10(abs(number) / min(gaps)) + 3, 4, 15))}g}"


def _text(title: str, table: Table, facts: Sequence[str], notes: Sequence[str]) -> str:
    cells = _cells(table)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [title, ""]
    for label, *rest in cells:
        aligned = (cell.rjust(width) for cell, width in zip(rest, widths[1:], strict=True))
        lines.append("  ".join([label.ljust(widths[0]), *aligned]))
    wrapper = textwrap.TextWrapper(_WIDTH, break_on_hyphens=False, break_long_words=False)
    lines += ["", *map(wrapper.fill, facts)]
    wrapper.initial_indent, wrapper.subsequent_indent = "- ", "  "
    lines += ["", *map(wrapper.fill, notes)] if notes else []
    return "\n".join(lines)


def of_output(field: Field, output: int) -> str:
    return f" of {field.output_names[output]!r}" if field.y.shape[1] > 1 else ""
