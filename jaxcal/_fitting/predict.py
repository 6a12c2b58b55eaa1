"""A fit at new inputs."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import check_memory, quoted, warn
from .._runtime.arrays import Values, float_type
from .._runtime.compile import compiled
from .._simulators.interface import Simulator
from .._simulators.witness import check_unchanged
from .fit import Fit

PARTS = ("reality", "simulator", "discrepancy")
_MAIN_EFFECT_ROWS = 200


class Query(NamedTuple):
    """New inputs, checked, with the simulator's model on them if it is needed."""

    x: Float[Values, "n p"]
    model: Any
    with_discrepancy: bool

    def window(self, first: int, rows: int) -> "Query":
        if rows == len(self.x):
            return self
        model = self.model and self.model.window(first, rows)
        return Query(self.x[first : first + rows], model, self.with_discrepancy)


def read_query(fit: Fit, simulator: Simulator, x: Any, part: str) -> Query:
    field, x = fit.field, fit.field.special.with_days(x)
    inputs = field.layout.encode(x)
    if fit.discrepancy is not None:
        size = len(inputs) * fit.discrepancy.coefficients.shape[-1]
        check_memory(f"x of {len(inputs):,} rows", size, "Predict at fewer rows at a time.")
        if beyond := field.layout.outside(inputs, field.x):
            warn(
                f"The prediction is outside the range of the field data in {quoted(beyond)}. "
                "The discrepancy there is an extrapolation, so do not rely on it."
            )
    if part == "discrepancy":
        return Query(inputs, None, True)
    check_unchanged(fit.model, fit.witness)
    return Query(inputs, simulator.move(fit.model, x, inputs, fit.witness), part != "simulator")


@compiled
def evaluate(fit: Fit, query: Query) -> Float[Array, "n q"]:
    total = jnp.zeros((len(query.x), fit.field.shape[1]), float_type())
    if query.model is not None:
        total += query.model(fit.estimate.theta)
    if query.with_discrepancy and fit.discrepancy is not None:
        total += fit.discrepancy(query.x)
    return total


def read_effect(fit: Fit, name: Any, grid: Any) -> tuple[int, Float[Values, " g"]]:
    layout = fit.field.layout
    column = layout.index(name)
    alone = dataclasses.replace(
        layout, kind="vector", names=(layout.names[column],), levels=(layout.levels[column],)
    )
    return column, alone.encode(grid, "grid")[:, 0]


@compiled
def main_effect(fit: Fit, column: int, grid: Float[Values, " g"]) -> Float[Array, "g q"]:
    field = fit.field
    if fit.discrepancy is None:
        return jnp.zeros((len(grid), field.y.shape[1]), float_type())
    some = np.random.default_rng(0).permutation(len(field.y))[:_MAIN_EFFECT_ROWS]
    return fit.discrepancy.main_effect(column, grid, field.x[field.order[some]])
