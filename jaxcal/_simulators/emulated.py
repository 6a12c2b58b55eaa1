"""An emulator on one design, in the place of a simulator."""

from collections.abc import Callable

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Values
from .._smoothers.surface import Surface
from .derivatives import Mode


class EmulatedModel(eqx.Module):
    """The outputs are `offset + surface(x, theta) @ loadings`."""

    surface: Surface
    x: Float[Values, "n p"]
    offset: Float[Values, " q"]
    loadings: Float[Values, "k q"]
    # Where each of the emulator's parameters stands in the vector that the bounds define.
    positions: tuple[int, ...] = eqx.field(static=True)

    @property
    def mode(self) -> Mode:
        return "both"

    @property
    def black_box(self) -> None:
        return None

    @property
    def thread_safe(self) -> bool:
        return True

    def prepare(self) -> Callable[[Array], Float[Array, "n q"]]:
        along = self.surface.along(self.x)
        in_order = self.positions == tuple(range(len(self.positions)))

        def evaluate(theta: Array) -> Array:
            scores = along(theta if in_order else theta[np.array(self.positions)])
            if len(self.loadings) == 1:
                return self.offset + scores * self.loadings[0]
            return self.offset + scores @ self.loadings

        return evaluate

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        return self.prepare()(theta)
