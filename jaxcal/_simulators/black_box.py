"""Simulators that JAX cannot trace."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import float_type, is_traced
from .._checks import warn
from .._columns import as_numbers
from .outputs import check_shape


class BlackBox:
    """A Python function that compiled code calls back. See `black_box`."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self._function = function
        self._error: Exception | None = None
        self._watchers = 0

    def __call__(self, x: Any, theta: Any) -> Any:
        if is_traced(x, theta):
            raise TypeError(
                "A black_box was called inside traced code. Wrap the whole simulator in "
                "black_box, and pass that to calibrate."
            )
        return self._function(x, theta)

    def _call_back(
        self,
        arguments: Callable[[Any, Any], tuple[Any, Any]],
        tidy: Callable[[Any], Any],
        shape: tuple[int, int],
        x: Array,
        theta: Array,
    ) -> Array:
        dtype = float_type()

        def once(x: np.ndarray, theta: np.ndarray) -> np.ndarray:
            if not np.isfinite(theta).all():
                return np.full(shape, np.nan)
            try:
                output = tidy(self._function(*arguments(x.astype(float), theta.astype(float))))
                return check_shape(as_numbers(output, "The simulator's output"), shape)
            # An exception would lose the whole batch, so it waits for the caller in `watch`.
            except Exception as error:
                if self._error is None and not self._watchers:
                    warn(f"The simulator raised {error!r}, which counts as a NaN output.")
                self._error = self._error or error
                return np.full(shape, np.nan)

        def each(x: Any, theta: Any) -> np.ndarray:
            x, theta = np.asarray(x), np.asarray(theta)
            batch = np.broadcast_shapes(x.shape[:-2], theta.shape[:-1])
            x = np.broadcast_to(x, batch + x.shape[-2:])
            theta = np.broadcast_to(theta, batch + theta.shape[-1:])
            outputs = [once(x[index], theta[index]) for index in np.ndindex(batch)]
            return np.reshape(outputs, batch + shape).astype(dtype)

        result = jax.ShapeDtypeStruct(shape, dtype)
        return jax.pure_callback(each, result, x, theta, vmap_method="expand_dims")


def watch(box: BlackBox | None, run: Callable[[], Any]) -> tuple[Any, Exception | None]:
    """Run compiled code, and return with its result the first exception the black box raised."""
    if box is None:
        return run(), None
    box._error = None
    box._watchers += 1
    try:
        result = run()
        if not is_traced(result):
            jax.block_until_ready(result)
    finally:
        box._watchers -= 1
    error, box._error = box._error, None
    return result, error


def raising(box: BlackBox | None, run: Callable[[], Any]) -> Any:
    result, error = watch(box, run)
    if error is not None:
        raise error
    return result


def black_box(function: Callable[[Any, Any], Any]) -> BlackBox:
    """Make a simulator of NumPy, SciPy or any other Python code.

    `function(x, theta)` gets NumPy arrays, one theta at a time, always inside the bounds.
    Derivatives are finite differences, so give solvers tight tolerances. An exception that it
    raises comes out of `calibrate` and `predict` unchanged. In `bootstrap`, and under `jit`,
    it counts as a NaN output and is shown in a warning.
    """
    if isinstance(function, BlackBox):
        return function
    if not callable(function):
        raise TypeError(f"black_box needs a function f(x, theta), not {function!r}.")
    return BlackBox(function)
