"""Gaussian-process regression with a product kernel."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .kernel import Kernel, Prior

FAMILIES = ("matern52", "matern32", "squared_exponential")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _correlation(family: str, gaps: Float[Array, "D *pairs"]) -> Float[Array, "*pairs"]:
    """The product over inputs, at gaps in length scales, for the price of one exponential."""
    if family == "squared_exponential":
        return jnp.exp(-sum(gap**2 for gap in gaps) / 2)
    scaled = [jnp.abs(gap) * (5 if family == "matern52" else 3) ** 0.5 for gap in gaps]
    # Each polynomial is kept less its leading one, which would round away a small gap's digits.
    terms = [a + a**2 / 3 if family == "matern52" else a for a in scaled]
    excess = functools.reduce(lambda total, term: total + term * (1 + total), terms)
    decay = jnp.exp(-sum(scaled))
    # The cap changes nothing that the exponential leaves, and keeps the product finite.
    return decay + jnp.fmin(excess, 1e30) * decay


def _log_slope(family: str, gaps: Array) -> Array:
    if family == "matern52":
        a = 5**0.5 * jnp.abs(gaps)
        return -5 * gaps * (1 + a) / (3 + a * (3 + a))
    return -3 * gaps / (1 + 3**0.5 * jnp.abs(gaps)) if family == "matern32" else -gaps


@_correlation.defjvp
def _(family: str, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value, slopes = _correlation(family, *primals), _log_slope(family, *primals)
    return value, value * sum(s * t for s, t in zip(slopes, tangents[0], strict=True))


@dataclass(frozen=True)
class ProductKernel(Kernel):
    """Its hyperparameters are the log length scales. Distinct factor levels are one apart."""

    family: str
    length_scale: tuple[float, ...] | None
    has_cheap_slopes = True

    def prior(self) -> Prior:
        count = len(self.levels)
        # Distances across the box grow with the root of its dimension.
        return Prior(np.full(count, np.log(2 * count**0.5)), np.full(count, 1.5))

    def given_hyper(self, span: Float[Array, " D"]) -> Float[Array, " h"] | None:
        return None if self.length_scale is None else jnp.log(jnp.array(self.length_scale) / span)

    def pieces(self, a: Array, b: Array, columns: slice) -> Float[Array, "k n r"]:
        gaps = a.T[:, :, None] - b.T[:, None, :]
        if not self.is_factor[columns].any():
            return gaps
        return jnp.where(self.is_factor[columns, None, None], gaps != 0, gaps)

    def combine(self, hyper: Array, pieces: Any) -> Float[Array, "n r"]:
        if not len(pieces):
            return jnp.ones(pieces.shape[1:], pieces.dtype)
        return _correlation(self.family, pieces * jnp.exp(-hyper)[:, None, None])

    def with_slopes(self, hyper: Array, pieces: Any) -> tuple[Array, Float[Array, "h n r"]]:
        value, gaps = self.combine(hyper, pieces), pieces * jnp.exp(-hyper)[:, None, None]
        return value, -gaps * _log_slope(self.family, gaps) * value

    def split(self, hyper: Array, x: Array, knots: Array) -> tuple[Array, Callable[[Array], Array]]:
        def part(points: Array, columns: slice) -> Array:
            return self.combine(hyper[columns], self.pieces(points, knots[:, columns], columns))

        count = x.shape[1]
        return part(x, slice(count))[:, None], lambda theta: part(theta[None], slice(count, None))

    def right_slopes(
        self, right: Callable[[Array], Array], hyper: Array, theta: Array, knots: Array
    ) -> Float[Array, "d 1 r"]:
        # Each parameter moves one factor, which forward mode would find out d times over.
        rates = jnp.exp(-hyper[-len(theta) :, None])
        gaps = (theta[:, None] - knots[:, -len(theta) :].T) * rates
        return (_log_slope(self.family, gaps) * rates)[:, None] * right(theta)
