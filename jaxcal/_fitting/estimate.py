"""Step 2 of the method: the theta that brings the simulator closest to the field data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, UInt32

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.implicit import stationary
from .._optimize.least_squares import off_bounds, search
from .._optimize.starts import spread
from .._optimize.stock import Stock
from .._runtime.arrays import Values, finite_or_zero, magnitude, map_rows
from .._runtime.compile import compiled
from .._simulators.interface import Model, Witness

_CANDIDATES_PER_START = 8
_MOST_MINIMA = 200


class Minima(NamedTuple):
    """Where each start ended, best first."""

    points: Float[Values, "s free"]
    losses: Float[Values, " s"]  # over the squared `Estimate.scale`, like the distances
    distances: Float[Values, " s"]  # the mean squared weighted gap from the best one's outputs


class Estimate(NamedTuple):
    theta: Float[Values, " d"]
    converged: Bool[Values, ""]
    loss: Float[Values, ""]
    residual: Float[Values, "n q"]
    jacobian: Float[Values, "q n free"]  # of the outputs, in the optimiser's coordinates
    scale: Float[Values, ""]  # of y, to divide by before squaring
    minima: Minima


def default_starts(space: Space) -> int:
    return 1 if space.flags("open").all() else min(12 + 8 * len(space.free), 200)


def candidates(space: Space, count: int, key: UInt32[Values, "2"]) -> Float[Array, "c free"]:
    """Points that fill the box, led by `init`. Where it is open, they scatter around `init`."""
    box, init = space.box(), space.point(space.init)
    unit = spread(count, len(init), key)
    points = box.lower + unit * (box.upper - box.lower)
    if space.flags("open").any():
        around = init + (2 * unit - 1) * box.width(init) / 2
        points = jnp.where(space.flags("open"), jnp.clip(around, *box), points)
    if space.has_init:
        points = points.at[0].set(jnp.where(jnp.isnan(init), (box.lower + box.upper) / 2, init))
    return points


def _gradient(point: Array, data: tuple[Model, Space, Array, Array, Array]) -> Array:
    model, space, y, weights, scale = data

    def loss(point: Array) -> Array:
        return jnp.sum(weights * ((y - model(space.report(point)).reshape(y.shape)) / scale) ** 2)

    return jax.grad(loss)(point)


@compiled
def estimate(
    model: Model,
    space: Space,
    field: Field,
    starts: int,
    optimizer: Stock | None,
    key: UInt32[Values, "2"],
) -> tuple[Estimate, Witness]:
    scale = magnitude(field.y)
    frozen_model, frozen_space, frozen = jax.lax.stop_gradient((model, space, field))
    curve = frozen_model.curve(frozen_space)
    target = frozen.target(frozen.y, frozen.weights)
    cost = model.lane_cost(field.y.size, len(space.free))
    count = 1 if starts == 1 and space.has_init else max(_CANDIDATES_PER_START * starts, 64)
    found = search(curve, target, candidates(frozen_space, count, key), starts, optimizer, cost)
    if starts > _MOST_MINIMA:
        # Ends that repeat the one before go first, so that rival minima are kept.
        gaps = jnp.abs(jnp.diff(found.point, axis=0)) / curve.box.width(found.point[0])
        kept = jnp.argsort(jnp.append(False, gaps.max(axis=1) < 1e-4))[:_MOST_MINIMA]
        found = jax.tree.map(lambda leaf: leaf[kept], found)
    outputs = map_rows(curve.values, found.point, cost)
    distances = jnp.mean((target.root_weights * (outputs - outputs[0])) ** 2, axis=1)

    best, usable = found.point[0], jnp.isfinite(found.value[0])
    data = (model, space, field.y, field.weights, scale)
    point = stationary(_gradient, best, curve.box.interior(best), data)
    theta = space.report(point)
    fitted = model(theta).reshape(field.y.shape)
    residual = jnp.where(usable, field.y - fitted, jnp.nan)
    jacobian = model.jacobian(space, off_bounds(point, curve.box))
    result = Estimate(
        theta=jnp.where(usable, theta, jnp.nan),
        converged=found.converged[0],
        loss=jnp.mean(field.weights * residual**2),
        residual=residual,
        jacobian=finite_or_zero(jacobian).reshape(-1, *field.y.shape).T,
        scale=scale,
        minima=Minima(found.point, 2 * found.value / field.y.size, distances),
    )
    return result, jax.lax.stop_gradient(Witness(theta[None], fitted.reshape(1, *field.shape)))
