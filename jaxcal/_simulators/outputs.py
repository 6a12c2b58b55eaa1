"""Checks on what a simulator returns."""

from collections.abc import Mapping
from typing import Any

from jaxtyping import Float

from .._arrays import Values, namespace
from .._checks import quoted


def by_name(output: Any, names: tuple[Any, ...] | None) -> Any:
    """Put a dict of outputs in the order of y's columns."""
    if output is None:
        raise TypeError("The simulator returned None. Make it return its outputs.")
    if not isinstance(output, Mapping):
        return output
    if names is None or not set(names) <= set(output):
        raise ValueError(
            f"The simulator returned the named outputs {quoted(output)}, but y's columns are "
            f"{quoted(names) if names else 'unnamed'}. Use the same names, or return an array."
        )
    return namespace(output).stack([output[name] for name in names], axis=-1)


def check_shape(output: Values, shape: tuple[int, int]) -> Float[Values, "n q"]:
    """Accept (n, q), or the same with an axis of length one left out. Never broadcast."""
    rows, count = shape
    allowed: list[tuple[int, ...]] = [shape]
    if rows == 1:
        allowed += [(count,), (count, 1)] + [()] * (count == 1)
    if count == 1:
        allowed.append((rows,))
    if output.shape not in allowed:
        expected = (rows * count,) if 1 in shape else shape
        raise ValueError(
            f"The simulator returned shape {output.shape}, but shape {expected} is needed to "
            "match x and y. It gets all rows of x at once, and must return one row for each."
        )
    return output.reshape(shape)
