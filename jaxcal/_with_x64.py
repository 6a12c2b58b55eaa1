"""Run a function with float64 turned on, inside a float32 program.

`jax.enable_x64` alone is not enough. `vmap` and `grad` rewrite a trace after that context has
ended, and truncate it. So the function is one primitive, whose rules transform it inside.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

# Its arguments and results are at most 32 bits wide, and it closes over no tracer.
Flat: TypeAlias = Callable[..., Sequence[Array]]

_primitive = Primitive("with_x64")
_primitive.multiple_results = True


def with_x64(function: Flat, *arrays: Any) -> Sequence[Array]:
    return _primitive.bind(*arrays, function=function)


def _run(*arrays: Any, function: Flat) -> Sequence[Array]:
    with jax.enable_x64(True), jax.default_matmul_precision("highest"):
        return function(*arrays)


def _shapes(*arrays: Any, function: Flat) -> list[Any]:
    results = jax.eval_shape(functools.partial(_run, function=function), *arrays)
    return [jax.core.ShapedArray(result.shape, result.dtype) for result in results]


def _batch(arrays: Any, axes: Any, *, function: Flat) -> tuple[Sequence[Array], list[int]]:
    results = with_x64(jax.vmap(function, tuple(axes)), *arrays)
    return results, [0] * len(results)


def _of_chosen(function: Flat, arrays: Sequence[Any], chosen: list[int]) -> Flat:
    """The function of the arguments at these places, with the others held."""

    def partial(*values: Array) -> Sequence[Array]:
        replaced = dict(zip(chosen, values, strict=True))
        return list(function(*(replaced.get(place, array) for place, array in enumerate(arrays))))

    return partial


def _push(arrays: Any, tangents: Any, *, function: Flat) -> tuple[Sequence[Array], Sequence[Array]]:
    moving = [place for place, tangent in enumerate(tangents) if type(tangent) is not ad.Zero]
    count = len(arrays)

    def slopes(*values: Array) -> Sequence[Array]:
        partial = _of_chosen(function, values[:count], moving)
        return jax.jvp(partial, tuple(values[place] for place in moving), values[count:])[1]

    # Two calls, as reverse mode must get the values without the tangents.
    return with_x64(function, *arrays), with_x64(slopes, *arrays, *(tangents[p] for p in moving))


def _pull(cotangents: Any, *arrays: Any, function: Flat) -> list[Array | None]:
    linear = [place for place, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    origin = [
        jnp.zeros(array.aval.shape, array.aval.dtype) if place in linear else array
        for place, array in enumerate(arrays)
    ]

    def transposed(*values: Array) -> Sequence[Array]:
        partial = _of_chosen(function, values[: len(origin)], linear)
        pull = jax.vjp(partial, *(values[place] for place in linear))[1]
        return pull(list(values[len(origin) :]))

    pulled = with_x64(transposed, *origin, *map(ad.instantiate_zeros, cotangents))
    found = dict(zip(linear, pulled, strict=True))
    return [found.get(place) for place in range(len(arrays))]


_primitive.def_impl(_run)
_primitive.def_abstract_eval(_shapes)
mlir.register_lowering(_primitive, mlir.lower_fun(_run, multiple_results=True))
batching.primitive_batchers[_primitive] = _batch
ad.primitive_jvps[_primitive] = _push
ad.primitive_transposes[_primitive] = _pull
