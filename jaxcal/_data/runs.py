"""The simulator's runs, checked once."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._checks import quoted, rows_text, warn
from .._runtime.arrays import Values, float_type, known, namespace
from .columns import check_same_rows
from .field import name_outputs, read_outputs
from .inputs import Layout, read_inputs, row_order
from .parameters import split_columns

_FEWEST = 3


class Runs(eqx.Module):
    x: Float[Values, "m p"]
    theta: Float[Values, "m d"]
    y: Float[Values, "m q"]
    order: Int[Values, " m"]
    layout: Layout = eqx.field(static=True)
    theta_layout: Layout = eqx.field(static=True)
    outputs: tuple[Any, ...] | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def names(self) -> tuple[Any, ...] | None:
        return self.theta_layout.names if self.theta_layout.kind == "named" else None

    @property
    def output_names(self) -> tuple[Any, ...]:
        return name_outputs(self.outputs, self.y.shape[-1])

    @property
    def inputs(self) -> Float[Values, "m p+d"]:
        return namespace(self.x, self.theta).concatenate([self.x, self.theta], axis=1)


def read_runs(x: Any, theta: Any, y: Any) -> Runs:
    if theta is None:
        raise TypeError("theta is None. Give the parameter values of each run.")
    layout, inputs = read_inputs(x)
    theta_layout, parameters = read_inputs(split_columns(theta, 1), "theta")
    response, outputs, _ = read_outputs(y)
    if any(theta_layout.levels):
        labelled = [n for n, v in zip(theta_layout.names, theta_layout.levels, strict=True) if v]
        raise TypeError(
            f"theta must be numeric, but {quoted(labelled)} holds labels. Move it to x."
        )
    if shared := [n for n in layout.names if n in theta_layout.names and layout.kind != "matrix"]:
        raise ValueError(
            f"x and theta both have {quoted(shared)}. Keep each column in one of them."
        )
    if x is None:
        inputs = np.zeros((len(parameters), 0), float_type())
    lengths = {"x": len(inputs), "theta": len(parameters), "y": len(response)}
    if x is None:
        del lengths["x"]
    check_same_rows({"x": x, "theta": theta, "y": y}, lengths)

    notes = []
    values = known(response)
    if values is not None and np.isinf(values).any():
        raise ValueError(
            f"y is infinite in {rows_text(np.isinf(values))}. Correct those runs, or set their "
            "output to NaN to leave them out as failed."
        )
    failed: Any = np.zeros(len(response), bool) if values is None else np.isnan(values).any(axis=1)
    if (~failed).sum() < _FEWEST:
        raise ValueError(
            f"y has {(~failed).sum()} usable runs ({failed.sum()} more are NaN), and an emulator "
            f"needs at least {_FEWEST}. Add runs."
        )
    if failed.any():
        notes.append(
            f"{failed.sum()} of {len(failed)} runs failed (NaN output) and are left out of the "
            f"emulator: {rows_text(failed)}. If they share a region, do not rely on it there."
        )
        warn(notes[0])
        inputs, parameters, response = (part[~failed] for part in (inputs, parameters, response))
    both = namespace(inputs, parameters).concatenate([inputs, parameters], axis=1)
    order = row_order(layout.names + theta_layout.names, both, response)
    return Runs(inputs, parameters, response, order, layout, theta_layout, outputs, tuple(notes))
