"""The loss along one parameter, with the others refitted."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._optimize.least_squares import refine
from .._optimize.rough import secant_curve
from .._runtime.arrays import Values, map_rows
from .._runtime.compile import compiled
from .fit import Fit

_POINTS, _STARTS = 48, 3


@compiled
def loss_profile(
    fit: Fit, index: Int[Values, ""], is_rough: bool
) -> tuple[Array, Float[Array, " g"]]:
    """Values across the bounds of the free parameter at `index`, and the least loss at each."""
    space, field, ends = fit.space, fit.field, fit.estimate.minima.points
    curve, target = fit.model.curve(space, exact=False), field.target(field.y, field.weights)
    if (roughness := fit.estimate.roughness) is not None and is_rough:
        curve = secant_curve(curve, roughness.texture)
    best, reach = ends[0], curve.box.width(ends[0]) / 2
    lower = jnp.where(jnp.isfinite(curve.box.lower), curve.box.lower, best - reach)[index]
    upper = jnp.where(jnp.isfinite(curve.box.upper), curve.box.upper, best + reach)[index]
    grid = jnp.sort(jnp.append(jnp.linspace(lower, upper, _POINTS), best[index]))
    pinned = jnp.arange(len(best)) == index

    def linearise(point: Array) -> tuple[Array, Array]:
        values, slopes = curve.linearise(point)
        return values, jnp.where(pinned[:, None], 0, slopes)

    def least(start: Array) -> Array:
        return refine(curve._replace(linearise=linearise), target, start, None, 50).value

    some = ends[:: -(-len(ends) // _STARTS)]
    starts = jnp.where(pinned, grid[:, None, None], some).reshape(-1, len(best))
    values = map_rows(least, starts, fit.model.lane_cost(field.y.size, len(best)))
    losses = 2 * values.reshape(len(grid), -1).min(axis=1) / field.y.size * fit.estimate.scale**2
    thetas = jax.vmap(lambda value: space.theta(best.at[index].set(value)))(grid)
    return thetas[:, space.free][:, index], losses
