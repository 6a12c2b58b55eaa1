"""The loop that runs an optax transformation to a local minimum inside a box."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float


class Box(NamedTuple):
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    def width(self, point: Float[Array, " d"]) -> Float[Array, " d"]:
        """The length of a long step: across the box, or the point's own size if it is open."""
        width = self.upper - self.lower
        return jnp.where(jnp.isfinite(width), width, jnp.abs(point) + 0.1)

    def held(self, point: Float[Array, " d"], gradient: Float[Array, " d"]) -> Bool[Array, " d"]:
        """The coordinates that the gradient presses against a bound."""
        return ((point <= self.lower) & (gradient > 0)) | ((point >= self.upper) & (gradient < 0))

    def interior(self, point: Float[Array, " d"]) -> Bool[Array, " d"]:
        return (point > self.lower) & (point < self.upper)


class Local(NamedTuple):
    """An objective near one point."""

    value: Float[Array, ""]
    gradient: Float[Array, " d"]
    curvature: Float[Array, "d d"] | None  # Gauss-Newton's, if it is a sum of squares
    rounding: Float[Array, ""]  # changes in the value below this mean nothing
    # The same for a change worked out from gradients, if they are known to be more accurate.
    slope_rounding: Float[Array, ""] | None = None


class Minimum(NamedTuple):
    point: Float[Array, "*batch d"]
    value: Float[Array, "*batch"]  # infinite if no finite value was met
    converged: Bool[Array, "*batch"]


def minimise(
    optimizer: optax.GradientTransformationExtraArgs,
    evaluate: Callable[[Array], Local],
    start: Float[Array, " d"],
    box: Box,
    max_steps: int | Array,
    tolerance: float | Array = 0.0,
) -> Minimum:
    """Step until the value can fall by no more than `tolerance`, or than its own rounding.

    The optimiser's state must have a field `best`, the `Minimum` so far, and may give up
    through `is_stuck`.
    """

    def unfinished(carry: tuple[Array, Any, Array]) -> Array:
        _, state, steps = carry
        hopeless = (steps > 0) & ~jnp.isfinite(state.best.value)
        hopeless |= getattr(state, "is_stuck", False)
        return ~state.best.converged & ~hopeless & (steps < max_steps)

    def step(carry: tuple[Array, Any, Array]) -> tuple[Array, Any, Array]:
        point, state, steps = carry
        local = evaluate(point)
        update: Any
        update, state = optimizer.update(
            local.gradient,
            state,
            point,
            local=local,
            evaluate=evaluate,
            box=box,
            tolerance=tolerance,
        )
        return jnp.clip(point + update, box.lower, box.upper), state, steps + 1

    start = jnp.clip(start, box.lower, box.upper)
    carry: Any = (start, optimizer.init(start), jnp.int32(0))
    # A carry that depends on the start spares `vmap` tracing the step again and again to learn so.
    carry = choose((start[0] > 0) | True, carry, carry)
    return jax.lax.while_loop(unfinished, step, carry)[1].best


def unvisited(start: Float[Array, " d"]) -> Minimum:
    return Minimum(start, jnp.full((), jnp.inf, start.dtype), jnp.zeros((), bool))


def choose(condition: Bool[Array, ""], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def once(
    wanted: Bool[Array, ""], compute: Callable[[Array], Any], point: Array, otherwise: Any
) -> Any:
    """`compute(point)` if it is wanted. Unlike `lax.cond`, this is lazy under `vmap` too."""
    # Adding the counter, which is zero, stops XLA from moving the work out of the loop.
    count = jnp.asarray(wanted, jnp.int32)
    return jax.lax.fori_loop(0, count, lambda zero, _: compute(point + zero), otherwise)
