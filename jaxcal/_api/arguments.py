"""The types of public arguments."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.typing import ArrayLike


class Regressor(Protocol):
    """As in scikit-learn."""

    def fit(self, points: Float[np.ndarray, "n p"], y: Float[np.ndarray, " n"], /) -> object: ...

    def predict(self, points: Float[np.ndarray, "g p"], /) -> object: ...


Columns: TypeAlias = ArrayLike | Mapping[Any, ArrayLike]  # a data frame is ArrayLike
OwnRegression: TypeAlias = Regressor | Callable[[Array, Array], Callable[[Array], Array]]
SimulatorFunction: TypeAlias = Callable[[Any, Any], Any]  # of x and theta
Minimiser: TypeAlias = Callable[[Callable[[ArrayLike], Any], Float[Any, "d 2"]], ArrayLike]
Prior: TypeAlias = Mapping[Any, PyTree] | Callable[[Any], PyTree]  # (mean, sd), or residuals
