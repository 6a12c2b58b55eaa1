"""The smoothers that users choose among, and the form that each takes on a data set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from .._checks import MAX_RANK, check_count, check_flag, check_option, check_positive
from .gaussian_process import FAMILIES, ProductKernel
from .kernel import Choice, Kernel
from .splines import AnovaKernel


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class GaussianProcess:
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
        _check_shared(self)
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


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class SplineANOVA:
    """Cubic smoothing-spline ANOVA, with a smoothing weight for each term.

    Args:
        interactions: whether to add all two-way interactions to the main effects.
        criterion: "reml" or "gcv", for the overall smoothing.
        rank: the most knots. Larger data sets are fitted at this reduced rank.
    """

    interactions: bool = True
    criterion: str = "reml"
    rank: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        check_flag("interactions", self.interactions)


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class PSpline:
    """Additive cubic B-splines with a second-difference penalty, and a weight for each term.

    Args:
        basis_size: the number of B-splines for each input.
        interactions: whether to add a tensor-product term for each pair of inputs.
        criterion: "reml" or "gcv", for the overall smoothing.
        rank: the most basis functions in all. It matters only with interactions.
    """

    basis_size: int = 20
    interactions: bool = False
    criterion: str = "reml"
    rank: int | None = None

    def __post_init__(self) -> None:
        _check_shared(self)
        check_count("basis_size", self.basis_size, 4, 500)
        check_flag("interactions", self.interactions)


Smoother: TypeAlias = GaussianProcess | SplineANOVA | PSpline


def _check_shared(smoother: Smoother) -> None:
    check_option("criterion", smoother.criterion, ("reml", "gcv"))
    if smoother.rank is not None:
        check_count("rank", smoother.rank, 2, MAX_RANK)


def check_smoother(argument: str, smoother: object) -> None:
    if not isinstance(smoother, Smoother):
        raise TypeError(
            f"{argument} must be SplineANOVA(), PSpline() or GaussianProcess(), with the "
            f"parentheses, not {smoother!r}."
        )


def _product(
    smoother: GaussianProcess, levels: tuple[int, ...], linear: bool
) -> tuple[Kernel, list[str]]:
    given = smoother.length_scale
    scales = None if given is None else tuple(np.ravel(given).tolist())
    if scales is not None and len(scales) not in (1, len(levels)):
        raise ValueError(
            f"length_scale has {len(scales)} values, but there are {len(levels)} inputs. "
            "Give one number, or one for each."
        )
    wanted = smoother.trend == "linear"
    kernel = ProductKernel(levels, linear and wanted, smoother.kernel, scales)
    return kernel, ["the linear trend"] * (wanted and not linear and 0 in levels)


def _anova(
    smoother: SplineANOVA | PSpline, levels: tuple[int, ...], linear: bool, spare: int
) -> tuple[Kernel, list[str]]:
    wanted = smoother.interactions and len(levels) > 1
    affordable = spare >= 5 * len(levels)
    cuts = ["the interactions"] * (wanted and not affordable)
    cuts += ["the unpenalized slopes"] * (not linear and 0 in levels)
    basis_size = smoother.basis_size if isinstance(smoother, PSpline) else None
    return AnovaKernel(levels, linear, wanted and affordable, basis_size), cuts


def choose_form(
    smoother: Smoother, levels: tuple[int, ...], rows: int, spare: int, is_discrepancy: bool
) -> tuple[Choice, list[str]]:
    """Settle the form that `spare` degrees of freedom can support, and say what was cut."""
    linear, starts, nugget = spare >= levels.count(0) + 4, 1, None
    if isinstance(smoother, GaussianProcess):
        kernel, cuts = _product(smoother, levels, linear)
        starts, nugget = smoother.starts, smoother.nugget
    else:
        kernel, cuts = _anova(smoother, levels, linear, spare)
    rank = smoother.rank or min(150 if is_discrepancy else 1000, kernel.useful_rank())
    return Choice(kernel, min(rows, rank), smoother.criterion, is_discrepancy, starts, nugget), cuts
