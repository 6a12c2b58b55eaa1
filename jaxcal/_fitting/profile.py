"""The loss along one parameter, with the others refitted."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._data.parameters import Space
from .._optimize.method import Limits
from .._runtime.arrays import Values
from .._runtime.compile import compiled
from .._search.drivers import Driver, driver_for
from .._search.problem import LeastSquares
from .._search.search import Refitter
from .fit import Fit

_POINTS, _STARTS, _STEPS = 48, 3, 50


@compiled
def _starts(
    space: Space, ends: Float[Values, "s free"], index: Int[Values, ""]
) -> tuple[Float[Array, " g"], Float[Array, "g*s free"]]:
    """Values across the bounds, and a few of the search's ends moved to each."""
    box, best = space.box(), ends[0]
    reach = box.width(best) / 2
    lower = jnp.where(jnp.isfinite(box.lower), box.lower, best - reach)[index]
    upper = jnp.where(jnp.isfinite(box.upper), box.upper, best + reach)[index]
    grid = jnp.sort(jnp.append(jnp.linspace(lower, upper, _POINTS), best[index]))
    some = ends[:: -(-len(ends) // _STARTS)]
    starts = jnp.where(jnp.arange(len(best)) == index, grid[:, None, None], some)
    thetas = jax.vmap(space.theta)(starts[:, 0])
    return thetas[:, space.free][:, index], starts.reshape(-1, len(best))


def _least(driver: Driver, refitter: Refitter, problem: LeastSquares, starts: Array) -> Array:
    return refitter.descend(driver, problem, starts, Limits(_STEPS)).value


def loss_profile(fit: Fit, index: int) -> tuple[Float[np.ndarray, " g"], Float[np.ndarray, " g"]]:
    """Values across the bounds of the free parameter at `index`, and the least loss at each."""
    if fit.space.blocks:
        raise ValueError(
            "An ordered or simplex parameter cannot be held by itself. Use plot.pairs."
        )
    problem = fit.problem().replace(pinned=np.arange(len(fit.space.free)) == index)
    grid, starts = _starts(fit.space, fit.estimate.minima.points, np.int32(index))
    refitter = fit.refitter()
    driver = driver_for(refitter.method, problem)
    values = np.asarray(driver.call(_least, refitter, problem, starts))
    order = np.argsort(grid := np.asarray(grid), kind="stable")  # a periodic one wraps
    return grid[order], problem.loss(values.reshape(len(grid), -1).min(axis=1))[order]
