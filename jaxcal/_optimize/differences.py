"""Slopes and noise levels from a function's values alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .driver import Box

_POINTS, _ORDER = 16, 6


class Stencil(NamedTuple):
    """How far finite differences step, and where they may."""

    step: Float[Array, " k"]
    lower: Float[Array, " k"] | float = -jnp.inf
    upper: Float[Array, " k"] | float = jnp.inf


def differences(
    function: Callable[[Array], Array], at: Float[Array, " k"], stencil: Stencil
) -> tuple[Array, Array]:
    """A function's value and Jacobian, by second-order differences that stay inside the bounds."""
    step = stencil.step
    near = jnp.where(at + step > stencil.upper, -step, step)
    far = jnp.where((at - step < stencil.lower) | (near < 0), 2 * near, -near)
    near, far = (at + near) - at, (at + far) - at
    offsets = jnp.concatenate([jnp.zeros_like(at)[None], jnp.diag(near), jnp.diag(far)])
    values = jnp.moveaxis(jax.vmap(function)(at + offsets), 0, -1)
    centre, size = values[..., :1], len(at)
    first, second = (
        (values[..., 1 : size + 1] - centre) / near,
        (values[..., -size:] - centre) / far,
    )
    slope = (far * first - near * second) / (far - near)
    # Beside a region where the function is NaN, one side is all there is.
    one_sided = jnp.where(jnp.isfinite(first), first, second)
    return centre[..., 0], jnp.where(jnp.isfinite(slope), slope, one_sided)


def noise_levels(
    function: Callable[[Array], Float[Array, " n"]],
    at: Float[Array, " d"],
    reach: Float[Array, " d"],
    box: Box,
) -> Float[Array, " n"]:
    """The standard deviation of each value about a smooth curve, within `reach` of a point.

    As in Moré and Wild's ECnoise, high differences along a line leave only the noise.
    """
    # An irrational spacing falls into step with no rounding of the arguments.
    reach = reach * np.cos(1 / (1 + np.arange(len(at))) ** 0.5).astype(at.dtype)
    centre = jnp.clip(at, box.lower + reach, box.upper - reach)
    line = centre + jnp.linspace(-1, 1, _POINTS)[:, None] * reach
    table = jnp.diff(jax.lax.map(function, jnp.clip(line, *box)), _ORDER, axis=0)
    finite = jnp.isfinite(table)
    squares = jnp.sum(jnp.where(finite, table, 0) ** 2, axis=0) / jnp.maximum(finite.sum(axis=0), 1)
    return jnp.sqrt(squares / math.comb(2 * _ORDER, _ORDER))
