"""Hand JAX a NumPy array in the precision that is in force.

Once a float64 array has been a constant of a float64 trace, JAX remembers that for the object. A
float32 program is then given its eight-byte numbers, and fails.
"""

from typing import Any

import jax
import numpy as np

from ..arrays import Result, float_type


def in_precision(leaf: Any) -> Any:
    if type(leaf) is np.ndarray and leaf.dtype == np.float64:
        with np.errstate(over="ignore"):
            return leaf.astype(float_type(), copy=False)
    return leaf


def on_device(tree: Result) -> Result:
    return jax.device_put(jax.tree.map(in_precision, tree))
