"""Gaussian-process regression with a product kernel."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import check_count, check_option, check_positive
from .kernel import Kernel, Prior, Smoother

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


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class GaussianProcess(Smoother):
    """A Gaussian process with a trend, a nugget and a length scale for each input.

    Args:
        kernel: "matern52", "matern32" or "squared_exponential", multiplied over the inputs.
        trend: "linear" or "constant".
        length_scale: fixes the length scales, in the inputs' own units: one number, or one for
            each input (x's columns, then theta's). By default they are fitted.
        nugget: fixes the noise variance, as a share of the process variance. By default it is
            fitted, and comes out near zero for an exact simulator.
        starts: how many starting points the fit of the length scales tries.
        criterion: "reml" or "gcv", for the nugget.
        rank: the most knots. Larger data sets are fitted at this reduced rank.
    """

    kernel: str = "matern52"
    trend: str = "linear"
    length_scale: float | Sequence[float] | None = None
    nugget: float | None = None
    starts: int = 3
    criterion: str = "reml"
    rank: int | None = None

    def __post_init__(self) -> None:
        self._check()
        check_option("kernel", self.kernel, FAMILIES)
        check_option("trend", self.trend, ("linear", "constant"))
        check_count("starts", self.starts, 1, 1000)
        if self.nugget is not None:
            check_positive("nugget", self.nugget)
        if self.length_scale is not None:
            scales = tuple(np.ravel(self.length_scale).tolist())
            for scale in scales:
                check_positive("length_scale", scale)
            object.__setattr__(self, "length_scale", scales)

    def _tuning(self) -> dict[str, Any]:
        return {"starts": self.starts, "smoothing": self.nugget}

    def _kernel(
        self, levels: tuple[int, ...], linear: bool, spare: int
    ) -> tuple[Kernel, list[str]]:
        scales = None if self.length_scale is None else tuple(np.ravel(self.length_scale).tolist())
        if scales is not None and len(scales) not in (1, len(levels)):
            raise ValueError(
                f"length_scale has {len(scales)} values, but there are {len(levels)} inputs. "
                "Give one number, or one for each."
            )
        wanted = self.trend == "linear"
        kernel = ProductKernel(levels, linear and wanted, self.kernel, scales)
        return kernel, ["the linear trend"] * (wanted and not linear and 0 in levels)
