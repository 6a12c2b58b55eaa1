"""What each command does. Each returns the warnings that its output has already stated."""

import argparse
import contextlib
import json
import math
import os
import runpy
import sys
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .. import problems
from .._api import (
    Bootstrap,
    Calibration,
    GaussianProcess,
    PSpline,
    SplineANOVA,
    black_box,
    bootstrap,
    emulate,
    load,
    log_bounds,
    save,
)
from .._api import calibrate as calibrate_simulator
from .._api.front import record_of
from .._checks import MAX_REPLICATES, check_count, check_level, listing
from .._data.field import Field
from .._findings.summaries import interval_table
from .._findings.text import Summary
from .._fitting.predict import PARTS
from .._simulators.tracing import UntraceableError
from .._storage.replacing import check_writable, replacing
from .roles import Roles, assign_roles
from .tables import Table, read_table

_SMOOTHERS = {"gp": GaussianProcess(), "anova": SplineANOVA(), "pspline": PSpline(), "none": None}


def demo(options: argparse.Namespace, arguments: Sequence[str]) -> Sequence[str]:
    x, y = problems.wave.field_data()
    bounds = dict(zip(("size", "decay", "ripple", "frequency"), problems.wave.bounds, strict=True))

    def simulator(x: Any, theta: dict[str, Any]) -> Any:
        return problems.wave.simulator(x, list(theta.values()))

    print("Simulator: size * exp(-decay * x1) + ripple * sin(frequency * x2 + x1).")
    print("The synthetic data come from (2, 1.5, 1, 7), plus a discrepancy and noise of sd 0.1.\n")
    summary = bootstrap(calibrate_simulator(simulator, x, y, bounds)).summary()
    print(summary)
    return summary.diagnostics


def _table(path: str, options: argparse.Namespace) -> Table:
    return read_table(path, options.decimal, options.encoding, options.sheet)


def _read_bounds(entries: list[str]) -> dict[str, Any]:
    bounds = {}
    for entry in entries:
        name, _, limits = (part.strip() for part in entry.rpartition("="))
        try:
            ends = [float(end) for end in limits.removesuffix(":log").split(":")]
        except ValueError:
            ends = []
        is_log = limits.endswith(":log")
        if not name or not 1 + is_log <= len(ends) <= 2 or not np.isfinite(ends).all():
            raise ValueError(f"--bound {entry} must be NAME=LO:HI, NAME=LO:HI:log or NAME=VALUE.")
        if name in bounds:
            raise ValueError(f"--bound gives {name!r} twice. Give it once.")
        bounds[name] = log_bounds(*ends) if is_log else ends[0] if len(ends) == 1 else tuple(ends)
    return bounds


def _import_simulator(address: str) -> Callable[[Any, Any], Any]:
    path, _, name = address.rpartition(":")
    if not Path(path).is_file():
        raise ValueError(
            f"--simulator {address} must be FILE.py:FUNCTION, with a file that exists."
        )
    sys.path.insert(0, str(Path(path).resolve().parent))
    try:
        function = runpy.run_path(path).get(name)
    except (Exception, SystemExit) as error:
        raise ValueError(f"{path} failed as it was loaded: {error!r}. Correct it.") from error
    if not callable(function):
        raise ValueError(f"{path} has no function {name!r}. Check the name after the colon.")
    return function


def _traced_or_not(use: Callable[[Any], Any], function: Any) -> Any:
    try:
        return use(function)
    except UntraceableError:
        return use(black_box(function))


def _check_outputs(outputs: list[str | None], inputs: list[str | None]) -> None:
    """Fail before the work, not after it, and never overwrite what is being read."""
    seen = {os.path.realpath(path) for path in inputs if path}
    for path in filter(None, outputs):
        check_writable(path)
        if os.path.realpath(path) in seen:
            raise ValueError(f"{path} would overwrite another file of this command. Rename it.")
        seen.add(os.path.realpath(path))


def _column(table: Table, name: str, roles: Roles, options: argparse.Namespace) -> np.ndarray:
    if name == roles.time:
        return table.times(name, options.date_order)
    is_label = name == roles.groups and not table.is_numeric(name)
    return table.labels(name) if is_label or name in roles.factors else table.numbers(name)


def _inputs(table: Table, roles: Roles, options: argparse.Namespace) -> dict[str, Any] | None:
    return {n: _column(table, n, roles, options) for n in roles.inputs if table.find(n)} or None


def _fit(options: argparse.Namespace) -> tuple[Calibration, Roles, list[str]]:
    field, bounds = _table(options.field, options), _read_bounds(options.bound)
    runs = _table(options.runs, options) if options.runs else None
    if runs is None and (options.emulator or options.parameters):
        raise ValueError("--emulator and --parameters apply only with --runs. Leave them out.")
    roles = assign_roles(options, field, runs, list(bounds))
    x = _inputs(field, roles, options)
    cure = "" if options.nan_policy == "omit" else " To leave it out, give --nan-policy omit."
    y = {roles.response: field.numbers(roles.response, may_be_missing=not cure, other_cure=cure)}
    time, groups = (n and _column(field, n, roles, options) for n in (roles.time, roles.groups))
    if x is not None and roles.groups:
        x[roles.groups] = groups  # which the simulator may read
    method = {"discrepancy": _SMOOTHERS[options.discrepancy], "key": options.seed}
    noise = {"time": time, "groups": groups, "nan_policy": options.nan_policy}

    def fit(simulator: Any, x: Any, bounds: Any) -> Calibration:
        return calibrate_simulator(simulator, x, y, bounds, **method, **noise)

    if runs is None:
        function = _import_simulator(options.simulator)
        try:
            return _traced_or_not(lambda f: fit(f, x, bounds), function), roles, field.notes
        except (TypeError, AttributeError) as error:
            if x is None or len(roles.inputs) > 1 or "dict" not in str(error):
                raise
        # A function of one input may expect the column itself, not a dict that holds it.
        import pandas

        column = pandas.DataFrame(x)[roles.inputs[0]]
        return _traced_or_not(lambda f: fit(f, column, bounds), function), roles, field.notes

    outputs = runs.numbers(roles.response, may_be_missing=True)
    notes = field.notes + runs.notes
    if (failed := np.isnan(outputs)).any():
        rows = listing(np.array(runs.rows)[failed])
        notes.append(f"{runs.path}: {failed.sum()} failed runs have no output, in rows {rows}.")
    theta = {name: runs.numbers(name) for name in roles.parameters}
    model: Any = _SMOOTHERS[options.emulator or "gp"]
    emulator = emulate(
        _inputs(runs, roles, options),
        theta,
        {roles.response: outputs},
        model=model,
        key=options.seed,
    )
    return (
        fit(emulator, x, {runs.find(name) or name: b for name, b in bounds.items()}),
        roles,
        notes,
    )


def _as_json(
    options: argparse.Namespace, boot: Bootstrap, summary: Summary, roles: Roles, notes: list[str]
) -> str:
    from .report import versions

    (_, names), *columns = interval_table(record_of(boot), options.level).items()
    theta = {
        name: {key: values[j] if math.isfinite(values[j]) else None for key, values in columns}
        for j, name in enumerate(names)
    }
    content = {
        "theta": theta,
        "level": options.level,
        "noise_sd": float(boot.fit.noise_sd),
        "loss": float(boot.fit.loss),
        "converged": bool(boot.fit.converged),
        "replicates": options.replicates,
        "failed_replicates": int(np.sum(~np.asarray(boot.converged))),
        "seed": options.seed,
        "columns": roles._asdict(),
        "diagnostics": [*notes, *summary.diagnostics],
        "versions": versions(),
    }
    return json.dumps(content, indent=2, allow_nan=False)


def calibrate(options: argparse.Namespace, arguments: Sequence[str]) -> Sequence[str]:
    check_level(options.level)
    check_count("--replicates", options.replicates, 2, MAX_REPLICATES)
    source = options.simulator and options.simulator.rpartition(":")[0]
    _check_outputs([options.report, options.save], [options.field, options.runs, source])
    if options.report:
        from .. import plot  # noqa: F401 (a missing matplotlib should stop us before the work)
    # What the user's simulator prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        fit, roles, notes = _fit(options)
        scheme = {"resample_design": options.resample_design, "noise": options.noise}
        boot = bootstrap(fit, options.replicates, key=options.seed, **scheme)
        summary = boot.summary(options.level)
        if options.save:
            save(options.save, boot)
        if options.report:
            from .report import render

            page = render(boot, summary, roles.describe() + notes, options, arguments)
            with replacing(options.report) as file:
                file.write(page.encode())
    if options.json:
        print(_as_json(options, boot, summary, roles, notes))
        return ()
    print(*(textwrap.fill(line, 88) for line in roles.describe() + notes), "", summary, sep="\n")
    for label, path in (("Report", options.report), ("Saved", options.save)):
        if path:
            print(f"{label}: {path}")
    return summary.diagnostics


def _inert(text: Any) -> Any:
    """Keep a spreadsheet from running a user's text as a formula."""
    return f"'{text}" if isinstance(text, str) and text.startswith(tuple("=+-@\t\r")) else text


def predict(options: argparse.Namespace, arguments: Sequence[str]) -> Sequence[str]:
    import pandas

    check_level(options.level)
    _check_outputs([options.output], [options.saved, options.new])
    with contextlib.redirect_stdout(sys.stderr):
        function = _import_simulator(options.simulator) if options.simulator else None
        result = _traced_or_not(lambda f: load(options.saved, f), function)
        if not isinstance(result, Bootstrap) or not record_of(result).fit.field.has_inputs:
            raise ValueError(
                f"{options.saved} must hold a bootstrap of a fit with inputs, to give bands at new "
                "inputs. Save one with jaxcal calibrate --save."
            )
        table, field = _table(options.new, options), record_of(result).fit.field
        columns = _new_inputs(table, field, options)
        x = columns if field.layout.kind == "named" else np.column_stack(list(columns.values()))
        results = {}
        for part in (*PARTS, "observation"):
            lower, upper = result.band(x, part, options.level)
            values = {part: result.fit.predict(x, part)} if part in PARTS else {}
            results |= values | {f"{part}_lower": lower, f"{part}_upper": upper}
    names, series = list(columns), [[*map(_inert, c.tolist())] for c in columns.values()]
    for k, output in enumerate(field.output_names):
        names += [f"{output}_" * (len(field.output_names) > 1) + title for title in results]
        series += [
            np.reshape(values, (len(values), -1))[:, k].tolist() for values in results.values()
        ]
    frame = pandas.DataFrame(dict(enumerate(series)))
    text = frame.to_csv(index=False, header=[_inert(str(n)) for n in names], lineterminator="\n")
    for note in table.notes:
        print(f"jaxcal: note: {note}", file=sys.stderr)
    if options.output:
        with replacing(options.output) as file:
            file.write(text.encode())
    else:
        sys.stdout.write(text)
    return ()


def _new_inputs(table: Table, field: Field, options: argparse.Namespace) -> dict[Any, np.ndarray]:
    """A factor fitted from Python may have numbers for its levels."""
    special, columns = (
        field.special,
        dict(zip(field.layout.names, field.layout.levels, strict=True)),
    )
    if special.labels and table.find(str(special.grouping)):
        columns[special.grouping] = special.labels

    def read(name: Any, levels: Sequence[Any]) -> np.ndarray:
        if name == special.dated:
            return table.times(str(name), options.date_order)
        is_text = levels and isinstance(levels[0], str)
        return table.labels(str(name)) if is_text else table.numbers(str(name))

    return {name: read(name, levels) for name, levels in columns.items()}
