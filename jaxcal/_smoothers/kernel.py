"""What the engine needs from a smoother."""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import MAX_RANK


class Prior(NamedTuple):
    """A weak normal penalty on log hyperparameters. It keeps their optimum finite and unique."""

    mean: Float[np.ndarray, " h"]
    sd: Float[np.ndarray, " h"]


@dataclass(frozen=True)
class Kernel(abc.ABC):
    """A covariance on the unit box with a variance near one, and an unpenalized trend."""

    levels: tuple[int, ...]  # of each input: a factor's number of levels, or zero
    linear: bool  # whether the trend has a slope in each numeric input
    needs_unit_box: ClassVar[bool] = False  # whether its knots must lie inside it
    has_cheap_slopes: ClassVar[bool] = False  # whether `with_slopes` costs about what a value does
    # How far cross-validation may lower an emulator's own estimate of its error variance.
    least_surprise: ClassVar[float] = 1

    @property
    def is_factor(self) -> np.ndarray:
        return np.array(self.levels, int) > 0

    @property
    def slopes(self) -> np.ndarray:
        return np.flatnonzero(~self.is_factor & self.linear)

    def trend(self, points: Float[Array, "n D"]) -> Float[Array, "n p"]:
        return jnp.column_stack([jnp.ones(len(points), points.dtype), points[:, self.slopes] - 0.5])

    def matrix(
        self, hyper: Float[Array, " h"], a: Float[Array, "n D"], b: Float[Array, "r D"]
    ) -> Float[Array, "n r"]:
        return self.combine(hyper, self.pieces(a, b, slice(None)))

    def with_slopes(self, hyper: Array, pieces: Any) -> tuple[Array, Float[Array, "h n r"]]:
        """`combine` and its derivative in each hyperparameter."""
        slopes = jax.jacfwd(self.combine)(hyper, pieces)
        return self.combine(hyper, pieces), jnp.moveaxis(slopes, -1, 0)

    def given_hyper(self, span: Float[Array, " D"]) -> Float[Array, " h"] | None:
        """Hyperparameters that the user fixed, for inputs with these ranges."""
        return None

    def useful_rank(self) -> int:
        """A number of knots beyond which more add nothing."""
        return MAX_RANK

    @abc.abstractmethod
    def prior(self) -> Prior: ...

    @abc.abstractmethod
    def pieces(self, a: Float[Array, "n k"], b: Float[Array, "r k"], columns: slice) -> Any:
        """What the kernel needs from these inputs, whatever the hyperparameters."""

    @abc.abstractmethod
    def combine(self, hyper: Float[Array, " h"], pieces: Any) -> Float[Array, "n r"]: ...

    @abc.abstractmethod
    def split(
        self, hyper: Float[Array, " h"], x: Float[Array, "n p"], knots: Float[Array, "r D"]
    ) -> tuple[Float[Array, "n b r"], Callable[[Array], Float[Array, "b r"]]]:
        """Write the kernel at (x, theta) as a sum over b of left(x) * right(theta).

        x is the leading inputs. An emulator on a fixed design then costs r kernel values and
        one product for each theta.
        """

    def right_slopes(
        self, right: Callable[[Array], Array], hyper: Array, theta: Array, knots: Array
    ) -> Float[Array, "d b r"]:
        """The derivatives of `split`'s right part."""
        return jnp.moveaxis(jax.jacfwd(right)(theta), -1, 0)


@dataclass(frozen=True)
class Choice:
    """How a smoother is to be fitted to one data set."""

    kernel: Kernel
    rank: int
    criterion: str
    is_discrepancy: bool  # a discrepancy must leave residuals to estimate the noise from
    starts: int = 1
    smoothing: float | None = None  # fixed by the user
