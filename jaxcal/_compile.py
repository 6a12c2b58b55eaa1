"""Compilation: a bounded cache of programs, built no more carefully than their run time repays."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from ._arrays import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PROGRAMS_KEPT = 8
# With no axis longer than this, a program that runs once spends its time compiling.
_SHORT_AXIS = 160


def in_trace() -> bool:
    """Whether an enclosing `jit` is recording, which it does even for constant arguments."""
    return is_traced(jax.device_put(np.int32(0)))


@functools.cache
def _options(quick: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
    if quick:
        options["xla_backend_optimization_level"] = 0
    # Where XLA still has its older code generator, that compiles these programs in half the time.
    older = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(older)
    except jax.errors.JaxRuntimeError:
        return options
    return older


def compiled(
    function: Callable[Arguments, Result], *, hot: bool = False
) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit`, with exact matrix products and a bounded cache.

    JAX keeps thousands of programs for a function that stays alive. Here each set of static
    arguments gets a function of its own, so forgetting it frees the program and the simulator.
    A `hot` function runs many times, and is always optimised in full.
    """

    untyped: Any = function

    @functools.lru_cache(PROGRAMS_KEPT)
    def specialise(structure: Any, constants: tuple[Any, ...]) -> Callable[[bool | None], Any]:
        def call(arrays: list[Any]) -> Result:
            leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
            positional, named = jax.tree.unflatten(structure, leaves)
            with jax.default_matmul_precision("highest"):
                return untyped(*positional, **named)

        @functools.cache
        def build(quick: bool | None) -> Any:
            return jax.jit(call, compiler_options=None if quick is None else _options(quick))

        call.__name__ = function.__name__
        return build

    @functools.wraps(function)
    def dispatch(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((positional, named))
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if a is not None else c for a, c in zip(arrays, leaves, strict=True))
        quick = None  # only an outermost jit may have options
        if not (is_traced(arrays) or in_trace()):
            axes = (length for array in arrays if array is not None for length in array.shape)
            quick = not hot and max(axes, default=0) <= _SHORT_AXIS
        return specialise(structure, constants)(quick)(arrays)

    return dispatch
