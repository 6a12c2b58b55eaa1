"""The least-squares problem for theta: minimise ½ Σ wᵢ (ηᵢ(θ) − yᵢ)² inside the bounds."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.box import Box, Local
from .._optimize.differences import Stencil, differences
from .._runtime.arrays import Values, epsilon, finite_or_zero, frozen, map_rows, namespace
from .._simulators.interface import Derivatives, Model

Result = TypeVar("Result")

_MOST_IN_ONE_SUM = 256  # a longer running sum would round more than a matrix product does
_HEAVY = 2**19  # arithmetic operations
_FEW_SLOPES = 6  # for more, a matrix product is faster than separate sums
# What a numerical solver is held to, as a share of the spread of y: when a search may stop, and
# when its check takes a gain for real.
_SOLVED, _CHECKED = 1e-6, 1e-5


class DifferenceSteps(NamedTuple):
    """How to take the differences of a rough simulator."""

    step: Float[Values, " d"]  # as a share of the box
    stepped: Bool[Values, " d"]  # coordinates that only a scan can place
    noise: Float[Values, " n"]  # each output's own standard deviation


class LeastSquares(eqx.Module):
    """The residuals are scaled to a size near one. A *point* is theta in `Space`'s coordinates.

    It carries no derivatives in the data. `y` and `root_weights` may lead with an axis of lanes.
    """

    model: Model
    space: Space
    y: Float[Values, "*lanes n"]
    root_weights: Float[Values, "*lanes n"]
    scale: Float[Values, ""]  # of y, by which the root weights have been divided
    typical: Float[Values, ""]  # the size of a weighted y, which sets the rounding error
    spread: Float[Values, ""]  # of a weighted y about its mean
    derivatives: Derivatives = eqx.field(static=True)
    difference_steps: DifferenceSteps | None = None  # with one, slopes are its wide differences
    pinned: Bool[Values, " d"] | None = None  # coordinates that are not to move

    @staticmethod
    def of(
        model: Model, space: Space, field: Field, derivatives: Derivatives = "differences"
    ) -> "LeastSquares":
        """Outside a trace its data are NumPy's, in float64."""
        return LeastSquares(*frozen((model, space)), *_scaled(field), derivatives)

    def replace(self, **changes: Any) -> "LeastSquares":
        return dataclasses.replace(self, **changes)

    def with_data(self, y: Float[Values, " n"], weights: Float[Values, " n"]) -> "LeastSquares":
        return self.replace(y=y, root_weights=namespace(weights).sqrt(weights) / self.scale)

    def prepared(self) -> "LeastSquares":
        """With all worked out that a loop need not repeat."""
        model, typical = self.model.prepared(), self.typical
        if model.cancelling is not None:
            typical += jnp.sqrt(jnp.mean((self.root_weights * model.cancelling) ** 2))
        return self.replace(model=model, typical=typical)

    def map(
        self,
        function: Callable[["LeastSquares", Any], Result],
        lanes: PyTree,
        cost: int = 0,
        most: int | None = None,
    ) -> Result:
        """`function(problem, lane)` for each lane, with its own data if lanes have any."""
        if self.y.ndim == 1:
            return map_rows(lambda lane: function(self, lane), lanes, cost, most)

        def own(parts: tuple[Array, Array, Any]) -> Result:
            return function(self.replace(y=parts[0], root_weights=parts[1]), parts[2])

        return map_rows(own, (self.y, self.root_weights, lanes), cost, most)

    @property
    def box(self) -> Box:
        return self.space.box()

    @property
    def size(self) -> int:
        return self.y.shape[-1]

    @property
    def has_cheap_gradient(self) -> bool:
        return (
            self.derivatives == "forward"
            and self.difference_steps is None
            and self.model.is_reversible
        )

    @property
    def lane_cost(self) -> int:
        return self.model.lane_cost(self.size, len(self.space.free))

    @property
    def is_heavy(self) -> bool:
        """Whether one lane's step keeps a core busy, so that lanes gain nothing side by side."""
        size = len(self.space.free)
        return _HEAVY < self.model.work * (1 + size) + self.size * size**2 < np.inf

    def outputs(self, point: Float[Array, " d"]) -> Float[Array, " n"]:
        return self.model.outputs(self.space.theta(point))

    def outputs_at(self, points: Float[Array, "k d"]) -> Float[Array, "k n"]:
        if self.model.is_adaptive:  # copies of a solver that have one shape share compiled code
            return jax.lax.map(self.outputs, points)
        return map_rows(self.outputs, points, self.lane_cost // (1 + points.shape[1]))

    def linearise(self, point: Float[Array, " d"]) -> tuple[Array, Float[Array, "d n"]]:
        """The outputs and their slopes."""
        if self.difference_steps is not None:
            outputs, slopes = self.linearise_widely(point[None])
            return outputs[0], slopes
        if self.derivatives == "forward":
            return self.model.linearise(self.space, point)
        return differences(self.outputs, point, self.space.stencil(point))

    def linearise_widely(
        self, points: Float[Array, "k d"]
    ) -> tuple[Float[Array, "k n"], Float[Array, "d n"]]:
        """The outputs at each point, and the wide differences at the first, in one batch."""
        assert self.difference_steps is not None
        point, others = points[0], len(points) - 1
        stencil = Stencil(self.difference_steps.step * self.box.width(point), *self.box)
        values = self.outputs_at(jnp.vstack([points[1:], stencil.points(point)]))
        slopes = finite_or_zero(stencil.slopes(point, values[others:]))
        return jnp.roll(values[: others + 1], 1, axis=0), slopes

    def residuals(self, outputs: Float[Values, "*batch n"]) -> Float[Values, "*batch n"]:
        with np.errstate(all="ignore"):
            return self.root_weights * (outputs - self.y)

    def value(self, outputs: Float[Values, "*batch n"]) -> Float[Values, "*batch"]:
        """Half the sum of squares, which is infinite where the simulator failed."""
        xp = namespace(self, outputs)
        with np.errstate(all="ignore"):
            value = xp.sum(self.residuals(outputs) ** 2, axis=-1) / 2
        return xp.where(xp.isnan(value), np.inf, value)

    def loss(self, value: Float[Values, "*batch"]) -> Float[Values, "*batch"]:
        """The weighted mean square that users see, in the units of y."""
        with np.errstate(over="ignore"):
            return 2 * value / self.size * self.scale**2

    def local(self, point: Float[Array, " d"]) -> Local:
        point = self.box.off_bounds(point)
        outputs, slopes = self.linearise(point)
        local = self.local_from(outputs, slopes)
        if self.derivatives == "reverse" and self.difference_steps is None:
            # A reverse-mode Jacobian would take a pass for each row. One pass gives the gradient,
            # which alone decides where the optimiser stops.
            exact = self.model.pull(self.space, point, self.root_weights * self.residuals(outputs))
            gradient = jnp.where(jnp.isfinite(exact), self.moving(exact), local.gradient)
            local = local._replace(gradient=gradient)
        if self.model.cancelling is None:
            return local
        # The error of a change that gradients give shrinks with the step, and the last are short.
        return local._replace(slope_rounding=local.rounding / 1000)

    def local_from(self, outputs: Float[Array, " n"], slopes: Float[Array, "d n"]) -> Local:
        slopes = self.moving(finite_or_zero(slopes)) * self.root_weights
        gram, typical = _gram(slopes, self.residuals(outputs)), self.typical
        if self.difference_steps is not None:
            typical += self.noise_level() / epsilon()
        value = jnp.where(jnp.isfinite(jnp.sum(gram)), gram[-1, -1] / 2, jnp.inf)
        rounding = 4 * epsilon() * (value + typical * (jnp.sqrt(value) + epsilon() * typical))
        return Local(value, gram[-1, :-1], gram[:-1, :-1], finite_or_zero(rounding))

    def moving(self, slopes: Float[Array, "d *n"]) -> Float[Array, "d *n"]:
        return slopes if self.pinned is None else jnp.where(self.pinned, 0, slopes.T).T

    def noise_level(self) -> Float[Array, ""] | float:
        """The simulator's own noise in one residual."""
        if self.difference_steps is None:
            return 0.0
        return jnp.sqrt(jnp.mean((self.root_weights * self.difference_steps.noise) ** 2))

    def floor(self) -> Float[Values, ""]:
        """A residual below this is as good as zero."""
        return _floor(self.spread)

    def scatter(self, value: Array) -> Float[Array, ""]:
        """The size of one residual, or the least that a check takes for real."""
        floor = _CHECKED * self.spread + 300 * epsilon() * self.typical
        return jnp.sqrt(2 * value / self.size + floor**2)

    def negligible(self, value: Array) -> Float[Array, ""]:
        """A gain that means nothing, beside the residuals or the simulator's own noise."""
        noise = self.noise_level() + 4 * epsilon() * self.typical
        luck = noise * (6 * jnp.sqrt(2 * value) + 2 * noise * self.size)
        return 1e-3 * self.scatter(value) ** 2 + luck + 16 * epsilon() * value


def _scaled(field: Field) -> tuple[Values, Values, Values, Values, Values]:
    """The fields of a `LeastSquares` from `y` to `spread`."""
    y, weights = frozen((field.y, field.weights))
    xp = namespace(y, weights)
    y, weights = xp.asarray(y, float).ravel(), xp.asarray(weights).ravel()
    scale = xp.max(xp.abs(y))
    scale = xp.where(scale > 0, scale, 1)
    typical = xp.sqrt(xp.mean(weights * (y / scale) ** 2))
    mean = xp.sum(weights * (y / scale)) / xp.sum(weights)
    spread = xp.sqrt(xp.mean(weights * (y / scale - mean) ** 2))
    return y, xp.sqrt(weights) / scale, scale, typical, spread


def _floor(spread: Float[Values, ""]) -> Float[Values, ""]:
    return _SOLVED * spread + 300 * epsilon()


def residual_floor(field: Field) -> Float[Values, ""]:
    """`LeastSquares.floor`, which does not depend on the simulator."""
    return _floor(_scaled(field)[-1])


def _gram(slopes: Float[Array, "d n"], residual: Float[Array, " n"]) -> Float[Array, "d+1 d+1"]:
    """The products of all slopes and the residual with one another."""
    if len(slopes) > _FEW_SLOPES:
        rows = jnp.concatenate([slopes, residual[None]])
        return rows @ rows.T
    if len(residual) > _MOST_IN_ONE_SUM:
        # With a few slopes side by side, XLA computes what they share, such as a sine, only once.
        columns = jnp.column_stack([slopes.T, residual])
        return columns.T @ columns
    # One pass for all the sums stores no slope, and is twice as fast as a tiny matrix product.
    rows, (upper, lower) = [*slopes, residual], np.triu_indices(len(slopes) + 1)
    products = [rows[i] * rows[j] for i, j in zip(upper, lower, strict=True)]
    zeros = [np.zeros((), residual.dtype)] * len(products)
    sums = jax.lax.reduce(products, zeros, lambda a, b: [*map(jnp.add, a, b)], (0,))
    places = np.zeros((len(rows), len(rows)), int)
    places[upper, lower] = places[lower, upper] = np.arange(len(products))
    return jnp.stack([sums[place] for place in places.ravel()]).reshape(places.shape)
