"""Runs that return whole curves, from a wide table or from a long one."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import quoted
from .._runtime.arrays import Values, float_type, known, namespace
from .columns import Column, as_numbers, check_complete, named_columns, series_name, stack
from .inputs import Layout
from .resample import common_grid, enough_runs, filled, on_grid
from .runs import Rows, Runs, usable_runs

# With fewer points a surface over the rows is affordable, and knows its error between them.
_FEWEST_POINTS, _MOST_ROWS = 12, 1000


class Curves(eqx.Module):
    """The curves as they were given. Their `Runs` hold them whole, on `grid`."""

    grid: Float[Values, " G"]
    run: Int[Values, " N"]
    at: Float[Values, " N"]
    y: Float[Values, "N q"]  # NaN in a gap
    layout: Layout = eqx.field(static=True)  # of all the inputs
    column: int = eqx.field(static=True)  # the one that the curves run along
    outputs: tuple[Any, ...] | None = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)  # of the N values in the user's table

    def split(self, x: Float[Values, "n p"]) -> tuple[Float[Values, "n p-1"], Float[Values, " n"]]:
        return x[:, np.arange(x.shape[1]) != self.column], x[:, self.column]

    def unflatten(self, values: Float[Values, "*batch Gq"]) -> Float[Values, "*batch G q"]:
        return values.reshape(*values.shape[:-1], len(self.grid), self.y.shape[-1])


def _without(layout: Layout, column: int) -> Layout:
    names, levels = (part[:column] + part[column + 1 :] for part in (layout.names, layout.levels))
    return Layout(layout.kind if names else "none", names, levels)


def _assemble(rows: Rows, curves: Curves, values: Float[Values, "m G q"]) -> tuple[Runs, Curves]:
    """`rows` has one for each run. Gaps in `values` are filled, and empty runs are left out."""
    grid, notes = curves.grid, ()
    if (numbers := known(values)) is not None and np.isnan(numbers).any():
        alive = ~np.isnan(numbers).all(axis=(1, 2))
        if (kept := enough_runs(numbers[alive])).sum() < 2:
            raise ValueError(
                f"The runs hardly overlap along {curves.layout.names[curves.column]!r}, so their "
                "curves cannot be compared. Make several runs cover the same range."
            )
        if np.ptp(grid[kept]) < 0.95 * np.ptp(grid):
            notes = (
                f"Too few runs go outside {grid[kept][0]:.4g} to {grid[kept][-1]:.4g}, so the "
                "emulator's curves go on as straight lines there.",
            )
        grid, values = grid[kept], numbers[:, kept]
        values[alive] = np.stack([filled(one) for one in np.moveaxis(values[alive], -1, 0)], -1)
    runs, place = usable_runs(rows._replace(y=values.reshape(len(values), -1), outputs=None))
    runs = dataclasses.replace(runs, copies=None, notes=runs.notes + notes)
    used = place[curves.run] >= 0
    if not used.all():
        shape = (int(used.sum()) // int(np.prod(curves.shape[1:])), *curves.shape[1:])
        parts = {"run": curves.run[used], "at": curves.at[used], "y": curves.y[used]}
        curves = dataclasses.replace(curves, shape=shape, **parts)
    return runs, dataclasses.replace(curves, grid=grid, run=place[curves.run])


def _read_along(along: Any, layout: Layout) -> tuple[Float[Values, " G"], Layout]:
    """The grid, and the inputs' layout with it as the last."""
    named = named_columns(along, "along")
    if named is not None and len(named) != 1:
        raise ValueError(f"along names {quoted(named)}, but curves run along one input. Give one.")
    name, values = next(iter(named.items())) if named else (series_name(along), along)
    grid = as_numbers(values, "along")
    if grid.ndim != 1 or len(grid) < 2:
        raise ValueError(f"along has shape {grid.shape}. Give one position for each column of y.")
    check_complete(column := Column("along", grid, False))
    if layout.kind == "none":
        kind, name = "named" if named else "vector", name or "x"
    elif layout.kind == "named":
        if name is None or name in layout.names:
            raise ValueError(
                f"along needs a name beside x's columns {quoted(layout.names)}. Give it one that "
                'they lack, as in along={"time": grid}.'
            )
        kind = "named"
    else:
        kind, name = "matrix", name or f"x[{len(layout.names)}]"
    return stack([column])[:, 0], Layout(kind, (*layout.names, name), (*layout.levels, ()))


def read_curves(y: Any) -> tuple[Float[Values, "m G q"], tuple[Any, ...] | None]:
    """A matrix, a frame, a dict of one for each output, or an array with outputs last."""
    if isinstance(y, Mapping) and all(np.ndim(value) == 2 for value in y.values()):
        parts = [as_numbers(value, f"y[{name!r}]") for name, value in y.items()]
        if len({part.shape for part in parts}) != 1:
            raise ValueError("y's outputs have different shapes. Give each one (runs, points).")
        return namespace(parts).stack(parts, axis=-1).astype(float_type()), tuple(y)
    if (named := named_columns(y, "y")) is not None:
        parts = [as_numbers(value, f"y column {name!r}") for name, value in named.items()]
        y = namespace(parts).stack(parts, axis=1)
    values = as_numbers(y, "y").astype(float_type())
    if values.ndim not in (2, 3):
        raise ValueError(f"y has shape {values.shape}. With along, give a row for each run.")
    return values.reshape(*values.shape[:2], -1), None


def from_wide(rows: Rows, along: Any) -> tuple[Runs, Curves]:
    """`rows.y` is (m, G, q)."""
    (grid, layout), (count, points, outputs) = _read_along(along, rows.layout), rows.y.shape
    if points != len(grid):
        raise ValueError(
            f"along has {len(grid)} positions, but y has {points} columns. Give y a row for each "
            "run and a column for each position."
        )
    if (numbers := known(grid)) is not None and len(np.unique(numbers)) < points:
        raise ValueError("along repeats a position. Keep one column of y for each.")
    order, run = namespace(grid).argsort(grid), np.arange(count * points, dtype=np.int32) // points
    given = run, namespace(grid).tile(grid, count), rows.y.reshape(-1, outputs)
    curves = Curves(
        grid[order], *given, layout, len(layout.names) - 1, rows.outputs, (count, points)
    )
    return _assemble(rows, curves, namespace(order, rows.y).asarray(rows.y)[:, order])


def from_long(rows: Rows) -> tuple[Runs, Curves] | None:
    """None unless the rows that share theta and all inputs but one make long curves."""
    x, theta, y = (known(part) for part in (rows.x, rows.theta, rows.y))
    numeric = [j for j, levels in enumerate(rows.layout.levels) if not levels]
    if x is None or theta is None or y is None or not numeric or namespace(rows[:3]) is not np:
        return None
    inputs = np.hstack([x, theta])
    if 4 * len(np.unique(theta, axis=0)) > len(theta):
        return None

    def runs_along(column: int) -> tuple[np.ndarray, np.ndarray, int]:
        others = np.delete(inputs, column, axis=1)
        _, firsts, run = np.unique(others, axis=0, return_index=True, return_inverse=True)
        return firsts, run.ravel().astype(np.int32), column

    firsts, run, column = min(map(runs_along, numeric), key=lambda found: len(found[0]))
    at, members = x[:, column], np.split(np.argsort(run), np.cumsum(np.bincount(run))[:-1])
    lengths = [len(np.unique(at[own])) for own in members]
    grid = common_grid(at, max(lengths))
    is_shared = sum(lengths) > max(_MOST_ROWS, len(firsts) * len(grid) / 2) and len(grid) >= 4
    if len(firsts) < 3 or not (np.median(lengths) >= _FEWEST_POINTS or is_shared):
        return None
    values = np.array([[on_grid(grid, at[own], one) for one in y[own].T] for own in members])
    used = ~np.isnan(y).all(axis=1)
    given = run[used], at[used], y[used]
    curves = Curves(grid, *given, rows.layout, column, rows.outputs, (int(used.sum()),))
    each = rows._replace(
        x=curves.split(x[firsts])[0],
        theta=theta[firsts],
        layout=_without(rows.layout, column),
        numbers=firsts,
    )
    return _assemble(each, curves, values.swapaxes(1, 2).astype(y.dtype))
