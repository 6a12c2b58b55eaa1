"""Spare the ill-conditioned steps of a float32 program their rounding errors."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ._arrays import float_type
from ._compile import compiled, in_trace
from ._with_x64 import with_x64

Result = TypeVar("Result")


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _cast(tree: PyTree, floats: type) -> PyTree:
    def cast(leaf: Any) -> Any:
        if _is_float(leaf):
            return leaf.astype(floats)
        return leaf.astype(np.int32) if leaf.dtype == np.int64 else leaf

    return jax.tree.map(cast, tree)


_cast_in_one_program = compiled(_cast)


def can_widen(*arrays: PyTree) -> bool:
    """Whether float32 is in use on a device with float64, outside any trace.

    A trace may be meant for a TPU, or for derivatives that rounded results would spoil.
    """
    has_float64 = jax.default_backend() in ("cpu", "gpu")
    return float_type() == np.float32 and has_float64 and not in_trace(arrays)


def widened(step: Callable[..., Result], *arrays: PyTree) -> Result:
    """`step(*arrays)`, worked out in float64. `step` must close over no traced value."""
    if float_type() == np.float64:
        return step(*arrays)
    if not in_trace(arrays):
        with jax.enable_x64(True):
            wide = step(*_cast_in_one_program(arrays, np.float64))
            return _cast_in_one_program(wide, np.float32)
    leaves, structure = jax.tree.flatten(arrays)
    result_structures = []

    def flat(*leaves: Array) -> list[Array]:
        wide = step(*_cast(jax.tree.unflatten(structure, leaves), np.float64))
        result_structures.append(jax.tree.structure(wide))
        return jax.tree.leaves(_cast(wide, np.float32))

    results = with_x64(flat, *leaves)
    return jax.tree.unflatten(result_structures[0], results)


@compiled
def split_digits(tree: Result) -> tuple[Result, Result]:
    """Two trees that float32 can hold: the leading digits of a float64 one, and the next."""

    def leading(leaf: Any) -> Any:
        # XLA may drop a cast to float32 and back.
        return jax.lax.reduce_precision(leaf, 8, 23) if _is_float(leaf) else leaf

    coarse = jax.tree.map(leading, tree)
    return coarse, jax.tree.map(jnp.subtract, tree, coarse)


def join_digits(coarse: Result, fine: Result) -> Result:
    return jax.tree.map(jnp.add, coarse, fine)
