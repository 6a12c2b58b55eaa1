"""Step 2 of the method: the theta that brings the simulator closest to the field data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.driver import Minimum, once
from .._optimize.implicit import stationary
from .._optimize.least_squares import off_bounds, pick_starts, search
from .._optimize.rough import secant_curve
from .._optimize.starts import spread
from .._optimize.stock import Stock
from .._runtime.arrays import Values, finite_or_zero, frozen, is_traced, known, magnitude, map_rows
from .._runtime.compile import compiled
from .._simulators.interface import Model, Witness
from .roughness import Roughness, examine, problem, rounding_level, search_again

_CANDIDATES_PER_START = 8
MOST_MINIMA = 200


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
    roughness: Roughness | None = None  # an emulator has none


def default_starts(space: Space) -> int:
    return 1 if space.flags("open").all() else min(12 + 8 * len(space.free), 200)


def screened_count(space: Space, starts: int) -> int:
    return 1 if starts == 1 and space.has_init else max(_CANDIDATES_PER_START * starts, 64)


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
def _search(
    model: Model,
    space: Space,
    field: Field,
    count: int,
    optimizer: Stock | None,
    key: UInt32[Values, "2"],
) -> tuple[Float[Array, "s free"], Minimum]:
    """The starts and their ends."""
    curve, target = problem(model, space, field, exact=True)
    cost = model.lane_cost(field.y.size, len(space.free))
    tried = screened_count(space, count)
    starts = pick_starts(curve, target, candidates(space, tried, key), count, cost)
    ends = search(curve, target, starts, optimizer, cost)
    if count > MOST_MINIMA:
        # Ends that repeat the one before go first, so that rival minima are kept.
        gaps = jnp.abs(jnp.diff(ends.point, axis=0)) / curve.box.width(ends.point[0])
        kept = jnp.argsort(jnp.append(False, gaps.max(axis=1) < 1e-4))[:MOST_MINIMA]
        starts, ends = starts[:MOST_MINIMA], jax.tree.map(lambda leaf: leaf[kept], ends)
    return starts, ends


@jax.custom_jvp
def _undefined_if(condition: Array, point: Array) -> Array:
    return point


_undefined_if.defjvps(
    None, lambda change, _, condition, __: change * jnp.where(condition, jnp.nan, 1)
)


@compiled
def conclude(
    model: Model,
    space: Space,
    field: Field,
    ends: Minimum,
    roughness: Roughness | None,
    rough: bool,
) -> tuple[Estimate, Witness]:
    """Unless `rough`, the model's own derivatives are known to be sound."""
    scale, (ends, roughness) = magnitude(field.y), jax.lax.stop_gradient((ends, roughness))
    curve, target = problem(model, space, field, exact=True)
    outputs = map_rows(curve.values, ends.point, model.lane_cost(field.y.size, len(space.free)))
    distances = jnp.mean((target.root_weights * (outputs - outputs[0])) ** 2, axis=1)

    best, usable, converged = ends.point[0], jnp.isfinite(ends.value[0]), ends.converged[0]
    data = (model, space, field.y, field.weights, scale)
    point = stationary(_gradient, best, curve.box.interior(best), data)
    jacobian = model.jacobian(space, off_bounds(point, curve.box))
    if roughness is not None:
        converged &= ~roughness.beaten & (rough | ~roughness.is_rough | model.by_differences)
        if rough:
            secant = secant_curve(curve, roughness.texture)
            slopes = once(
                roughness.is_rough,
                lambda at: secant.linearise(at)[1],
                best,
                jnp.zeros_like(jacobian),
            )
            jacobian = jnp.where(roughness.is_rough, slopes, jacobian)
            point = _undefined_if(roughness.is_rough, point)
    theta = space.report(point)
    fitted = model(theta).reshape(field.y.shape)
    residual = jnp.where(usable, field.masked(field.y - fitted), jnp.nan)
    result = Estimate(
        theta=jnp.where(usable, theta, jnp.nan),
        converged=converged,
        loss=jnp.mean(field.weights * residual**2),
        residual=residual,
        jacobian=finite_or_zero(jacobian).reshape(-1, *field.y.shape).T,
        scale=scale,
        minima=Minima(ends.point, 2 * ends.value / field.y.size, distances),
        roughness=roughness,
    )
    return result, jax.lax.stop_gradient(Witness(theta[None], fitted.reshape(1, *field.shape)))


def estimate(
    model: Model,
    space: Space,
    field: Field,
    count: int,
    optimizer: Stock | None,
    key: UInt32[Values, "2"],
    rehearsal: bool = False,
) -> tuple[Estimate, Witness]:
    """A `rehearsal` has no values to look at, and takes the simulator to be smooth."""
    held = frozen((model, space, field))
    starts, ends = _search(*held, count, optimizer, key)
    if model.uncertainty is not None:  # an emulator is smooth by construction
        return conclude(model, space, field, ends, None, False)
    roughness, probe = examine(*held, ends)
    if rehearsal:
        return conclude(model, space, field, ends, roughness, False)
    # A user's optimiser that merely stops short is reported, not replaced.
    flags = [known(a) for a in (roughness.misleading, roughness.beaten)]
    if flags[0] is None or flags[1] is None:
        wanted = roughness.is_rough | (roughness.beaten & (optimizer is None))
        rough = model.may_be_rough
    else:
        wanted = np.asarray(flags[0].any() | (flags[1] & (optimizer is None)))
        rough = bool(wanted)
    if rough:
        ends, roughness = search_again(*held, starts, ends, roughness, probe, wanted)
    if rough and is_traced(model, space, field) and _is_only_undefined(roughness, field):
        model, rough = model.differenced(), False
    return conclude(model, space, field, ends, roughness, rough)


def _is_only_undefined(roughness: Roughness, field: Field) -> bool:
    """Whether the outputs are known to be smooth, so that the fit has derivatives after all."""
    (_, stepped, noise), y = map(known, roughness.texture), known(field.y)
    if stepped is None or noise is None or y is None:
        return False
    return not stepped.any() and noise.max() <= rounding_level(y).max()
