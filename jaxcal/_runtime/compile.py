"""Compilation: a bounded cache of programs, built no more carefully than their run time repays."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from .arrays import device_of, exact_products, float_type, in_trace
from .workarounds.executable_cache import ExecutableCache
from .workarounds.host_precision import in_precision
from .workarounds.xla_options import cpu_options

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

PROGRAMS_KEPT = 8
# With no axis longer than this, a program that runs once spends its time compiling.
_SHORT_AXIS = 160
_caches: list[ExecutableCache] = []


@contextlib.contextmanager
def caching_on_disk(cache: ExecutableCache) -> Iterator[None]:
    """Keep programs in this cache. None of them may run code of a user's."""
    _caches.append(cache)
    try:
        yield
    finally:
        _caches.remove(cache)


def _shapes(arrays: PyTree) -> Any:
    return tuple((leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(arrays)), float_type()


class _Jitted:
    """A jitted function of arrays. `identity` is all that decides it, if it is an outermost one."""

    def __init__(
        self, call: Callable[..., Any], options: dict[str, Any] | None, identity: Any
    ) -> None:
        self._run, self._identity = jax.jit(call, compiler_options=options), identity
        self._memory: dict[Any, tuple[int, PyTree]] = {}
        self._cached: dict[Any, Any] = {}

    def _from_disk(self, arrays: PyTree) -> Any:
        if not _caches or self._identity is None:
            return None
        if (key := (_shapes(arrays), jax.tree.structure(arrays))) not in self._cached:
            if (path := _caches[-1].place((self._identity, repr(key)))) is None:
                return None
            if (found := _caches[-1].take(path, arrays)) is None:
                traced = self._run.trace(*arrays)
                found = _caches[-1].put(path, traced.lower().compile(), traced.out_info)
            self._cached[key] = found
        return self._cached[key]

    def __call__(self, *arrays: PyTree) -> PyTree:
        cached = self._from_disk(arrays)
        return (self._run if cached is None else cached.run)(*arrays)

    def memory(self, *arrays: PyTree) -> tuple[int, PyTree]:
        """The bytes that a call allocates, by XLA's own count, and the shapes of its results."""
        if (key := _shapes(arrays)) not in self._memory:
            if (ready := self._from_disk(arrays)) is None:
                traced = self._run.trace(*arrays)
                ready = traced.lower().compile(), traced.out_info
            use = ready[0].memory_analysis()
            total = 0 if use is None else use.temp_size_in_bytes + use.output_size_in_bytes
            self._memory[key] = total, ready[1]
        return self._memory[key]


class Bound(NamedTuple):
    """A program with its leading arguments."""

    program: _Jitted
    arrays: list[Any]

    def __call__(self, *rest: PyTree) -> Any:
        return self.program(self.arrays, *rest)

    def memory(self, *rest: PyTree) -> tuple[int, PyTree]:
        return self.program.memory(self.arrays, *rest)


def _is_array(leaf: Any) -> bool:
    return eqx.is_array(leaf) or isinstance(leaf, jax.ShapeDtypeStruct)


def _binder(function: Callable[..., Any]) -> Callable[[Any, bool, bool], Bound]:
    """Give a function its leading and named arguments, and get a program of the rest.

    JAX keeps thousands of programs for a function that stays alive. Here each set of static
    arguments gets a function of its own, so forgetting it frees the program and the simulator.
    """

    @functools.lru_cache(PROGRAMS_KEPT)
    def specialise(structure: Any, constants: tuple[Any, ...]) -> Callable[[bool | None], Any]:
        def call(arrays: list[Any], *rest: PyTree) -> Any:
            leaves = [c if a is None else a for a, c in zip(arrays, constants, strict=True)]
            positional, named = jax.tree.unflatten(structure, leaves)
            return exact_products(function)(*positional, *rest, **named)

        @functools.cache
        def build(quick: bool | None) -> _Jitted:
            if quick is None:
                return _Jitted(call, None, None)
            place = function.__module__, inspect.unwrap(function).__code__.co_firstlineno
            return _Jitted(call, cpu_options(quick), (place, structure, constants, quick))

        call.__name__ = function.__name__
        return build

    def bind(arguments: Any, hot: bool, traced: bool) -> Bound:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = [in_precision(leaf) if _is_array(leaf) else None for leaf in leaves]
        constants = tuple(None if a is not None else c for a, c in zip(arrays, leaves, strict=True))
        axes = (length for array in arrays if array is not None for length in array.shape)
        quick = not hot and max(axes, default=0) <= _SHORT_AXIS
        is_plain = traced or device_of(arrays).platform != "cpu"  # an inner jit can have no options
        return Bound(specialise(structure, constants)(None if is_plain else quick), arrays)

    return bind


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Like `equinox.filter_jit`, with exact matrix products and a bounded cache."""
    bind = _binder(function)

    @functools.wraps(function)
    def dispatch(*positional: Arguments.args, **named: Arguments.kwargs) -> Result:
        return bind((positional, named), False, in_trace(positional, named))()

    return dispatch


def repeated(function: Callable[..., Any]) -> Callable[..., Bound]:
    """Like `compiled`, for a function that runs many times with the same leading arguments.

    Those are taken apart once, and the program of the remaining arrays is optimised in full.
    """
    bind = _binder(function)
    return lambda *leading, traced: bind((leading, {}), True, traced)
