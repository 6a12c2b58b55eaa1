"""An emulator on one design, in the place of a simulator."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import Values, epsilon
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
        evaluate = self._along(with_slopes=False)
        return lambda theta: evaluate(theta)[0]

    def prepare_slopes(self) -> Callable[[Array], tuple[Array, Float[Array, "d n q"]]]:
        """Like `prepare`, with the derivatives too, and faster than forward mode."""
        evaluate, rows = self._along(with_slopes=True), 1 + np.argsort(self.positions)

        def linearise(theta: Array) -> tuple[Array, Array]:
            stacked = evaluate(theta)
            return stacked[0], stacked[1:] if self._in_order else stacked[rows]

        return linearise

    def terms(self) -> Float[Array, "n q"]:
        """Near interpolation the coefficients dwarf the outputs, and so set the rounding error."""
        sizes = jnp.linalg.norm(self.surface.coefficients, axis=1) @ jnp.abs(self.loadings)
        if self.surface.fine is not None:
            sizes *= float(np.finfo(np.float64).eps) / epsilon()
        return jnp.broadcast_to(sizes, (len(self.x), len(sizes)))

    @property
    def _in_order(self) -> bool:
        return self.positions == tuple(range(len(self.positions)))

    def _along(self, with_slopes: bool) -> Callable[[Array], Float[Array, "_ n q"]]:
        along = self.surface.along(self.x)

        def evaluate(theta: Array) -> Array:
            scores = along(
                theta if self._in_order else theta[np.array(self.positions)], with_slopes
            )
            mixed = scores * self.loadings[0] if len(self.loadings) == 1 else scores @ self.loadings
            return mixed + self.offset * (np.arange(len(scores)) == 0)[:, None, None]

        return evaluate

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        return self.prepare()(theta)
