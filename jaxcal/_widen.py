"""Spare the one-off, ill-conditioned steps of a float32 program their rounding errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._arrays import float_type
from ._compile import compiled, in_trace

Result = TypeVar("Result")


@compiled
def _cast(tree: PyTree, floats: type) -> PyTree:
    def cast(leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(floats)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(cast, tree)


def can_widen(*arrays: PyTree) -> bool:
    """Whether float32 is in use on a device with float64. A traced call must keep its precision."""
    has_float64 = jax.default_backend() in ("cpu", "gpu")
    return float_type() == np.float32 and has_float64 and not in_trace(arrays)


def widened(step: Callable[..., Result], *arrays: PyTree) -> Result:
    """`step(*arrays)`, with float32 results worked out in float64 where that is possible."""
    if not can_widen(arrays):
        return step(*arrays)
    with jax.enable_x64(True):
        return _cast(step(*_cast(arrays, np.float64)), np.float32)
