"""Keep matrix factorisations from deadlocking XLA's CPU threads.

A batched LAPACK call blocks a thread of XLA's pool while it waits for the others, so two at once
hang a two-core machine. Batches are therefore cut into pieces that jaxlib does not share out.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.core
from jax.extend.core import JaxprEqn
from jaxtyping import Array

from .sealed import Flat, primitive, sealed
from .traces import edit

Result = TypeVar("Result")

_CHEAP = ("cholesky", "lu", "triangular_solve")
_COSTLY = (
    *("eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "ormqr", "qr"),
    *("schur", "svd", "tridiagonal", "tridiagonal_solve"),
)
_UNSHARED_WORK = 50_000  # jaxlib shares out 200,000 operations, and a complex one counts as three


def unblocked(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function of arrays, safe whatever it factorises and however it is transformed."""

    def call(*arguments: Any) -> Result:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        jaxpr, count = closed.jaxpr, len(closed.consts)

        def flat(*values: Array) -> Sequence[Array]:
            return jax.core.eval_jaxpr(jaxpr, values[:count], *values[count:])

        results = sealed(_in_pieces, flat, *closed.consts, *jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(results)

    return call


def _in_pieces(function: Flat, arrays: Sequence[Any]) -> Sequence[Array]:
    closed = edit(jax.make_jaxpr(function)(*arrays), _cut)
    return jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)


def _cut(equation: JaxprEqn) -> JaxprEqn:
    step, options = equation.primitive, equation.params
    if step.name == "linear_solve":  # lineax's, and so diffrax's, hides its LAPACK calls
        function, run = functools.partial(step.impl, **options), _in_pieces
    elif step.name in _CHEAP + _COSTLY:
        shapes: list[Any] = [getattr(v.aval, "shape", ()) for v in equation.invars]
        batch, (rows, columns) = max(shapes, key=len)[:-2], max(shapes[::-1], key=len)[-2:]
        piece = _UNSHARED_WORK // max(rows * columns * max(rows, columns), 1)
        piece = max(piece * (step.name in _CHEAP), 1)
        if math.prod(batch) <= piece:
            return equation
        function = functools.partial(step.bind, **options)
        run = functools.partial(_loop, batch, piece)
    else:
        return equation
    return equation.replace(primitive=primitive, params={"run": run, "function": function})


def _loop(batch: tuple[int, ...], piece: int, function: Flat, arrays: Sequence[Any]) -> Any:
    def in_pieces(*arrays: Array) -> list[Array]:
        listed = [array.reshape(-1, *array.shape[len(batch) :]) for array in arrays]
        size = piece if piece > 1 else None
        results = jax.lax.map(lambda a: function(*a), listed, batch_size=size)
        return [result.reshape(*batch, *result.shape[1:]) for result in jax.tree.leaves(results)]

    def whole(*arrays: Array) -> list[Array]:
        return jax.tree.leaves(function(*arrays))

    return jax.lax.platform_dependent(*arrays, cpu=in_pieces, default=whole)
