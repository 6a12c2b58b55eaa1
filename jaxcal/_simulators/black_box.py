"""Simulators that JAX cannot trace."""

import dataclasses
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any

import cloudpickle
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._checks import warn
from .._data.columns import as_numbers
from .._data.field import Field
from .._data.parameters import Space
from .._runtime.arrays import Values, is_traced
from .._runtime.threads import call_back
from .derivatives import Mode
from .function import FunctionModel
from .interface import Calls, Model, Result, Simulator, Witness
from .signature import Signature


class BlackBox:
    """A Python function that compiled code calls back. See `black_box`."""

    def __init__(self, function: Callable[[Any, Any], Any]) -> None:
        self._function = function
        self._turn = threading.RLock()  # XLA runs independent callbacks side by side

    def __call__(self, x: Any, theta: Any) -> Any:
        if is_traced(x, theta):
            raise TypeError(
                "A black_box was called inside traced code. Wrap the whole simulator in "
                "black_box, and pass that to calibrate."
            )
        with self._turn:
            return self._function(x, theta)

    def __reduce__(self) -> tuple[Any, ...]:
        # As a decorator, black_box takes the name by which pickle would look the function up.
        home = sys.modules.get(getattr(self._function, "__module__", ""))
        if getattr(home, getattr(self._function, "__name__", ""), None) is self:
            return _unpickle, (cloudpickle.dumps(self._function),)
        return BlackBox, (self._function,)


def _unpickle(content: bytes) -> BlackBox:
    return BlackBox(cloudpickle.loads(content))


def black_box(function: Callable[[Any, Any], Any]) -> BlackBox:
    """Make a simulator of NumPy, SciPy or any other Python code.

    `function(x, theta)` gets NumPy arrays, one theta at a time, always inside the bounds.
    Derivatives are finite differences, with steps that suit any noise or rounding in it. Where it
    raises an exception, `calibrate` and `bootstrap` avoid that theta and warn. If it raises
    everywhere, or in `predict`, the exception comes out unchanged.
    """
    if isinstance(function, BlackBox):
        return function
    if not callable(function):
        raise TypeError(f"black_box needs a function f(x, theta), not {function!r}.")
    return BlackBox(function)


_watching: list[tuple[BlackBox, Calls]] = []


def _plain(values: np.ndarray) -> Any:
    return values[()]  # a scalar, where it has no axes


def _call(box: BlackBox, signature: Signature, x: np.ndarray, theta: np.ndarray) -> np.ndarray:
    if not np.isfinite(theta).all():
        return np.full(signature.shape, np.nan)
    watchers = [calls for watched, calls in list(_watching) if watched is box]
    for calls in watchers:
        calls.made += 1
    try:
        output = signature.by_name(box(signature.inputs(x), signature.structure(theta, _plain)))
        return signature.shaped(as_numbers(output, "The simulator's output"))
    # An exception would lose the whole batch, so it waits for the caller in `watch`.
    except Exception as error:
        if not watchers:
            warn(f"The simulator raised {error!r}, which counts as a NaN output.")
        for calls in watchers:
            calls.failed += 1
            if calls.error is None:
                calls.error, calls.theta = error, signature.structure(theta, np.ndarray.tolist)
        return np.full(signature.shape, np.nan)


class BoxedModel(FunctionModel):
    box: BlackBox = eqx.field(static=True)
    signature: Signature = eqx.field(static=True)

    def run(self, values: Sequence[Any]) -> Float[Array, "n q"]:
        box, signature = self.box, self.signature

        def each(theta: np.ndarray, x: np.ndarray) -> np.ndarray:
            batch = np.broadcast_shapes(x.shape[:-2], theta.shape[:-1])
            x = np.broadcast_to(x, batch + x.shape[-2:])
            theta = np.broadcast_to(theta, batch + theta.shape[-1:])
            pairs = ((x[i].astype(float), theta[i].astype(float)) for i in np.ndindex(batch))
            return np.reshape([_call(box, signature, *p) for p in pairs], batch + signature.shape)

        return call_back(each, signature.shape, *values)

    def watch(self, run: Callable[[], Result]) -> tuple[Result, Calls]:
        _watching.append(entry := (self.box, Calls()))
        try:
            result = run()
            return result if is_traced(result) else jax.block_until_ready(result), entry[1]
        finally:
            _watching.remove(entry)

    def lane_cost(self, size: int, parameters: int) -> int:
        return 2**22  # one at a time: lanes that have finished would still call Python

    @property
    def mode(self) -> Mode:
        return "differences"

    @property
    def may_be_rough(self) -> bool:
        return True

    @property
    def calls_python(self) -> bool:
        return True

    @property
    def thread_safe(self) -> bool:
        return False


class Boxed(Simulator):
    box: BlackBox = eqx.field(static=True)

    def bind(self, field: Field, space: Space, x: Any) -> tuple[Simulator, Model]:
        signature = Signature.of(field, space, x)
        return self, BoxedModel([field.x[: field.shape[0]]], space, self.box, signature)

    def move(self, model: Any, x: Any, inputs: Float[Values, "n p"], witness: Witness) -> Model:
        signature = model.signature.on(x, len(inputs))
        return dataclasses.replace(model, arrays=[inputs], signature=signature)
