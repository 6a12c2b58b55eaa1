"""Hand JAX an array in the precision that is in force.

Once a float64 NumPy array has been a constant of a float64 trace, JAX remembers that for the
object. A float32 program is then given its eight-byte numbers, and fails. One of JAX's own float64
arrays sets off a warning at each use there.
"""

from typing import Any

import jax
import numpy as np

from ..arrays import Result, float_type, is_traced


def in_precision(leaf: Any) -> Any:
    is_array = type(leaf) is np.ndarray or isinstance(leaf, jax.Array)
    if not is_array or leaf.dtype != np.float64 or float_type() == np.float64 or is_traced(leaf):
        return leaf
    with np.errstate(over="ignore"):
        rounded = np.asarray(leaf).astype(np.float32)
    if isinstance(leaf, jax.Array) and leaf.committed:
        return jax.device_put(rounded, leaf.sharding)
    return rounded


def on_device(tree: Result) -> Result:
    return jax.device_put(jax.tree.map(in_precision, tree))
