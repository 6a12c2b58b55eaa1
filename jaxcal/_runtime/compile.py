"""Compilation: a bounded cache of programs, built no more carefully than their run time repays."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import exact_products, float_type, in_trace
from .threads import cpu_cores, with_precision

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PROGRAMS_KEPT = 8
# With no axis longer than this, a program that runs once spends its time compiling.
_SHORT_AXIS = 160
# Where XLA still has its older code generator, that compiles these programs in half the time.
_OPTIONS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}

_compilers: ContextVar[ThreadPoolExecutor | None] = ContextVar("compilers", default=None)


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    try:
        jax.jit(lambda: 0).lower().compile({option: value})
    except Exception:  # XLA's options come and go, and so does the way that it refuses one
        return False
    return True


def _options(quick: bool) -> dict[str, Any]:
    if jax.default_backend() != "cpu":
        return {}
    wanted = _OPTIONS | ({"xla_backend_optimization_level": 0} if quick else {})
    return {option: value for option, value in wanted.items() if _is_known(option, value)}


def compile_ahead(steps: Callable[[], object], inputs: PyTree) -> None:
    """Compile the programs that `steps` calls, each on another core while the next is traced.

    Nothing runs: here a `compiled` function returns only the shapes of its results, so `steps`
    must not look at values. The programs land in JAX's cache, where the real calls find them.
    """
    if in_trace(inputs) or jax.config.values["jax_disable_jit"]:
        return
    pool = ThreadPoolExecutor(cpu_cores())
    try:
        with _compiling_on(pool):
            steps()
        pool.shutdown()  # a program that fails to compile will fail again in its real call
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


@contextlib.contextmanager
def _compiling_on(pool: ThreadPoolExecutor | None) -> Iterator[None]:
    token = _compilers.set(pool)
    try:
        yield
    finally:
        _compilers.reset(token)


class _Program:
    """A jitted function of a list of arrays."""

    def __init__(self, call: Callable[[list[Any]], Any], options: dict[str, Any] | None) -> None:
        self.run = jax.jit(call, compiler_options=options)
        self._results: dict[Any, PyTree] = {}

    def rehearse(self, arrays: list[Any], pool: ThreadPoolExecutor) -> PyTree:
        shapes = tuple(None if a is None else (a.shape, a.dtype) for a in arrays)
        if (key := (shapes, float_type())) not in self._results:
            with _compiling_on(None):  # programs inside this one are traced as usual
                traced = self.run.trace(arrays)
                lowered = traced.lower()
            pool.submit(with_precision(lowered.compile))
            self._results[key] = traced.out_info
        return self._results[key]


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def compiled(
    function: Callable[Arguments, Result], *, hot: bool = False
) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit`, with exact matrix products and a bounded cache.

    JAX keeps thousands of programs for a function that stays alive. Here each set of static
    arguments gets a function of its own, so forgetting it frees the program and the simulator.
    A `hot` function runs many times, and is always optimised in full.
    """

    untyped: Any = exact_products(function)

    @functools.lru_cache(PROGRAMS_KEPT)
    def specialise(structure: Any, constants: tuple[Any, ...]) -> Callable[[bool | None], Any]:
        def call(arrays: list[Any]) -> Result:
            leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
            positional, named = jax.tree.unflatten(structure, leaves)
            return untyped(*positional, **named)

        @functools.cache
        def build(quick: bool | None) -> _Program:
            return _Program(call, None if quick is None else _options(quick))

        call.__name__ = function.__name__
        return build

    @functools.wraps(function)
    def dispatch(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        leaves, structure = jax.tree.flatten((positional, named))
        arrays = [leaf if _is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if a is not None else c for a, c in zip(arrays, leaves, strict=True))
        quick = None  # only an outermost jit may have options
        if not in_trace(arrays):
            axes = (length for array in arrays if array is not None for length in array.shape)
            quick = not hot and max(axes, default=0) <= _SHORT_AXIS
        program, pool = specialise(structure, constants)(quick), _compilers.get()
        return program.run(arrays) if pool is None else program.rehearse(arrays, pool)

    return dispatch
