"""Smoothing-spline ANOVA and P-splines: one sum of terms over two kinds of curve."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._runtime.arrays import clip, short_sum
from .kernel import Kernel, Prior

# The mean of k1(x)² is 1/12 and that of the cubic kernel's diagonal is 1/360.
_LINE_SCALE, _CURVE_SCALE = 12, 360


def _cubic(a: Float[Array, "k n"], b: Float[Array, "k r"]) -> Float[Array, "k n r"]:
    """Wahba's kernel k2(a) k2(b) - k4(|a - b|) of scaled Bernoulli polynomials.

    Beyond the unit interval it goes on as a straight line in `a`, as a natural spline does.
    """
    inside, b = clip(a, 0, 1)[:, :, None], b[:, None, :]
    gap = inside - b
    cube = jnp.abs(gap) * gap
    k2_a, k2_b = (((point - 0.5) ** 2 - 1 / 12) / 2 for point in (inside, b))
    value = k2_a * k2_b - (gap**4 - 2 * cube * gap + gap**2 - 1 / 30) / 24
    slope = (inside - 0.5) * k2_b - (2 * gap**3 - 3 * cube + gap) / 12
    return _CURVE_SCALE * (value + (a[:, :, None] - inside) * slope)


def _b_splines(points: Any, count: int, xp: Any = jnp) -> Any:
    """Cubic B-splines on even knots, continued as straight lines beyond the unit interval."""
    inside = xp.where(points < 0, 0, xp.where(points > 1, 1, points))[..., None]
    offset = inside * (count - 3) - (xp.arange(count) - 1)
    outer, inner = (xp.where(abs(offset) < w, w - abs(offset), 0) for w in (2, 1))
    slope = xp.sign(offset) * (4 * inner**2 - outer**2) / 2 * (count - 3)
    return (outer**3 - 4 * inner**3) / 6 + (points[..., None] - inside) * slope


@functools.cache
def _difference_root(count: int) -> Float[np.ndarray, "count count-2"]:
    """B-spline coefficients from their second differences, less their straight-line part."""
    root = np.linalg.pinv(np.diff(np.eye(count), 2, axis=0))
    grid = (np.arange(1000) + 0.5) / 1000
    curves = _b_splines(grid, count, np) @ root
    intercept, slope = np.polynomial.polynomial.polyfit(grid, curves, 1)
    root = root - intercept - np.outer((np.arange(count) - 1) / (count - 3), slope)
    return root / np.sqrt(np.mean(np.sum((_b_splines(grid, count, np) @ root) ** 2, axis=1)))


@dataclass(frozen=True)
class AnovaKernel(Kernel):
    """A weighted sum of main effects and, optionally, of products of two.

    Each input has a line and a curve. The hyperparameters are the log weights of the main
    effects, then the logit share of the curve in each input's products, then the log weights of
    the products.
    """

    interactions: bool
    basis_size: int | None  # None for the cubic smoothing spline
    needs_unit_box = True
    least_surprise = 0.1  # with no length scale to adapt, it takes a smooth simulator for rough

    def useful_rank(self) -> int:
        if self.basis_size is None or self.interactions:
            return super().useful_rank()
        return 3 * sum(count or self.basis_size for count in self.levels)

    def prior(self) -> Prior:
        count = len(self.levels)
        if not self.interactions:
            free = count * (count > 1)  # a lone weight would only repeat the smoothing
            return Prior(np.zeros(free), np.full(free, 3.0))
        sizes = [count, count, count * (count - 1) // 2]
        return Prior(np.repeat([0.0, -1.0, -1.0], sizes), np.repeat([3.0, 2.0, 3.0], sizes))

    def pieces(self, a: Array, b: Array, columns: slice) -> tuple[Array, Array]:
        a, b = a.T, b.T
        line = _LINE_SCALE * (a[:, :, None] - 0.5) * (b[:, None, :] - 0.5)
        if self.basis_size is None:
            curve = _cubic(a, b)
        else:
            root = _difference_root(self.basis_size).astype(a.dtype)
            left, right = (_b_splines(points, self.basis_size) @ root for points in (a, b))
            curve = left @ right.mT
        if not self.is_factor[columns].any():
            return line, curve
        levels = np.maximum(self.levels[columns], 2)[:, None, None].astype(a.dtype)
        contrast = ((a[:, :, None] == b[:, None, :]) * levels - 1) / (levels - 1)
        is_factor = self.is_factor[columns, None, None]
        return jnp.where(is_factor, contrast, line), jnp.where(is_factor, contrast, curve)

    def _weights(self, hyper: Array) -> tuple[Array, Array, Array]:
        count = len(self.levels)
        pairs = jnp.zeros((count, count), hyper.dtype)
        if not self.interactions:
            main = jax.nn.softmax(hyper) if count > 1 else jnp.ones(1, hyper.dtype)
            return main, jnp.zeros_like(main), pairs
        weights = jax.nn.softmax(jnp.concatenate([hyper[:count], hyper[2 * count :]]))
        pairs = pairs.at[np.triu_indices(count, 1)].set(weights[count:])
        return weights[:count], jax.nn.sigmoid(hyper[count : 2 * count]), pairs

    def _terms(self, hyper: Array, pieces: Any, columns: slice) -> tuple[Array, Array]:
        """The terms within these inputs, summed, and each input's factor in products."""
        (line, curve), (main, share, pairs) = pieces, self._weights(hyper)
        effects = curve if self.linear else (line + curve) / 2
        total = short_sum(main[columns, None, None] * effects, axis=0)
        factors = line + share[columns, None, None] * (curve - line)
        if self.interactions and len(line) == 2:
            total += pairs[columns, columns][0, 1] * factors[0] * factors[1]
        elif self.interactions and len(line) > 2:
            total += short_sum(factors * jnp.tensordot(pairs[columns, columns], factors, 1), axis=0)
        return total, factors

    def combine(self, hyper: Array, pieces: Any) -> Float[Array, "n r"]:
        return self._terms(hyper, pieces, slice(None))[0]

    def split(self, hyper: Array, x: Array, knots: Array) -> tuple[Array, Callable[[Array], Array]]:
        first, rest = slice(x.shape[1]), slice(x.shape[1], None)
        within, factors = self._terms(hyper, self.pieces(x, knots[:, first], first), first)
        left = [within, jnp.ones_like(within), *(factors if self.interactions else ())]

        def right(theta: Array) -> Array:
            pieces = self.pieces(theta[None], knots[:, rest], rest)
            within, factors = self._terms(hyper, pieces, rest)
            across = self._weights(hyper)[2][first, rest] @ factors[:, 0]
            return jnp.concatenate([jnp.ones_like(within), within, across][: 2 + self.interactions])

        return jnp.stack(left, axis=1), right
