"""A state that each row maps to the next: row by row on a CPU, and by halves on an accelerator.

By halves, n rows take about 2 log₂ n rounds of kernels and not n. That is twice the arithmetic and
far more code to compile, and gains nothing on a CPU.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import device_of


class Affine(NamedTuple):
    """s ↦ a s + b."""

    a: Array
    b: Array

    def __call__(self, state: Array) -> Array:
        return self.a * state + self.b

    def then(self, other: "Affine") -> "Affine":
        return Affine(other.a * self.a, other(self.b))


class Fractional(NamedTuple):
    """s ↦ (a s + b) / (c s + 1). Nothing is negative, so nothing cancels."""

    a: Array
    b: Array
    c: Array

    def __call__(self, state: Array) -> Array:
        return (self.a * state + self.b) / (self.c * state + 1)

    def then(self, other: "Fractional") -> "Fractional":
        unit = other.c * self.b + 1
        a, c = other.a * self.a + other.b * self.c, other.c * self.a + self.c
        return Fractional(a / unit, other(self.b), c / unit)


def states_before(maps: Affine | Fractional) -> Float[Array, "n *batch"]:
    """The state that each row's map is applied to, starting from zero."""
    first = jnp.zeros_like(maps.b[0])
    if device_of(maps).platform == "cpu":
        return jax.lax.scan(lambda state, row: (row(state), state), first, maps)[1]
    after = jax.lax.associative_scan(type(maps).then, maps).b
    return jnp.concatenate([first[None], after[:-1]])
