"""Check the search for theta without derivatives, and search again if they misled it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._optimize.box import Minimum, choose, once
from .._optimize.differences import noise_levels
from .._optimize.method import Limits
from .._runtime.arrays import Values
from .._runtime.compile import compiled
from .._runtime.workarounds.xla_options import without_hoisting
from .by_values import ByValues, across_flats
from .derivative_check import Check, check_derivatives
from .problem import DifferenceSteps, LeastSquares
from .race import Ends, distances

_MOST_ROUNDS, _LEADERS = 12, 3
_FIRST_STEPS, _LATER_STEPS = 100, 1000  # from every start, and then from the leaders
_SCAN, _AVERAGED = 128, 16
_SAME_STEP = 0.1  # of the box: ends as close as this in a stepped coordinate are no rivals


class Roughness(NamedTuple):
    """What the simulator is like around the estimate. Vectors are over the free parameters."""

    difference_steps: DifferenceSteps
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


def _judge(
    problem: LeastSquares, seen: Check, value: Array, noise: Array
) -> tuple[Roughness, Array]:
    """The roughness that a check shows, and its best point."""
    difference_steps = DifferenceSteps(seen.step, seen.stepped, noise)
    beaten = seen.value.min() < value - problem.replace(
        difference_steps=difference_steps
    ).negligible(value)
    flats, misleading = jnp.zeros_like(seen.step), seen.misleading | seen.jumps
    roughness = Roughness(
        difference_steps, misleading, seen.rounded, flats, beaten, seen.fails_nearby.any()
    )
    return roughness, seen.probe[jnp.argmin(seen.value)]


def _led_by(point: Float[Array, " d"], points: Float[Array, "s d"]) -> Float[Array, "s d"]:
    return jnp.roll(points, 1, axis=0).at[0].set(point)


@compiled
@without_hoisting
def examine(problem: LeastSquares, ends: Ends) -> tuple[Roughness, Float[Array, "s d"]]:
    """Check the best end of a search, and one where derivatives broke down, if there is one.

    Also returns starts for another search: the ends, led by any point that beat them.
    """
    points = problem.box.off_bounds(ends.minima.point)

    def look(k: Array, carry: tuple[Check, Array]) -> tuple[Check, Array]:
        best, broken = carry
        outputs, slopes = problem.linearise(points[k]) if is_automatic else ends[2:]
        undefined = ~jnp.isfinite(slopes).all(axis=1) & jnp.isfinite(outputs).all()
        # A NaN that stands for a slope of zero, as in sqrt(theta * x) at x = 0, does no harm.
        wanted = (k == 0) | (undefined & ~broken).any()
        check = functools.partial(check_derivatives, problem, centre=outputs, slopes=slopes)
        seen = once(wanted, check, points[k], best)
        best = best._replace(misleading=best.misleading | (seen.misleading & undefined))
        return choose(k == 0, seen, best), broken | undefined

    is_automatic = problem.derivatives == "forward"
    count = len(points) if is_automatic and not problem.model.calls_python else 1
    blank = Check.blank(points[0]), jnp.zeros(points.shape[1], bool)
    seen = jax.lax.fori_loop(0, count, look, blank)[0]
    value = problem.value(ends.outputs)
    roughness, probe = _judge(problem, seen, value, jnp.zeros_like(ends.outputs))
    return roughness, choose(roughness.beaten, _led_by(probe, ends.minima.point), ends.minima.point)


class _Round(NamedTuple):
    ends: Ends
    roughness: Roughness
    number: Array
    again: Array


@compiled
@without_hoisting
def search_again(
    problem: LeastSquares,
    starts: Float[Values, "s d"],
    better: Float[Values, "s d"],
    ends: Ends,
    first: Roughness,
    wanted: Bool[Values, ""],
) -> tuple[Ends, Roughness]:
    """Search by values alone, if that is `wanted`, until a new check finds nothing better.

    The first round is from every start, with the first of `better` in the place of the last.
    Later ones finish the leaders, with steps and a noise level measured where the last ended.
    """
    place = jnp.arange(len(starts))

    def advance(last: _Round) -> _Round:
        minima = last.ends.minima
        difference_steps = _with_noise(problem, minima.point[0], last.roughness.difference_steps)
        rough, is_first = problem.replace(difference_steps=difference_steps), last.number == 0
        leads = place < jnp.where(last.number == 1, _LEADERS, 1)
        method = ByValues(_SCAN * ~is_first, _AVERAGED * ~is_first)

        def run(parts: tuple[Minimum, Array]) -> Minimum:
            end, leads = parts
            steps = jnp.where(is_first, _FIRST_STEPS, _LATER_STEPS * leads)
            found = method.descend(rough, end.point, Limits(steps))
            return choose(is_first | leads, found, end)

        found = jax.lax.map(run, (minima, leads))
        # Under noise a leader that was finished must not lose to an end that was only lucky.
        luck = rough.negligible(found.value.min())
        order = jnp.argsort(found.value - luck * (leads & ~is_first))
        found = jax.tree.map(lambda leaf: leaf[order], found)
        middle, flats = across_flats(rough, found.point[0], jnp.full_like(starts[0], 0.5))
        outputs, slopes = rough.linearise_widely(found.point.at[0].set(middle))
        seen = check_derivatives(problem, middle, outputs[0], slopes)
        now, probe = _judge(problem, seen, found.value[0], difference_steps.noise)
        changed = jnp.any(seen.stepped != difference_steps.stepped)
        again = is_first | now.beaten | changed | (found.value[0] < minima.value[0] / 2)
        again &= last.number + 1 < _MOST_ROUNDS
        found = found._replace(
            point=found.point.at[0].set(jnp.where(again & now.beaten, probe, middle)),
            converged=found.converged.at[0].set(found.converged[0] & ~now.beaten),
        )
        now = now._replace(misleading=first.misleading | seen.jumps, flats=flats)
        reached = Ends(found, distances(problem, outputs), outputs[0], slopes)
        return _Round(reached, now, last.number + 1, again)

    begun = ends._replace(minima=ends.minima._replace(point=_led_by(better[0], starts)))
    state = _Round(begun, first, jnp.int32(0), jnp.asarray(wanted))
    last = jax.lax.while_loop(lambda last: last.again, advance, state)
    minima = _drop_false_minima(problem, last.ends.minima, last.roughness.difference_steps)
    return choose(wanted, last.ends._replace(minima=minima), ends), last.roughness


def _with_noise(
    problem: LeastSquares, point: Float[Array, " d"], steps: DifferenceSteps
) -> DifferenceSteps:
    reach = jnp.where(steps.stepped, 1e-9, steps.step) * problem.box.width(point)
    return steps._replace(noise=noise_levels(problem.outputs, point, reach, problem.box))


def _drop_false_minima(
    problem: LeastSquares, ends: Minimum, difference_steps: DifferenceSteps
) -> Minimum:
    """Ends that stalled, or that only noise or a step tells from a better one, are no rivals."""
    gaps = jnp.abs(ends.point[:, None] - ends.point) / problem.box.width(ends.point[0])
    near = jnp.all(
        gaps <= jnp.where(difference_steps.stepped, _SAME_STEP, difference_steps.step), axis=-1
    )
    false = (jnp.any(jnp.tril(near, -1), axis=1) | ~ends.converged).at[0].set(False)
    return ends._replace(value=jnp.where(false, jnp.inf, ends.value))
