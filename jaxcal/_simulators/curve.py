"""A simulator as the optimiser sees it."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._optimize.least_squares import Curve
from .._parameters import Space
from .derivatives import Stencil, differences
from .emulated import EmulatedModel
from .function import FunctionModel

Model: TypeAlias = FunctionModel | EmulatedModel


def as_curve(model: Model, space: Space, exact: bool = True) -> Curve:
    """Unless `exact`, finite differences replace reverse mode, which is slow in an ODE solver."""
    simulate, box = model.prepare(), space.box()
    with_slopes = model.prepare_slopes() if isinstance(model, EmulatedModel) else None

    def values(point: Array) -> Array:
        return simulate(space.theta(point)).ravel()

    def linearise(point: Array) -> tuple[Array, Array, Callable[..., Array] | None]:
        if with_slopes is None and model.mode in ("both", "forward"):
            push = jax.vmap(lambda t: jax.jvp(values, (point,), (t,)), out_axes=(None, 0))
            return *push(jnp.eye(len(point), dtype=point.dtype)), None
        theta, stretch = jax.jvp(space.theta, (point,), (jnp.ones_like(point),))
        if with_slopes is not None:
            centre, slopes = with_slopes(theta)
            slopes = slopes.reshape(len(theta), -1) * stretch[:, None]
            return centre.ravel(), slopes if len(point) == len(theta) else slopes[space.free], None
        scale = (space.step_scale(theta) / stretch)[space.free]
        stencil = Stencil(jnp.minimum(scale, box.upper - box.lower), *box)
        centre, jacobian = differences(values, point, stencil)
        if model.mode == "differences" or not exact:
            return centre, jacobian.T, None
        # A reverse-mode Jacobian would take a pass for each row. One pass gives the gradient,
        # which alone decides where the optimiser stops.
        centre, pull = jax.vjp(values, point)
        return centre, jacobian.T, lambda weights: pull(weights)[0]

    terms = model.terms().ravel() if isinstance(model, EmulatedModel) else None
    return Curve(values, linearise, box, terms)


def lane_cost(model: Model, size: int, parameters: int) -> int:
    """The values held in memory by one start or replicate."""
    if model.black_box is not None:
        return 2**22  # one at a time: lanes that have finished would still call Python
    if isinstance(model, EmulatedModel):
        size += model.surface.coefficients.size * (model.x.shape[1] + 2)
    return 4 * size * (parameters + 1)
