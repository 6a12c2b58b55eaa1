"""Check the search for theta without derivatives, and search again if they misled it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.differences import noise_levels
from .._optimize.driver import Minimum, choose, once
from .._optimize.least_squares import Curve, Target, objective, off_bounds
from .._optimize.rough import Effort, Texture, across_flats, descend, secant_curve
from .._optimize.survey import Survey, negligible, survey
from .._runtime.arrays import Values
from .._runtime.compile import compiled
from .._simulators.interface import Model

_MOST_ROUNDS, _LEADERS = 12, 3


class Roughness(NamedTuple):
    """What the simulator is like around the estimate. Vectors are over the free parameters."""

    texture: Texture
    misleading: Bool[Values, " free"]  # derivatives, for any reason
    rounded: Bool[Values, " free"]  # coarsely, by the simulator
    flats: Float[Values, " free"]  # how far a stepped one can move and change nothing
    beaten: Bool[Values, ""]  # by a point that was probed
    fails_nearby: Bool[Values, ""]

    @property
    def is_rough(self) -> Bool[Values, ""]:
        return self.misleading.any(axis=-1)


def rounding_level(y: Float[np.ndarray, "n q"]) -> Float[np.ndarray, " q"]:
    """The noise in each output that its arithmetic alone would explain."""
    return (1e-10 + 100 * np.finfo(y.dtype).eps) * np.abs(y).max(axis=0).astype(float)


def problem(model: Model, space: Space, field: Field, exact: bool) -> tuple[Curve, Target]:
    """The least-squares problem for theta, without derivatives in the data."""
    model, space, field = jax.lax.stop_gradient((model, space, field))
    return model.curve(space, exact), field.target(field.y, field.weights)


def _judge(target: Target, seen: Survey, value: Array, noise: Array) -> tuple[Roughness, Array]:
    """The roughness that a survey shows, and its best point."""
    texture = Texture(seen.step, seen.stepped, noise)
    beaten = seen.value.min() < value - negligible(target, value, texture.level(target))
    flats, misleading = jnp.zeros_like(seen.step), seen.misleading | seen.jumps
    roughness = Roughness(texture, misleading, seen.rounded, flats, beaten, seen.fails_nearby.any())
    return roughness, seen.probe[jnp.argmin(seen.value)]


@compiled
def examine(model: Model, space: Space, field: Field, ends: Minimum) -> tuple[Roughness, Array]:
    """Survey the best end of a search, and one where derivatives broke down, if there is one."""
    curve, target = problem(model, space, field, exact=False)
    points = off_bounds(ends.point, curve.box)

    def look(k: Array, carry: tuple[Survey, Array, Array]) -> tuple[Survey, Array, Array]:
        best, value, broken = carry
        outputs, slopes = curve.linearise(points[k])
        undefined = ~jnp.isfinite(slopes).all(axis=1) & jnp.isfinite(outputs).all()
        # A NaN that stands for a slope of zero, as in sqrt(theta * x) at x = 0, does no harm.
        wanted = (k == 0) | (undefined & ~broken).any()
        seen = once(wanted, lambda at: survey(curve, target, at, outputs, slopes), points[k], best)
        best = best._replace(misleading=best.misleading | (seen.misleading & undefined))
        return *choose(
            k == 0, (seen, objective(outputs, target)), (best, value)
        ), broken | undefined

    count = 1 if model.calls_python else len(points)
    blank = (Survey.blank(points[0]), ends.value[0], jnp.zeros(points.shape[1], bool))
    seen, value, _ = jax.lax.fori_loop(0, count, look, blank)
    return _judge(target, seen, value, jnp.zeros_like(target.y))


@compiled
def examine_at(
    model: Model, space: Space, field: Field, point: Values, outputs: Values, slopes: Values
) -> tuple[Roughness, Array]:
    """Where the outputs and their differences are already known."""
    curve, target = problem(model, space, field, exact=False)
    seen = survey(curve, target, point, outputs, slopes)
    return _judge(target, seen, objective(outputs, target), jnp.zeros_like(target.y))


class _Round(NamedTuple):
    ends: Minimum
    roughness: Roughness
    number: Array
    again: Array


@compiled
def search_again(
    model: Model,
    space: Space,
    field: Field,
    starts: Float[Values, "s free"],
    ends: Minimum,
    first: Roughness,
    probe: Float[Values, " free"],
    wanted: Bool[Values, ""],
) -> tuple[Minimum, Roughness]:
    """Search by values alone, if that is `wanted`, until a new survey finds nothing better.

    The first round is from every start. Later ones finish the leaders, with steps and a noise
    level measured where the last round ended.
    """
    curve, target = problem(model, space, field, exact=False)
    place = jnp.arange(len(starts))

    def measure(point: Array, texture: Texture) -> Array:
        reach = jnp.where(texture.stepped, 1e-9, texture.step) * curve.box.width(point)
        return noise_levels(curve.values, point, reach, curve.box)

    def advance(last: _Round) -> _Round:
        texture, is_first = last.roughness.texture, last.number == 0
        leads = place < jnp.where(last.number == 1, _LEADERS, 1)

        def run(parts: tuple[Minimum, Array]) -> Minimum:
            end, leads = parts
            effort = Effort(jnp.where(is_first, 100, 1000 * leads), 128 * ~is_first, 16 * ~is_first)
            return choose(is_first | leads, descend(curve, target, texture, end.point, effort), end)

        found = jax.lax.map(run, (last.ends, leads))
        # Under noise a leader that was finished must not lose to an end that was only lucky.
        luck = negligible(target, found.value.min(), texture.level(target))
        order = jnp.argsort(found.value - luck * (leads & ~is_first))
        found = jax.tree.map(lambda leaf: leaf[order], found)
        best, flats = across_flats(curve, texture, found.point[0], jnp.full_like(probe, 0.5))
        outputs, slopes = secant_curve(curve, texture).linearise(best)
        seen = survey(curve, target, best, outputs, slopes)
        noise = measure(best, Texture(seen.step, seen.stepped, texture.noise))
        now, better = _judge(target, seen, found.value[0], noise)
        changed = jnp.any(seen.stepped != texture.stepped)
        again = is_first | now.beaten | changed | (found.value[0] < last.ends.value[0] / 2)
        again &= last.number + 1 < _MOST_ROUNDS
        found = found._replace(
            point=found.point.at[0].set(jnp.where(again & now.beaten, better, best))
        )
        now = now._replace(misleading=first.misleading | seen.jumps, flats=flats)
        return _Round(found, now, last.number + 1, again)

    noise = once(wanted, lambda at: measure(at, first.texture), ends.point[0], first.texture.noise)
    # The old winner, or the probe that beat it, takes the place of the last start.
    points = jnp.roll(starts, 1, axis=0).at[0].set(jnp.where(first.beaten, probe, ends.point[0]))
    begun = first._replace(texture=first.texture._replace(noise=noise))
    state = _Round(ends._replace(point=points), begun, jnp.int32(0), jnp.asarray(wanted))
    found, roughness, _, _ = jax.lax.while_loop(lambda last: last.again, advance, state)
    return choose(wanted, _drop_false_minima(curve, found, roughness.texture), ends), roughness


def _drop_false_minima(curve: Curve, ends: Minimum, texture: Texture) -> Minimum:
    """Ends that stalled, or that only noise or a step tells from a better one, are no rivals."""
    gaps = jnp.abs(ends.point[:, None] - ends.point) / curve.box.width(ends.point[0])
    near = jnp.all(gaps <= jnp.where(texture.stepped, 0.1, texture.step), axis=-1)
    false = (jnp.any(jnp.tril(near, -1), axis=1) | ~ends.converged).at[0].set(False)
    return ends._replace(value=jnp.where(false, jnp.inf, ends.value))
