"""The loss in NumPy, for searches that are stepped from Python."""

import jax
import numpy as np
from jaxtyping import Float

from .._data.field import Field
from .._runtime.arrays import Values, epsilon, float_type
from .estimate import Estimate, Minima


class Misfit:
    """Weighted residuals, scaled as `Field.target` scales them."""

    def __init__(self, field: Field) -> None:
        self.y, self.weights = np.asarray(field.y, float).ravel(), np.asarray(field.weights).ravel()
        self.shape, self.mask = field.y.shape, np.asarray(field.mask)
        self.scale = np.abs(self.y).max() or 1.0
        self.root_weights = np.sqrt(self.weights) / self.scale
        weighted = self.root_weights * (self.y - np.median(self.y))
        self.floor = 1e-6 * np.sqrt(np.mean(weighted**2)) + 300 * epsilon()

    def __call__(self, outputs: Float[Values, "k n q"]) -> Float[np.ndarray, "k nq"]:
        with np.errstate(all="ignore"):
            return self.root_weights * (np.reshape(outputs, (-1, len(self.y))) - self.y)

    def loss(self, outputs: Float[Values, "*batch n q"]) -> Float[np.ndarray, " k"]:
        with np.errstate(all="ignore"):
            return np.mean(self(outputs) ** 2, axis=1) * self.scale**2

    def estimate(
        self,
        theta: Float[Values, " d"],
        converged: bool,
        fitted: Float[Values, " nq"],
        slopes: Float[Values, "free nq"],
        minima: Minima,
    ) -> Estimate:
        """What `conclude` gives in a compiled search."""
        numbers = {
            "loss": self.loss(fitted)[0],
            "residual": np.where(self.mask, (self.y - fitted).reshape(self.shape), 0),
            "jacobian": np.nan_to_num(slopes, posinf=0, neginf=0).reshape(-1, *self.shape).T,
            "scale": self.scale,
            "minima": minima,
        }
        numbers = jax.tree.map(lambda part: np.asarray(part, float_type()), numbers)
        return Estimate(theta=theta, converged=np.array(converged), **numbers)
