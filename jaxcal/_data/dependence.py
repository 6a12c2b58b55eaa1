"""`time` and `groups`: which rows' noise may be dependent."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._checks import quoted
from .._runtime.arrays import Values, float_type, is_traced, known, namespace
from .columns import Column, as_array, check_complete, named_columns, series_name
from .dates import as_dates, days_since, epoch_of


@dataclasses.dataclass(frozen=True)
class Special:
    """Columns of x that are not plain inputs."""

    dated: Any = None  # it holds dates, and becomes days since `epoch`
    epoch: str = ""
    grouping: Any = None  # it names the groups, so only the simulator sees it
    labels: tuple[Any, ...] = ()  # of those groups

    def with_days(self, x: Any) -> Any:
        named = None if self.dated is None else named_columns(x, "x")
        if named is None or self.dated not in named:
            return x
        dates = as_dates(named[self.dated], f"x column {self.dated!r}")
        return x if dates is None else named | {self.dated: days_since(dates, self.epoch)}

    def without_groups(self, x: Any) -> Any:
        named = {} if self.grouping is None else named_columns(x, "x") or {}
        return {name: column for name, column in named.items() if name != self.grouping} or x


class Dependence(eqx.Module):
    """The rows as series, one for each group. Without `time`, a group's rows are simultaneous."""

    order: Int[Values, " n"]  # by group, then by time
    gaps: Float[Values, " n"]  # from the row before, in median gaps; infinite where a series starts
    groups: Int[Values, " n"] | None  # of the rows as given, numbered from zero
    has_time: bool = eqx.field(static=True)


class Stated(NamedTuple):
    """The two arguments, each checked by itself."""

    times: Float[Values, " n"] | None
    groups: Int[Values, " n"] | None
    special: Special

    def arrange(self, order: Int[Values, " n"]) -> Dependence | None:
        """`order` breaks ties."""
        if self.times is None and self.groups is None:
            return None
        xp, zeros = namespace(self.times, self.groups, order), np.zeros(len(order), np.int32)
        times, groups = (xp.asarray(zeros if a is None else a) for a in (self.times, self.groups))
        order = xp.lexsort([xp.argsort(order), times, groups])
        gaps = xp.diff(times[order], prepend=times[:1])
        starts = xp.diff(groups[order], prepend=-1) != 0
        positive = xp.sort(xp.where(starts | (gaps == 0), np.inf, gaps))
        median = positive[xp.isfinite(positive).sum() // 2]
        gaps = xp.where(starts, np.inf, gaps / median).astype(float_type())
        return Dependence(order.astype(np.int32), gaps, self.groups, self.times is not None)


def _column(argument: str, given: Any, x: Any) -> tuple[Any, Any]:
    """The argument's values, and the name of the column of x that holds them, if one does."""
    named = named_columns(x, "x") or {}
    if not isinstance(given, str):
        plain = {} if is_traced(given) else {n: c for n, c in named.items() if not is_traced(c)}
        same = (n for n, c in plain.items() if np.array_equal(np.asarray(c), np.asarray(given)))
        return given, next(same, None)
    if given in named:
        return named[given], given
    if given == series_name(x):
        return x, None
    raise ValueError(
        f"{argument}={given!r} is not a column of x, which has "
        f"{quoted(named) or 'no named columns'}. Name one, or give one value for each row."
    )


def _vector(argument: str, values: Values, is_factor: bool) -> Values:
    if values.ndim == 0 or values.size != len(values):
        raise ValueError(
            f"{argument} has shape {values.shape}. Give one value for each row, or the name of a "
            "column of x."
        )
    check_complete(Column(argument, values.reshape(-1), is_factor))
    return values.reshape(-1)


def _read_times(given: Any, x: Any) -> tuple[Float[Values, " n"], Special]:
    values, name = _column("time", given, x)
    special = Special()
    if (dates := as_dates(values, "time")) is not None:
        special = Special(name, epoch_of(dates))
        values = days_since(dates, special.epoch)
    values, is_factor = as_array(values, "time")
    times = _vector("time", values.astype(float) if is_factor else values, False)
    if (numbers := known(times)) is not None and len(numbers) > 1 and not np.ptp(numbers):
        raise ValueError("time is the same in every row. Give each row's own, or leave it out.")
    return times, special


def labels_of(column: Any) -> tuple[Any, ...]:
    items = np.asarray(column).ravel().tolist()
    return tuple(item if isinstance(item, str | int | float) else str(item) for item in items)


def _read_groups(given: Any, x: Any, special: Special) -> tuple[Int[Values, " n"], Special]:
    column, name = _column("groups", given, x)
    if is_traced(column):
        values = _vector("groups", jnp.asarray(column), False)
        codes = jnp.unique(values, size=len(values), return_inverse=True)[1]
        return codes.astype(np.int32), dataclasses.replace(special, grouping=name)
    is_date = np.asarray(column).dtype.kind == "M"
    dates = as_dates(column, "groups") if is_date else None
    values = _vector("groups", *as_array(column if dates is None else dates.astype(str), "groups"))
    _, firsts, codes = np.unique(values.tolist(), return_index=True, return_inverse=True)
    labels = () if name is None else labels_of(np.asarray(column)[firsts])
    return codes.astype(np.int32), dataclasses.replace(special, grouping=name, labels=labels)


def read_dependence(x: Any, time: Any, groups: Any) -> Stated:
    times, special = (None, Special()) if time is None else _read_times(time, x)
    codes, special = (None, special) if groups is None else _read_groups(groups, x, special)
    if time is None and codes is not None and not is_traced(codes) and not codes.any():
        raise ValueError(
            "groups has one group, which cannot show how groups differ. Leave it out, or give "
            "time= if the rows are a series."
        )
    return Stated(times, codes, special)
