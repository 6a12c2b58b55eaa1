"""An emulator in the place of a simulator."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._checks import quoted
from .._data.field import Field
from .._data.parameters import Space, split_arrays
from .._data.runs import Runs
from .._optimize.least_squares import Curve
from .._runtime.arrays import Values, epsilon, float_type
from .._runtime.precision import has_digits, rounded
from .._smoothers.fit import Smoothed
from .._smoothers.options import Smoother
from .._smoothers.surface import Surface
from .interface import Model, Simulator, Witness


class Reduction(NamedTuple):
    """The runs' outputs are `offset + scores @ loadings`, give or take `remainder`."""

    offset: Float[Values, " q"]
    scores: Float[Values, "m k"]
    loadings: Float[Values, "k q"]
    remainder: Float[Values, " q"]


class Emulation(Simulator):
    """A smoother fitted to simulator runs."""

    runs: Runs
    reduction: Reduction
    surface: Surface
    smoothed: Smoothed
    smoother: Smoother = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)

    def complete_bounds(self, bounds: Any) -> Any:
        """The user's bounds, checked by name and completed with the range of the runs."""
        names, theta = self.runs.names, self.runs.theta
        ranges = list(zip(theta.min(axis=0), theta.max(axis=0), strict=True))
        default = dict(zip(names, ranges, strict=True)) if names else ranges
        if bounds is None:
            return default
        if isinstance(bounds, Mapping) and isinstance(default, dict):
            given = split_arrays(bounds, {})[0]
            if set(given) <= set(default):
                return {**bounds, **{name: r for name, r in default.items() if name not in given}}
        if not isinstance(bounds, Mapping) and names is None and len(bounds) == len(ranges):
            return bounds
        given = quoted(bounds) if isinstance(bounds, Mapping) else f"{len(bounds)} unnamed entries"
        wanted = quoted(names) if names else f"{len(ranges)} unnamed"
        raise ValueError(
            f"bounds has {given}, but the emulator's parameters are {wanted}. Make them match, "
            "or leave bounds out to use the range of the runs."
        )

    def _columns(self, outputs: tuple[Any, ...] | None, count: int) -> np.ndarray:
        """Which of the emulator's outputs the field data measure."""
        own, total = self.runs.outputs, self.runs.y.shape[1]
        if own and outputs and total > 1:
            if unknown := [name for name in outputs if name not in own]:
                raise ValueError(
                    f"y has the columns {quoted(unknown)}, but the emulator's outputs are "
                    f"{quoted(own)}. Outputs are matched by name, so rename them."
                )
            return np.array([own.index(name) for name in outputs])
        if count != total:
            raise ValueError(
                f"y has {count} output(s) but the emulator has {total}. Give y one column for "
                "each, or name the columns on both sides to use some of them."
            )
        return np.arange(total)

    def _encode(self, x: Any, rows: int) -> Float[Values, "n p"]:
        """The field inputs as the emulator takes them. Those it lacks serve the discrepancy."""
        if self.runs.layout.kind == "none":
            return np.zeros((rows, 0), float_type())
        return self.runs.layout.encode(x)

    def bind(self, field: Field, space: Space, x: Any) -> tuple[Simulator, Model]:
        own, names = self.runs.names, space.names
        columns = self._columns(field.outputs, field.shape[1])
        positions = map(names.index, own) if names and own else range(self.runs.theta.shape[1])
        offset, _, loadings, remainder = self.reduction
        if list(columns) != list(range(len(offset))):
            offset, loadings, remainder = offset[columns], loadings[:, columns], remainder[columns]
        inputs = self._encode(x, field.shape[0])
        return self, EmulatedModel(
            self, self.surface, inputs, offset, loadings, remainder, tuple(positions)
        )

    def move(self, model: Any, x: Any, inputs: Float[Values, "n p"], witness: Witness) -> Model:
        return dataclasses.replace(model, x=self._encode(x, len(inputs)))


class EmulatedModel(Model):
    """The outputs are `offset + surface(x, theta) @ loadings`, give or take `remainder`."""

    source: Emulation
    surface: Surface  # a replicate has its own, and its own offset
    x: Float[Values, "n p"]
    offset: Float[Values, " q"]
    loadings: Float[Values, "k q"]
    remainder: Float[Values, " q"]
    # Where each of the emulator's parameters stands in the vector that the bounds define.
    positions: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, theta: Float[Array, " d"]) -> Float[Array, "n q"]:
        return self._along()(theta, False)[0]

    def curve(self, space: Space, exact: bool = True) -> Curve:
        evaluate, rows = self._along(), 1 + np.argsort(self.positions)

        def values(point: Array) -> Array:
            return evaluate(space.theta(point), False)[0].ravel()

        def linearise(point: Array) -> tuple[Array, Array]:
            """The surface's own slopes are faster than forward mode."""
            theta, stretch = jax.jvp(space.theta, (point,), (jnp.ones_like(point),))
            stacked = evaluate(theta, True).reshape(1 + len(theta), -1)
            slopes = (stacked[1:] if self._in_order else stacked[rows]) * stretch[:, None]
            return stacked[0], slopes if len(point) == len(theta) else slopes[space.free]

        # Near interpolation the coefficients dwarf the outputs, and so set the rounding error.
        sizes = jnp.linalg.norm(rounded(self.surface).coefficients, axis=1) @ jnp.abs(self.loadings)
        if has_digits(self.surface):
            sizes *= float(np.finfo(np.float64).eps) / epsilon()
        return Curve(values, linearise, space.box(), jnp.tile(sizes, len(self.x)))

    def lane_cost(self, size: int, parameters: int) -> int:
        size += rounded(self.surface).coefficients.size * (self.x.shape[1] + 2)
        return super().lane_cost(size, parameters)

    def window(self, first: int, rows: int) -> "EmulatedModel":
        return dataclasses.replace(self, x=self.x[first : first + rows])

    @property
    def uncertainty(self) -> "EmulatedModel":
        return self

    @property
    def _in_order(self) -> bool:
        return self.positions == tuple(range(len(self.positions)))

    def _along(self) -> Callable[[Array, bool], Float[Array, "_ n q"]]:
        along = self.surface.along(self.x)

        def evaluate(theta: Array, with_slopes: bool) -> Array:
            ordered = theta if self._in_order else theta[np.array(self.positions)]
            scores = along(ordered, with_slopes)
            mixed = scores * self.loadings[0] if len(self.loadings) == 1 else scores @ self.loadings
            return mixed + self.offset * (np.arange(len(scores)) == 0)[:, None, None]

        return evaluate
