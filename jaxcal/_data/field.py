"""The field data: inputs, measurements, weights and noise levels, checked once."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import quoted, rows_text
from .._optimize.least_squares import Target
from .._runtime.arrays import Values, float_type, known, magnitude, namespace
from .columns import (
    as_numbers,
    check_complete,
    check_same_rows,
    named_columns,
    read_columns,
    series_name,
    stack,
)
from .inputs import Layout, read_inputs, row_order


class Field(eqx.Module):
    """Field data, always with an axis of outputs.

    With no inputs, the features are the rows of one output, since they share one noise estimate.
    """

    x: Float[Values, "n p"]
    y: Float[Values, "n q"]
    weights: Float[Values, "n q"]  # of the loss, with mean one
    sigma: Float[Values, "n q"]  # relative noise level, with mean square one in each output
    order: Int[Values, " n"]
    layout: Layout = eqx.field(static=True)
    outputs: tuple[Any, ...] | None = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)  # of y as given: rows, outputs

    @property
    def has_inputs(self) -> bool:
        return self.layout.kind != "none"

    def target(self, y: Float[Array, "n q"], weights: Float[Array, "n q"]) -> Target:
        """The least-squares problem for these or resampled data, scaled to a size near one."""
        scale = magnitude(self.y)
        typical = jnp.sqrt(jnp.mean(self.weights * (self.y / scale) ** 2))
        return Target(y.ravel(), jnp.sqrt(weights).ravel() / scale, typical)

    def shaped(self, values: Float[Values, "n q"]) -> Values:
        """Predictions in the shape that y was given in."""
        if not self.has_inputs:
            return values.ravel()
        return values[:, 0] if values.shape[1] == 1 else values

    def sites(self) -> Int[Array, " n"]:
        """Number the distinct inputs in sorted order. Repeats share a number."""
        ordered = self.x[self.order]
        numbers = jnp.cumsum(jnp.any(ordered[1:] != ordered[:-1], axis=1), dtype=jnp.int32)
        return jnp.zeros_like(self.order).at[self.order[1:]].set(numbers)

    @property
    def output_names(self) -> tuple[Any, ...]:
        named = self.has_inputs or self.shape[1] == 1
        return name_outputs(self.outputs if named else None, self.y.shape[-1])


def name_outputs(names: tuple[Any, ...] | None, count: int) -> tuple[Any, ...]:
    return names or (("y",) if count == 1 else tuple(f"y[{k}]" for k in range(count)))


def read_outputs(y: Any) -> tuple[Float[Values, "n q"], tuple[Any, ...] | None, list[Any]]:
    """The response as a matrix, its columns' names, and the columns, which may hold NaN."""
    if y is None:
        raise TypeError("y is None. Give the measured or simulated outputs.")
    columns, names, _ = read_columns(y, "y")
    for column in columns:
        if column.is_factor:
            raise TypeError(f"{column.title} must hold numbers, not text. Convert it first.")
    name = series_name(y)
    return stack(columns), (name,) if name else names, columns


def read_field(x: Any, y: Any, weights: Any, sigma: Any) -> Field:
    layout, inputs = read_inputs(x)
    response, outputs, columns = read_outputs(y)
    for column in columns:
        check_complete(column)
    if x is None and response.shape[1] == 1 and named_columns(y, "y") is None:
        response = response.T
        labels = tuple(y.index) if hasattr(y, "iloc") else ()
        outputs = labels if labels and all(isinstance(n, str) for n in labels) else None
    if x is not None:
        given = {"x": x, "y": y, "weights": weights, "sigma": sigma}
        check_same_rows(given, {"x": len(inputs), "y": len(response)})
    shape = response.shape
    noise = read_per_observation("sigma", sigma, shape, outputs)
    loss = read_per_observation("weights", weights, shape, outputs)
    xp = namespace(response, noise, loss)
    if weights is None:
        loss = (xp.min(noise) / noise) ** 2
    loss = loss / xp.max(loss)
    if x is None:
        response, noise, loss = (a.reshape(-1, 1) for a in (response, noise, loss))
        inputs = np.zeros((len(response), 0), float_type())
    noise = noise / xp.max(noise, axis=0)
    return Field(
        x=inputs,
        y=response,
        weights=(loss / xp.mean(loss)).astype(float_type()),
        sigma=(noise / xp.sqrt(xp.mean(noise**2, axis=0))).astype(float_type()),
        order=(
            np.arange(len(response), dtype=np.int32)
            if x is None
            else row_order(layout.names, inputs, response)
        ),
        layout=layout,
        outputs=outputs,
        shape=shape,
    )


def read_per_observation(
    argument: str, data: Any, shape: tuple[int, int], outputs: tuple[Any, ...] | None
) -> Float[Values, "n q"]:
    """`weights` or `sigma`, given for each row, each output or both."""
    if data is None:
        return np.ones(shape)
    rows, count = shape
    if isinstance(data, Mapping) or hasattr(data, "columns"):
        columns, names, _ = read_columns(data, argument)
        if count > 1 and (outputs is None or set(names or ()) != set(outputs)):
            raise ValueError(
                f"{argument} names {quoted(names or ())}, but y's columns are "
                f"{quoted(outputs) if outputs else 'unnamed'}. Use the same names, or an array."
            )
        if names and outputs and count > 1:
            columns = [columns[names.index(name)] for name in outputs]
        data = namespace(columns).stack([column.values for column in columns], axis=1)
    elif hasattr(data, "iloc") and outputs and count > 1 and set(data.index) == set(outputs):
        data = data.loc[list(outputs)].to_numpy()[None]
    values = as_numbers(data, argument)
    if values.shape == (rows,) == (count,) and rows > 1:
        raise ValueError(
            f"{argument} has length {rows}, which could mean rows or outputs. Give it shape "
            f"({rows}, 1) for rows or (1, {count}) for outputs."
        )
    if values.shape == (rows,):
        values = values[:, None]
    if values.shape not in ((), (rows, 1), (rows, count)) and (
        count == 1 or values.shape not in ((count,), (1, count))
    ):
        raise ValueError(
            f"{argument} has shape {values.shape}, but y has {rows} rows and {count} "
            "output(s): the lengths differ. Give one value for each row, each output or both."
        )
    values = namespace(values).broadcast_to(values, shape)
    if (numbers := known(values)) is not None:
        _check_signs(argument, numbers if rows > 1 else numbers.T)
    return values


def _check_signs(argument: str, values: np.ndarray) -> None:
    faults = {"NaN or infinite": ~np.isfinite(values), "negative": values < 0}
    if argument == "sigma" or not values.any():
        faults["zero"] = values == 0
    for fault, flags in faults.items():
        if flags.any():
            raise ValueError(
                f"{argument} is {fault} in {rows_text(flags)}. Give positive, finite values."
            )
