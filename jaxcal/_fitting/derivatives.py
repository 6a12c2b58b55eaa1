"""The estimate's derivatives in the data, by the implicit function theorem.

At a minimum the gradient g(θ, data) is zero, so dθ = −A⁻¹ ∂g, where A = JᵀWJ + Σ wᵢ rᵢ ∇²ηᵢ is the
full Hessian. Forming A would square J's condition number, which float32 cannot afford, so all is
done along directions in which JᵀWJ is the identity.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.parameters import Space
from .._optimize.differences import best_step, differences
from .._optimize.implicit import already_known, inverse_where
from .._runtime.arrays import Values, epsilon, exact_products, finite_or_zero, float_type, tiny
from .._runtime.linalg import principal_axes
from .._search.geodesic import ELASTICITY
from .._search.problem import LeastSquares
from .._simulators.interface import Model

# A relative slope this small changes the loss by less than float64's rounding. In float32 the
# limit is higher: the error of a Jacobian by central differences.
_FLAT = 1.5e-8


def flat_below(size: int) -> float:
    """The singular value below which a Jacobian of so many unit columns shows nothing."""
    return 4 * size**0.5 * max(epsilon() ** (2 / 3), _FLAT)


class Directions(NamedTuple):
    """Moves that change the weighted outputs by one, at right angles to one another."""

    moves: Float[Array, "d d"]  # one in each column
    amounts: Float[Array, "d d"]  # of each that a step in one coordinate holds: their inverse
    is_null: Bool[Array, " d"]  # it changes them by less, or not at all
    is_unresolved: Bool[Array, " d"]  # so, although each parameter in it has an effect by itself

    @staticmethod
    def of(slopes: Float[Array, "d n"], free: Bool[Values, " d"]) -> "Directions":
        """From weighted slopes. They carry no derivatives."""
        slopes = jax.lax.stop_gradient(slopes)
        norms = jnp.sqrt(jnp.sum(slopes**2, axis=1))
        is_seen = free & (norms > 0)
        unit = jnp.where(is_seen, 1 / norms, 0)
        # A row for each of the other parameters keeps it apart from the rest.
        columns = jnp.vstack([slopes.T * unit, jnp.diag(2.0 * len(free) * ~is_seen)])
        singular, vectors = principal_axes(columns)
        least, is_apart = flat_below(len(free)), singular > 1.5 * len(free)
        moves = unit[:, None] * vectors.T / jnp.maximum(singular, least)
        amounts = singular[:, None] * vectors * norms
        return Directions(moves, amounts, is_apart | (singular < least), singular < least)


class Data(NamedTuple):
    """What the estimate is a function of."""

    model: Model
    space: Space
    y: Float[Array, " n"]
    weights: Float[Array, " n"]


class _Known(NamedTuple):
    point: Float[Array, " d"]
    slopes: Float[Array, "d n"]
    scale: Float[Array, ""]  # of y, to divide by before squaring


def with_derivatives(
    data: Data, point: Array, outputs: Array, slopes: Array, scale: Array, is_rough: Array | None
) -> tuple[Float[Array, " _"], Float[Array, " n"], Float[Array, "d n"]]:
    """Theta, the outputs and their slopes that a search found. Only derivatives call the model."""
    model, space = data.model, data.space
    point = _minimiser(data, _Known(point, slopes, scale))
    slopes = already_known(slopes, _slopes, (model, space, point))
    theta = space.report(point if is_rough is None else _undefined_if(is_rough, point))
    return theta, already_known(outputs, _outputs, (model, theta)), slopes


def linearised(
    problem: LeastSquares, model: Model, space: Space, point: Float[Array, " d"]
) -> tuple[Float[Array, " n"], Float[Array, "d n"]]:
    """The outputs and slopes as a search takes them, but with derivatives."""
    outputs, slopes = problem.linearise(problem.box.off_bounds(jax.lax.stop_gradient(point)))
    outputs = already_known(outputs, _outputs, (model, space.theta(point)))
    return outputs, already_known(slopes, _slopes, (model, space, point))


def _outputs(data: tuple[Model, Array]) -> Array:
    model, theta = data
    return model(theta).ravel()


def _slopes(data: tuple[Model, Space, Array]) -> Array:
    model, space, point = data

    def outputs(at: Array) -> Array:
        return model(space.theta(at)).ravel()

    if model.is_adaptive:  # its first derivatives are all that can be afforded
        return differences(outputs, point, jax.lax.stop_gradient(space.stencil(point)))[1]
    return jax.jacfwd(outputs)(space.box().off_bounds(point)).T


@jax.custom_jvp
def _undefined_if(condition: Array, point: Array) -> Array:
    return point


_undefined_if.defjvps(
    None, lambda change, _, condition, __: change * jnp.where(condition, jnp.nan, 1)
)


@eqx.filter_custom_jvp
def _minimiser(data: Data, known: _Known) -> Float[Array, " d"]:
    return known.point


@_minimiser.def_jvp
@exact_products
def _(primals: tuple[Data, _Known], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    (data, known), changes = primals, tangents[0]
    # Calling it again gives the rule its own derivatives, to any order.
    point = _minimiser(data, known)
    is_moving = jax.tree.map(
        lambda change: change is not None, changes, is_leaf=lambda a: a is None
    )
    moving, fixed = eqx.partition(data, is_moving)
    weighted = known.slopes * jnp.sqrt(data.weights) / known.scale
    directions = Directions.of(weighted, data.space.box().interior(known.point))
    gradient = _gradient_by_differences if data.model.is_adaptive else _gradient
    moves, still = directions.moves, jax.tree.map(jnp.zeros_like, moving)
    _, linear = jax.linearize(
        lambda at, moving: gradient(at, eqx.combine(moving, fixed), known, directions),
        point,
        moving,
    )
    hessian = jax.vmap(linear, (1, None))(moves, still)
    # The residuals alone can curve the loss where the slopes vanish, as at a fold.
    is_used = ~directions.is_null | (jnp.abs(jnp.diagonal(hessian)) > 1)
    inverse = inverse_where((hessian + hessian.T) / 2, is_used)
    change = -moves @ (inverse @ linear(jnp.zeros_like(point), changes))
    if float_type() == np.float32:  # which cannot tell a flat direction from a weak one
        change *= jnp.where(directions.is_unresolved.any(), jnp.nan, 1)
    return point, change


def _gradient(point: Array, data: Data, known: _Known, directions: Directions) -> Array:
    """Of half the sum of squares, along each direction."""
    across = (directions.moves * ~directions.is_null).T @ known.slopes / known.scale

    def loss(point: Array) -> Array:
        residuals = (data.model(data.space.report(point)).ravel() - data.y) / known.scale
        # At the exact minimum they are orthogonal to the slopes. What rounding leaves of them
        # there would swamp the curvature of a weak direction.
        residuals -= jax.lax.stop_gradient(across @ (data.weights * residuals) @ across)
        return jnp.sum(data.weights * residuals**2) / 2

    return jax.grad(loss)(point) @ directions.moves


def _gradient_by_differences(
    point: Array, data: Data, known: _Known, directions: Directions
) -> Array:
    """The same, whose own derivatives take one pass through the simulator at 2d points."""
    moves, weights = directions.moves.T, data.weights / known.scale**2
    usual = data.space.stencil(known.point).step
    longest = ELASTICITY * best_step() * jnp.sqrt(jnp.sum(weights * data.y**2))
    steps = jnp.minimum(1 / (jnp.max(jnp.abs(moves) / usual, axis=1) + tiny()), longest)
    steps = jax.lax.stop_gradient(steps)
    points = point + jnp.vstack([moves * steps[:, None], -moves * steps[:, None]])
    squares = jax.vmap(lambda at: data.model.squares(data.space.report(at), data.y, weights))(
        points
    )
    ahead, behind = jnp.split(squares, 2)
    return (ahead - behind) * finite_or_zero(1 / (4 * steps))
