"""Weighted least squares: one local fit, and the global search that runs many."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.arrays import Values, epsilon, finite_or_zero, map_rows, namespace
from .driver import Box, Local, Minimum, minimise
from .levenberg_marquardt import levenberg_marquardt
from .stock import Stock, boxed

_MOST_IN_ONE_SUM = 256  # a longer running sum would round more than a matrix product does


class Curve(NamedTuple):
    """Predictions as a function of a point in a box."""

    values: Callable[[Array], Float[Array, " n"]]
    linearise: Callable[[Array], tuple[Array, Float[Array, "d n"]]]  # the values and their slopes
    box: Box
    # The size of the terms that cancel in each value, if it is known to be such a sum.
    terms: Float[Array, " n"] | None = None
    # The exact product of the slopes at a point with a vector, if `linearise` is not exact.
    pull: Callable[[Array, Array], Float[Array, " d"]] | None = None
    noise: Float[Array, " n"] | None = None  # the standard deviation of each value


class Target(NamedTuple):
    """The objective is half the squared norm of `root_weights * (values - y)`."""

    y: Float[Array, " n"]
    root_weights: Float[Array, " n"]
    typical: Float[Array, ""]  # the size of a weighted y, which sets the rounding error


def off_bounds(point: Float[Array, " d"], box: Box) -> Float[Array, " d"]:
    """Step a hair inside, because the slope of a function like sqrt is infinite on the bound."""
    hair = epsilon() * jnp.maximum(jnp.abs(point), epsilon())
    return jnp.where(point <= box.lower, point + hair, point - hair * (point >= box.upper))


def objective(values: Float[Array, "*batch n"], target: Target) -> Float[Array, "*batch"]:
    value = jnp.sum((target.root_weights * (values - target.y)) ** 2, axis=-1) / 2
    return jnp.where(jnp.isnan(value), jnp.inf, value)


def _gram(slopes: Float[Array, "d n"], residual: Float[Array, " n"]) -> Float[Array, "d+1 d+1"]:
    """The products of all slopes and the residual with one another."""
    if len(slopes) > 6:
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


def local_at(values: Float[Array, " n"], slopes: Float[Array, "d n"], target: Target) -> Local:
    residual, typical = target.root_weights * (values - target.y), target.typical
    gram = _gram(finite_or_zero(slopes) * target.root_weights, residual)
    value = jnp.where(jnp.isfinite(jnp.sum(gram)), gram[-1, -1] / 2, jnp.inf)
    rounding = 4 * epsilon() * (value + typical * (jnp.sqrt(value) + epsilon() * typical))
    return Local(value, gram[-1, :-1], gram[:-1, :-1], finite_or_zero(rounding))


def refine(
    curve: Curve,
    target: Target,
    start: Float[Array, " d"],
    optimizer: Stock | None,
    effort: int | Array,
    tolerance: float | Array = 0.0,
    radius: float = 0.5,
) -> Minimum:
    """Find the local minimum near `start`, in at most `effort` Levenberg-Marquardt steps."""
    typical = target.typical
    if curve.terms is not None:
        typical += jnp.sqrt(jnp.mean((target.root_weights * curve.terms) ** 2))
    if curve.noise is not None:
        typical += jnp.sqrt(jnp.mean((target.root_weights * curve.noise) ** 2)) / epsilon()

    def evaluate(point: Array) -> Local:
        point = off_bounds(point, curve.box)
        values, jacobian = curve.linearise(point)
        local = local_at(values, jacobian, target._replace(typical=typical))
        if curve.pull is not None:
            exact = curve.pull(point, target.root_weights**2 * (values - target.y))
            local = local._replace(gradient=jnp.where(jnp.isfinite(exact), exact, local.gradient))
        # The error of a change that gradients give shrinks with the step, and the last are short.
        return local._replace(slope_rounding=None if curve.terms is None else local.rounding / 1000)

    if optimizer is None:
        return minimise(levenberg_marquardt(radius), evaluate, start, curve.box, effort, tolerance)
    # First-order methods take many more, and shorter, steps.
    return minimise(boxed(optimizer), evaluate, start, curve.box, 10 * effort, tolerance)


def pick_starts(
    curve: Curve, target: Target, candidates: Float[Array, "c d"], count: int, cost: int
) -> Float[Array, "count d"]:
    """`cost` is the memory of one start."""
    if len(candidates) <= count:
        return candidates
    screened = map_rows(lambda point: objective(curve.values(point), target), candidates, cost)
    return candidates[start_order(screened, count)]


def start_order(screened: Float[Values, " c"], count: int) -> Int[Values, " count"]:
    """Half are the leading candidates, which cover the box. The rest have the lowest objective.

    Those may all lie in one basin.
    """
    xp = namespace(screened)
    leading = xp.isfinite(screened) & (xp.cumsum(xp.isfinite(screened)) <= max(count // 2, 1))
    return xp.argsort(xp.where(leading, -1, screened), stable=True)[:count]


def search(
    curve: Curve, target: Target, starts: Float[Array, "s d"], optimizer: Stock | None, cost: int
) -> Minimum:
    """The local minimum from each start, best first."""
    count = len(starts)

    def run(parts: tuple[Array, Array]) -> Minimum:
        return refine(curve, target, parts[0], optimizer, parts[1])

    def advance(carry: tuple[Minimum, Array]) -> tuple[Minimum, Array]:
        found, rounds = carry
        # Every start gets a fair run. Then only the leader, if it is still moving, gets a long one.
        effort = jnp.where(rounds == 0, 150, jnp.where(jnp.arange(count) == 0, 5000, 0))
        ran = map_rows(run, (found.point, effort), cost)
        idle = effort == 0
        ran = Minimum(
            ran.point,
            jnp.where(idle, found.value, ran.value),
            jnp.where(idle, found.converged, ran.converged),
        )
        # Among minima that tie, the first start's wins, which is the user's if they gave one.
        lowest = jnp.min(ran.value)
        tied = ran.value <= lowest * (1 + 100 * epsilon()) + 100 * len(target.y) * floor
        order = jnp.argsort(jnp.where(tied & ran.converged, -1, ran.value))
        return jax.tree.map(lambda leaf: leaf[order], ran), rounds + 1

    def unfinished(carry: tuple[Minimum, Array]) -> Array:
        found, rounds = carry
        return (rounds == 0) | ((rounds == 1) & ~found.converged[0] & jnp.isfinite(found.value[0]))

    floor = (epsilon() * target.typical) ** 2
    fresh = Minimum(starts, jnp.full(count, jnp.inf, starts.dtype), jnp.zeros(count, bool))
    return jax.lax.while_loop(unfinished, advance, (fresh, jnp.int32(0)))[0]
