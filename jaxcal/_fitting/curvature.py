"""The part of the loss's Hessian that Gauss-Newton leaves out: Σ wᵢ (ηᵢ − yᵢ) ∇²ηᵢ.

It is taken by second differences over a third of a standard error. That is the scale that matters
to an interval, it needs only values, and it sees past a rough simulator's noise and kinks.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.differences import best_step
from .._runtime.arrays import finite_or_zero, map_rows
from .._runtime.compile import compiled
from .._simulators.interface import Model
from .derivatives import Directions
from .estimate import Estimate

_REACH = 0.3  # in standard errors


@compiled
def residual_curvature(
    model: Model, space: Space, field: Field, estimate: Estimate
) -> Float[Array, "free free"]:
    """In the optimiser's coordinates, over the squared `Estimate.scale`."""
    weights, size = field.weights.ravel(), len(space.free)
    weighted = jax.lax.stop_gradient(estimate.slopes * jnp.sqrt(weights) / estimate.scale)
    directions = Directions.of(weighted, np.ones(size, bool))
    spread = jax.lax.stop_gradient(jnp.sqrt(estimate.loss) / estimate.scale)
    step = jnp.maximum(_REACH * spread, best_step(2) * len(weights) ** 0.5)
    moves = step * directions.moves.T * ~directions.is_null[:, None]
    point, residual = space.point(estimate.theta), estimate.residual.ravel() / estimate.scale

    def change(theta: Float[Array, " d"]) -> Float[Array, " n"]:
        return finite_or_zero((model(theta).ravel() - field.y.ravel()) / estimate.scale + residual)

    def bend(ends: Float[Array, "2 d"]) -> tuple[Array, Array]:
        """Along one line, and whether the outputs there are straight enough to tell."""
        ahead, behind = jnp.unstack(jax.lax.map(change, ends))
        even, odd = ahead + behind, ahead - behind
        is_gentle = jnp.sum(weights * (4 * even**2 - odd**2)) < 0
        return -jnp.sum(weights * residual * even), is_gentle

    first, second = np.triu_indices(size, 1)
    offsets = jnp.vstack([moves, (moves[first] + moves[second]) / 2])
    ends = point + jnp.stack([offsets, -offsets], axis=1)
    is_inside = space.box().interior(ends).all(axis=(1, 2))
    ends = jax.vmap(jax.vmap(space.theta))(jnp.where(is_inside[:, None, None], ends, point))
    # Few lines at a time hold little memory under `vmap`. Python's workers want all at once.
    at_once = None if model.calls_python else -(-size // 4)
    bends, is_gentle = map_rows(bend, ends, model.lane_cost(len(weights), 1), at_once)
    is_known = is_inside & is_gentle
    own = jnp.where(is_known[:size], bends[:size], 0)
    shared = (4 * bends[size:] - own[first] - own[second]) / 2
    shared = jnp.where(is_known[size:] & is_known[first] & is_known[second], shared, 0)
    matrix = jnp.diag(own).at[first, second].set(shared).at[second, first].set(shared)
    steps = directions.amounts / step
    return steps.T @ matrix @ steps
