"""Decide which columns are inputs and which are parameters."""

import argparse
import difflib
import re
from typing import NamedTuple

import numpy as np

from .._checks import listing, quoted
from .tables import Table, name_key

_IDENTIFIER = re.compile(
    r"(run|row|case|sample|trial|test|obs|observation|sim|simulation|job|record|rep|repeat|"
    r"replicate|experiment)(id|no\.?|nr|num|number|index|#)?|id|idx|index|no\.?|nr|#|rownames|"
    r"unnamed:\d+"
)


class Roles(NamedTuple):
    response: str
    inputs: list[str]
    factors: list[str]
    parameters: list[str]
    ignored: dict[str, str]  # each with the reason
    time: str | None
    groups: str | None

    def describe(self) -> list[str]:
        inputs = [name + " (a factor)" * (name in self.factors) for name in self.inputs]
        ignored = (f"{name} ({reason})" for name, reason in self.ignored.items())
        return [
            f"Response: {self.response}",
            f"Inputs: {listing(inputs, 1000) or 'none'}",
            f"Parameters: {listing(self.parameters, 1000)}",
            *[f"Time: {self.time}"] * bool(self.time),
            *[f"Groups: {self.groups}"] * bool(self.groups),
            *[f"Not used: {listing(ignored, 1000)}"] * bool(self.ignored),
        ]


def _names(given: list[str] | None, tables: list[Table]) -> list[str] | None:
    """The columns that a flag lists, as the first table that has each spells it."""
    if given is None:
        return None
    names = []
    for entry in given:
        whole = any(table.find(entry) for table in tables)
        for name in [entry] if whole else filter(None, map(str.strip, entry.split(","))):
            found = next(filter(None, (table.find(name) for table in tables)), None)
            names.append(found or tables[0].require(name))
    return list(dict.fromkeys(names))


def _is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(name_key(name)) or re.search(r"[\s_\-](id|ID|Id)$", name))


def _counts_rows(cells: list[str]) -> bool:
    whole = all(cell.isdecimal() for cell in cells)
    return whole and bool(np.all(np.diff(sorted(map(int, cells))) == 1))


def assign_roles(
    options: argparse.Namespace, field: Table, runs: Table | None, bounded: list[str]
) -> Roles:
    tables = [field] if runs is None else [field, runs]
    response = field.require(options.response)
    ignored = dict.fromkeys(_names(options.ignore, tables) or [], "--ignore")
    inputs, factors = _names(options.inputs, [field]), _names(options.factors, [field]) or []
    parameters = bounded if runs is None else _names(options.parameters, [runs])
    claimed = [response, *ignored, *(inputs or []), *(parameters or [] if runs else [])]
    if twice := {name for name in claimed if claimed.count(name) > 1}:
        raise ValueError(f"The flags give {quoted(twice)} two roles. Give each column one.")
    taken = {table.find(name) for table in tables for name in claimed}

    time, groups = (name and field.require(name) for name in (options.time, options.groups))
    found_inputs = []
    for name in field.columns:
        if name in taken:
            continue
        if name == groups and (runs is None or runs.find(name) is None):
            continue
        if inputs is not None:
            ignored[name] = "not in --inputs"
        elif _is_identifier(name) and name not in factors:
            ignored[name] = "an identifier; list it in --inputs to use it"
        elif runs is not None and runs.find(name) is None:
            ignored[name] = "only in the field table"
        else:
            found_inputs.append(name)
    inputs = found_inputs if inputs is None else inputs
    if stray := [name for name in factors if name not in inputs]:
        raise ValueError(f"--factors lists {quoted(stray)}, which is not an input. Remove it.")
    if runs is not None:
        runs.require(response)
        rest = [name for name in runs.columns if name not in taken and not field.find(name)]
        if parameters is None:
            parameters = _find_parameters(field, runs, rest, ignored)
        else:
            ignored |= dict.fromkeys(rest, "not in --parameters")
    if not parameters:
        cure = "Give --bound NAME=LO:HI for each."
        if runs is not None:
            cure = f"{runs.path} has no numeric column that {field.path} lacks: use --parameters."
        raise ValueError(f"There is no parameter to calibrate. {cure}")
    factors = [name for name in inputs if name in factors or field.is_text(name)]
    factors = [name for name in factors if name != time]
    ignored = {name: reason for name, reason in ignored.items() if name not in (time, groups)}
    return Roles(response, inputs, factors, parameters, ignored, time, groups)


def _find_parameters(
    field: Table, runs: Table, names: list[str], ignored: dict[str, str]
) -> list[str]:
    unmatched = [name for name, reason in ignored.items() if reason == "only in the field table"]
    parameters = []
    for name in names:
        cells, key = runs.columns[name], name_key(name)
        if _is_identifier(name):
            ignored[name] = "an identifier; list it in --parameters to use it"
        elif runs.is_text(name) or not any(cells):
            ignored[name] = "not numbers"
        elif _counts_rows(cells):
            raise ValueError(
                f"{runs.path}: column {name!r} counts the rows, so it may be an identifier. Give "
                f"--ignore {name!r} if it is, or list it in --parameters if it is not."
            )
        else:
            for other in unmatched:
                short, long = sorted((key, name_key(other)), key=len)
                with_unit = long.startswith(short) and not long[len(short) :][:1].isalnum()
                if with_unit or difflib.SequenceMatcher(None, short, long).ratio() > 0.8:
                    raise ValueError(
                        f"{name!r} in {runs.path} and {other!r} in {field.path} look like one "
                        "input spelt in two ways. Rename one, or give --parameters."
                    )
            parameters.append(name)
    return parameters
