"""A table of runs with a column for each point of a curve, as one with a row for each."""

import dataclasses
import re

from .._checks import quoted
from .numerals import Stored, parse
from .tables import Table, name_key

_LABELLED = re.compile(r"(.*?)[\s_@:=(\[]*([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d+)?)[)\]]?")


def _points(runs: Table, label: str) -> dict[str, str]:
    """The column for each position, among those that are named by `label` and a number."""
    found = {}
    for name in runs.columns:
        if (match := _LABELLED.fullmatch(name)) and name_key(match[1]) == name_key(label):
            position = Stored(repr(parse(match[2].replace(",", "."), "point")))
            if found.setdefault(position, name) != name:
                raise ValueError(
                    f"{runs.path}: {found[position]!r} and {name!r} are one point. Remove one."
                )
    return found


def _choose_along(field: Table, runs: Table, responses: list[str], along: str | None) -> str:
    if along is not None:
        return field.require(along)
    spare = [
        n for n in field.columns if n not in responses and not runs.find(n) and field.is_numeric(n)
    ]
    if len(spare) != 1:
        raise ValueError(
            f"{runs.path} has a column for each point of a curve. Say with --along which column of "
            f"{field.path} those points lie along{f': one of {quoted(spare)}' * bool(spare)}."
        )
    return spare[0]


def as_long(field: Table, runs: Table, responses: list[str], along: str | None) -> Table:
    """The runs as they are, unless their headers are like 0.5 or y_0.5 in the place of y."""
    if any(runs.find(name) for name in responses):
        return runs
    # One response's points may have no label, or be labelled by what they lie along.
    others = ["", *field.columns] if len(responses) == 1 else []
    curves = {
        name: max((_points(runs, label) for label in [name, *others]), key=len)
        for name in responses
    }
    if min(map(len, curves.values())) < 2:
        return runs
    along = _choose_along(field, runs, responses, along)
    positions = sorted({p for points in curves.values() for p in points}, key=float)
    used, blank = {n for points in curves.values() for n in points.values()}, [""] * len(runs.rows)
    columns = {n: cells * len(positions) for n, cells in runs.columns.items() if n not in used}
    columns[along] = [position for position in positions for _ in runs.rows]
    for name, points in curves.items():
        for column in points.values():
            runs.numbers(column, may_be_missing=True)  # so that a fault is named by its own column
        columns[name] = [c for p in positions for c in runs.columns.get(points.get(p, ""), blank)]
    note = f"{runs.path} was read as curves of {len(positions)} points along {along}."
    return dataclasses.replace(
        runs, columns=columns, rows=runs.rows * len(positions), notes=[*runs.notes, note]
    )
