"""The inputs x: their layout as the user gave them, and the matrix that the numerics use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

from .._checks import quoted, rows_text
from .._runtime.arrays import Values, float_type, known, namespace
from .columns import (
    Column,
    check_complete,
    meanings_of,
    named_columns,
    read_columns,
    read_named,
    series_name,
    stack,
)
from .dates import Dated, as_dates, find_column
from .labels import check_headings, check_labels
from .units import Meaning, converted


@dataclass(frozen=True)
class Layout:
    """How a table of inputs is laid out. In the matrix, a factor is its level's position."""

    kind: Literal["none", "vector", "matrix", "named"]
    names: tuple[Any, ...] = ()
    levels: tuple[tuple[Any, ...], ...] = ()  # empty for a numeric column
    meanings: tuple[Meaning, ...] = ()  # empty if every column was plain
    dated: Dated | None = None  # in a table of runs. The field's is among its `Special` columns.

    @property
    def level_counts(self) -> tuple[int, ...]:
        return tuple(len(levels) for levels in self.levels)

    def meaning(self, column: int) -> Meaning:
        return self.meanings[column] if self.meanings else Meaning()

    def select(self, columns: Sequence[int]) -> "Layout":
        names = tuple(self.names[j] for j in columns)
        return Layout(
            self.kind if names else "none",
            names,
            tuple(self.levels[j] for j in columns),
            tuple(self.meanings[j] for j in columns) if self.meanings else (),
            self.dated if self.dated is not None and self.dated.name in names else None,
        )

    def with_new_levels(self, x: Any) -> "Layout":
        """The same, with any labels of x that its factors lack after their own."""
        if not any(self.levels) or x is None:
            return self
        if self.kind == "named" and (named := named_columns(x, "x")) is not None:
            factors = [name for name, own in zip(self.names, self.levels, strict=True) if own]
            given = {name: named[name] for name in factors if name in named}
            columns = dict(zip(given, read_named(given, "x"), strict=True))
        else:
            columns = dict(zip(self.names, read_columns(x, "x")[0], strict=False))
        levels = []
        for name, own in zip(self.names, self.levels, strict=True):
            new = []
            if own and name in columns:
                check_complete(columns[name])
                labels = dict.fromkeys(np.asarray(columns[name].values).tolist())
                # A number among strings would reach the simulator as a string.
                is_text = isinstance(own[0], str)
                new = [n for n in labels if n not in own and isinstance(n, str) == is_text]
            levels.append((*own, *new))
        return replace(self, levels=tuple(levels))

    def encode(self, x: Any, argument: str = "x") -> Float[Values, "n p"]:
        """Check new inputs against this layout. Named columns are matched by name."""
        if self.dated is None:
            return self._encode(x, argument)
        found = None if x is None else find_column(x, self.dated.name)
        if found is not None and as_dates(found[1], f"{argument} column {found[0]!r}") is None:
            raise TypeError(
                f"{argument} has numbers for {self.dated.name!r}, but the runs had "
                f"{self.dated.kind}. Give those, so that both count from the same day."
            )
        return self._encode(self.dated.with_days(x), argument)

    def encode_days(self, x: Any, epoch: str) -> Float[Values, "n p"]:
        """The same for field inputs, whose dates have become days since `epoch`."""
        matrix = self._encode(x, "x")
        if self.dated is None:
            return matrix
        is_dated = np.array([name == self.dated.name for name in self.names])
        return matrix + (self.dated.lead_of(epoch) * is_dated).astype(float_type())

    def _encode(self, x: Any, argument: str) -> Float[Values, "n p"]:
        if self.kind == "none":
            if x is not None:
                raise ValueError(f"{argument} was given, but the fit has no inputs. Pass None.")
            return np.zeros((1, 0), float_type())
        if x is None:
            raise ValueError(f"{argument} is None, but {quoted(self.names)} must be given.")
        named = named_columns(x, argument)
        if self.kind == "named" and named is not None:
            if missing := [name for name in self.names if name not in named]:
                raise ValueError(
                    f"{argument} lacks the columns {quoted(missing)}; it has {quoted(named)}. "
                    "Columns are matched by name, so add or rename them."
                )
            used = {name: named[name] for name in self.names}
            columns = read_named(used, argument)
            check_labels({argument: used})
            if not len(columns[0].values):
                raise ValueError(f"{argument} is empty. Give it at least one row.")
            return self.matrix(columns)
        columns = read_columns(x, argument)[0]
        if len(self.names) > 1 and (self.kind == "named") != (named is not None):
            wanted = "an array, as its columns had no names"
            if self.kind == "named":
                wanted = f"a dict or data frame with the columns {quoted(self.names)}"
            raise TypeError(f"{argument} must be {wanted}. Names are never matched to positions.")
        if len(columns) != len(self.names):
            raise ValueError(
                f"{argument} has {len(columns)} columns, but the data had {len(self.names)}. "
                f"Give it shape (n, {len(self.names)})."
            )
        fitted = [meaning.heading for meaning in self.meanings]
        check_headings(argument, [c.heading for c in columns], fitted, "the data that were fitted")
        return self.matrix(columns)

    def matrix(self, columns: list[Column]) -> Float[Values, "n p"]:
        coded = []
        for j, column in enumerate(columns):
            check_complete(column)
            column = _code(column, self.levels[j])
            values = converted(column.values, column.unit, self.meaning(j).unit, column.title)
            coded.append(column._replace(values=values))
        return stack(coded)

    def decode(self, matrix: Float[Values, "n p"], codes: np.ndarray | None = None) -> Any:
        """What a simulator receives. Factors are NumPy labels, read from `codes` if traced."""
        if self.kind == "none":
            return None
        if self.kind == "matrix" and not any(self.levels):
            return matrix
        source = matrix if codes is None else codes
        columns = [
            np.array(levels)[np.asarray(source[:, j]).astype(int)] if levels else matrix[:, j]
            for j, levels in enumerate(self.levels)
        ]
        if self.dated is not None:
            place = self.names.index(self.dated.name)
            columns[place] = self.dated.dates(columns[place])
        if self.kind == "named":
            return dict(zip(self.names, columns, strict=True))
        return columns[0] if self.kind == "vector" else np.stack(columns, axis=1)

    def factor_codes(self, x: Any) -> Float[np.ndarray, "n p"] | None:
        """The matrix of `x` with zeros for numbers: concrete even when those are traced."""
        if not any(self.levels):
            return None
        named = named_columns(x, "x")
        if self.kind != "named" or named is None:
            return self.encode(x)
        pairs = zip(self.names, self.levels, strict=True)
        rows = len(self.encode(x))
        return self.encode({n: named[n] if levels else np.zeros(rows) for n, levels in pairs})

    def index(self, name: Any) -> int:
        """The position of the input with this name, or at this position."""
        if name in self.names:
            return self.names.index(name)
        if isinstance(name, int) and 0 <= name < len(self.names):
            return name
        raise ValueError(f"There is no input {name!r}. Choose one of {quoted(self.names)}.")

    def outside(self, matrix: Values, data: Values) -> list[Any]:
        """The numeric inputs in which `matrix` leaves the range of `data` by a real margin."""
        new, old = known(matrix), known(data)
        if new is None or old is None or not old.size:
            return []
        # A space-filling design stops about one cell short of its edges.
        margin = np.ptp(old, axis=0) * np.clip(2 / len(old), 0.05, 0.1)
        beyond = (new.min(0) < old.min(0) - margin) | (new.max(0) > old.max(0) + margin)
        return [n for j, n in enumerate(self.names) if beyond[j] and not self.levels[j]]


def _code(column: Column, levels: tuple[Any, ...]) -> Column:
    if not levels:
        if column.is_factor:
            raise TypeError(f"{column.title} holds labels, but numbers were fitted. Convert it.")
        return column
    position = {level: code for code, level in enumerate(levels)}
    labels = np.asarray(column.values).tolist()
    codes = np.array([position.get(label, -1) for label in labels], float)
    if (codes < 0).any():
        unseen = dict.fromkeys(label for label in labels if label not in position)
        raise ValueError(
            f"{column.title} has the unseen factor level {quoted(unseen)} in "
            f"{rows_text(codes < 0)}. Use one of the fitted levels: {quoted(levels)}. Only "
            'part="simulator" of a function or program can take a new one.'
        )
    return Column(column.title, codes, False)


def read_inputs(
    x: Any, argument: str = "x", dated: Dated | None = None
) -> tuple[Layout, Float[Values, "n p"]]:
    if x is None:
        return Layout("none"), np.zeros((1, 0), float_type())
    columns, names, dimensions = read_columns(x if dated is None else dated.with_days(x), argument)
    for column in columns:
        check_complete(column)
    levels = tuple(
        tuple(np.unique(column.values.tolist()).tolist()) if column.is_factor else ()
        for column in columns
    )
    if names is not None:
        layout = Layout("named", names, levels)
    elif dimensions < 2 or (dated is not None and len(columns) == 1):
        layout = Layout("vector", (series_name(x) or argument,), levels)
    else:
        layout = Layout("matrix", tuple(f"{argument}[{j}]" for j in range(len(levels))), levels)
    if dated is not None and dated.name not in layout.names:
        raise TypeError(f"{argument} is a matrix of {dated.kind}. Give a dict of named columns.")
    layout = replace(layout, meanings=meanings_of(columns), dated=dated)
    return layout, layout.matrix(columns)


def _are_distinct(rows: Float[np.ndarray, "n p"]) -> bool:
    return len(np.unique(rows, axis=0)) == len(rows)


def row_order(
    names: tuple[Any, ...], inputs: Float[Values, "n p"], y: Float[Values, "n q"]
) -> Int[Values, " n"]:
    """A sorting of the rows that does not depend on the order of rows or columns given."""
    by_name = sorted(range(len(names)), key=lambda j: str(names[j]), reverse=True)
    keys = [y[:, 0], *(inputs[:, j] for j in by_name)]
    values: list[Any] = [known(key) for key in keys]
    if all(value is not None for value in values):
        keys = values
    elif by_name and (rows := known(inputs)) is not None and _are_distinct(rows):
        keys = values[1:]  # y breaks no tie, so fits under vmap can share all that x decides
    return namespace(keys).lexsort(keys).astype(np.int32)
