"""Sines and cosines that a CPU can vectorise.

XLA calls the C library for each element, which is most of the cost of a cheap simulator that has
one. These are polynomials, whose error is about that of rounding the argument.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .traces import edit

_PI = 3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16  # in parts, as Cody's
_TAYLOR = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]


def _polynomial(angle: Array, quarters: int) -> Array:
    """The sine of the angle plus so many quarter turns."""
    halves = jnp.floor(angle * (1 / np.pi) + (quarters + 1) / 2)
    rest = functools.reduce(lambda rest, part: rest - (halves - quarters / 2) * part, _PI, angle)
    rest = jnp.clip(rest, -2, 2)  # a huge angle has no digits left, but its sine stays bounded
    series = functools.reduce(lambda total, term: total * rest**2 + term, _TAYLOR[::-1])
    return rest * series * (1 - 2 * halves + 4 * jnp.floor(halves / 2))


def _exact(angle: Array, quarters: int) -> Array:
    return (jnp.cos if quarters % 2 else jnp.sin)(angle) * (-1) ** (quarters // 2)


_sine = Primitive("quick_sine")
_sine.def_impl(_exact)
_sine.def_abstract_eval(lambda angle, quarters: angle)
mlir.register_lowering(_sine, mlir.lower_fun(_exact, multiple_results=False))
mlir.register_lowering(_sine, mlir.lower_fun(_polynomial, multiple_results=False), platform="cpu")
batching.defvectorized(_sine)
ad.defjvp(_sine, lambda change, angle, quarters: change * _sine.bind(angle, quarters=quarters + 1))


def with_quick_sines(jaxpr: Jaxpr) -> Jaxpr:
    def replace(step: JaxprEqn) -> JaxprEqn:
        name, kind = step.primitive.name, step.outvars[0].aval if step.outvars else None
        if name not in ("sin", "cos") or getattr(kind, "dtype", None) != np.float64:
            return step
        return step.replace(primitive=_sine, params={"quarters": int(name == "cos")})

    return edit(ClosedJaxpr(jaxpr, [None] * len(jaxpr.constvars)), replace).jaxpr
