"""Spare the one-off, ill-conditioned steps of a float32 program their rounding errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ._arrays import float_type, is_traced, result_type
from ._compile import compiled, in_trace

Result = TypeVar("Result")


@compiled
def _cast(tree: PyTree, floats: type) -> PyTree:
    def cast(leaf: Any) -> Any:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf.astype(floats)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(cast, tree)


def widened(step: Callable[..., Result], *arrays: PyTree) -> Result:
    """`step(*arrays)`, with float32 results worked out in float64 where the device has it.

    Jitter and floors stay those of float32, in which the results will be used. A traced call
    cannot safely change precision, and is left as it is.
    """
    has_float64 = jax.default_backend() in ("cpu", "gpu")
    if float_type() == np.float64 or not has_float64 or is_traced(arrays) or in_trace():
        return step(*arrays)
    with jax.enable_x64(True), result_type(np.float32):
        return _cast(step(*_cast(arrays, np.float64)), np.float32)
