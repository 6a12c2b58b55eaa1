"""The function or program that the flags name."""

import argparse
import os
import runpy
import shlex
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._api import black_box, program
from .._simulators.tracing import UntraceableError


def _import(address: str) -> Callable[[Any, Any], Any]:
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


def files_read(options: argparse.Namespace) -> list[str | None]:
    return [options.simulator and options.simulator.rpartition(":")[0], *options.template]


def named_simulator(options: argparse.Namespace) -> Any:
    """None if the flags name none."""
    costly = {"workers": options.workers, "journal": options.journal}
    is_boxed = options.workers != 1 or options.journal
    if options.program:
        try:
            arguments = shlex.split(options.program, posix=os.name != "nt")
        except ValueError as error:
            raise ValueError(f"--program cannot be split into words: {error}.") from error
        files = {"templates": options.template, "output": options.program_output}
        return program(arguments, timeout=options.timeout, **files, **costly)
    if options.template or options.program_output or options.timeout is not None:
        raise ValueError("--template, --program-output and --timeout need --program. Add it.")
    if not options.simulator and is_boxed:
        raise ValueError("--workers and --journal need --simulator or --program. Leave them out.")
    function = options.simulator and _import(options.simulator)
    return black_box(function, **costly) if is_boxed else function


def traced_or_not(use: Callable[[Any], Any], function: Any) -> Any:
    try:
        return use(function)
    except UntraceableError:
        return use(black_box(function))
