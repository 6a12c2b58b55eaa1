"""The flags that say what the user already knows, as arguments of `calibrate`."""

import argparse
from typing import Any

import jax.numpy as jnp
import numpy as np

from .cells import read_cells
from .numerals import evident_marks, looks_numeric, parse
from .roles import read_pairs
from .tables import Table

_VARIANCES = {"counts": jnp.sqrt, "proportional": jnp.abs}


def _numbers(flag: str, entries: list[str], form: str) -> dict[str, Any]:
    found = {}
    for name, text in read_pairs(flag, entries).items():
        try:
            numbers = [*map(float, text.split(":"))]
        except ValueError:
            numbers = []
        if len(numbers) != len(form.split(":")):
            raise ValueError(f"{flag} must be NAME={form}, not {name}={text}.")
        found[name] = numbers if len(numbers) > 1 else numbers[0]
    return found


def _is_comment(cells: list[str]) -> bool:
    """A row of numbers that begins with a spreadsheet's #N/A is none."""
    return cells[0].startswith("#") and not (cells[1:] and all(map(looks_numeric, cells[1:])))


def _matrix(path: str, options: argparse.Namespace) -> np.ndarray:
    """Its numbers alone, or under a header, or with labels down the side as well."""
    rows = [row.cells for row in read_cells(path, options.encoding, options.sheet)[0]]
    rows = [cells for cells in rows if not _is_comment(cells)]
    size = len(rows)
    if rows and (len(rows[-1]) != size or not all(map(looks_numeric, rows[0]))):
        size -= 1
    is_square = size > 0 and all(len(cells) - size in (0, 1) for cells in rows[-size:])
    rows = [cells[-size:] for cells in rows[-size:]] if is_square else [[""]]
    marks = evident_marks(cell for cells in rows for cell in cells)
    decimal = options.decimal or ("comma" if marks == {"comma"} else "point")
    numbers = [[parse(cell, decimal) for cell in cells] for cells in rows]
    if any(None in row for row in numbers):
        raise ValueError(
            f"--noise-covariance {path} must be a square table of numbers, with a row and a column "
            "for each measured value."
        )
    return np.array(numbers)


def read_knowledge(options: argparse.Namespace, field: Table, runs: Table | None) -> dict[str, Any]:
    def by_parameter(flag: str, entries: list[str], form: str) -> dict[str, Any] | None:
        given = _numbers(flag, entries, form).items()
        return {(runs and runs.find(name)) or name: value for name, value in given} or None

    if options.sigma and options.variance:
        raise ValueError("--sigma and --variance both give the noise's levels. Leave one out.")
    levels = _numbers("--sigma", options.sigma, "NUMBER").items()
    sigma = {field.require(name): level for name, level in levels} or None
    covariance = options.noise_covariance
    return {
        "sigma": _VARIANCES.get(options.variance, sigma),
        "absolute_sigma": options.absolute_sigma,
        "noise_covariance": covariance and _matrix(covariance, options),
        "loss": options.loss,
        "prior": by_parameter("--prior", options.prior, "MEAN:SD"),
        "init": by_parameter("--init", options.init, "NUMBER"),
    }
