"""Precision, tracing, keys and small array helpers."""

import functools
import numbers
import operator
from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree, UInt32

# Checked arguments stay in NumPy unless traced, as every eager JAX operation compiles a program.
Values: TypeAlias = Any

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SHORT = 8  # terms of a sum


def float_type() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon() -> float:
    return float(np.finfo(float_type()).eps)


def tiny() -> float:
    """A positive floor that is negligible beside any real value, yet safe to divide by."""
    return float(np.finfo(float_type()).tiny) / epsilon()


def exact_products(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep matrix products from TF32. Derivative rules are traced apart, so each needs this too."""

    @functools.wraps(function)
    def call(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*positional, **named)

    return call


def is_traced(*trees: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def in_trace(*trees: PyTree) -> bool:
    """Whether these are traced, or an enclosing `jit` is recording, as it does for constants."""
    return is_traced(*trees) or is_traced(jax.device_put(np.int32(0)))


def device_of(*trees: PyTree) -> Any:
    """Where a program of these will run: where one of them is pinned, or else by default."""
    for leaf in jax.tree.leaves(trees):
        if isinstance(leaf, jax.Array) and not is_traced(leaf) and leaf.committed:
            return min(leaf.devices(), key=lambda device: device.id)
    default = jax.config.values["jax_default_device"]
    return default if isinstance(default, jax.Device) else jax.local_devices(backend=default)[0]


def namespace(*trees: PyTree) -> Any:
    return jnp if is_traced(*trees) else np


def frozen(tree: Result) -> Result:
    """Without derivatives. Under `grad` alone, a program of this is the one already compiled."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def known(value: Values) -> np.ndarray | None:
    """The numbers in an array, which `grad` and `jvp` have but `jit` and `vmap` do not."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
    return None if is_traced(value) else np.asarray(value)


def on_host(tree: Result) -> Result:
    """In NumPy unless it is traced, so that a little arithmetic on it compiles nothing."""
    return tree if is_traced(tree) else jax.device_get(tree)


def key_data(key: int | PRNGKeyArray) -> UInt32[Values, "2"]:
    """The two words of a threefry key, from an int, a typed key or a raw one."""
    if isinstance(key, numbers.Integral):
        return np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
    if isinstance(key, jax.Array | np.ndarray):
        words: Any = key
        if jnp.issubdtype(words.dtype, jax.dtypes.prng_key):
            words = jax.random.key_data(words)
        elif words.shape == () and jnp.issubdtype(words.dtype, jnp.integer):
            return jnp.stack([jnp.zeros_like(words), words]).astype(jnp.uint32)
        if words.dtype == np.uint32 and words.ndim == 1 and len(words) >= 2:
            return words[-2:].copy() if isinstance(words, np.ndarray) else words[-2:]
    raise TypeError(f"key must be an int or a single JAX random key, not {key!r}.")


def map_rows(
    function: Callable[[Any], Result], rows: PyTree, cost: int, most: int | None = None
) -> Result:
    """`vmap` over the leading axis, in chunks of at `most` so many rows.

    They are smaller if each row holds `cost` values and the memory asks for that.
    """
    count = len(jax.tree.leaves(rows)[0])
    if count == 1:
        only = function(jax.tree.map(lambda leaf: leaf[0], rows))
        return jax.tree.map(lambda leaf: leaf[None], only)
    chunks = min(count, max(-(-count * cost // 2**22), -(-count // (most or count))))
    if chunks <= 1:
        return jax.vmap(function)(rows)
    if chunks == count:
        return jax.lax.map(function, rows)
    # Repeating the last row, unlike lax.map's own remainder, compiles `function` only once.
    size = -(-count // chunks)
    index = np.minimum(np.arange(chunks * size), count - 1).reshape(chunks, size)
    result = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[index], rows))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:count], result)


def short_sum(values: Array, axis: int = -1) -> Array:
    """Over an axis that is often short. Under `vmap`, XLA's own sum is then many times slower."""
    if not 0 < values.shape[axis] <= _SHORT:
        return jnp.sum(values, axis)
    return functools.reduce(operator.add, jnp.unstack(values, axis=axis))


def short_max(values: Array) -> Array:
    """Of a vector, for the same reason."""
    if not 0 < len(values) <= _SHORT:
        return jnp.max(values)
    return functools.reduce(jnp.maximum, jnp.unstack(values))


def clip(value: Values, lower: Values, upper: Values) -> Array:
    """Clip, with a derivative of one on the bound itself, where `jnp.clip` gives a half."""
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def finite_or_zero(value: Array) -> Array:
    return jnp.where(jnp.isfinite(value), value, 0)


def magnitude(value: Array, axis: int | None = None) -> Array:
    """A constant to divide by so that squares neither overflow nor underflow."""
    largest = jnp.max(jnp.abs(jax.lax.stop_gradient(value)), axis=axis)
    return jnp.where(largest > 0, largest, 1)


def safe_sqrt(value: Array) -> Array:
    """A square root that is zero, with a zero derivative, at zero and below."""
    return jnp.where(value <= 0, 0, jnp.sqrt(jnp.where(value <= 0, 1, value)))
