"""A bounded Levenberg-Marquardt method.

Each step s solves (C + μ / width²) s = -g over the coordinates that no bound holds, where g is the
gradient, C the curvature and μ the damping.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from .._runtime.arrays import epsilon, finite_or_zero, short_max, short_sum, tiny
from .._runtime.linalg import whitener
from .box import Box, Local, Minimum, choose, unvisited
from .method import Lane, Limits, Objective, OptaxMethod

_NEGLIGIBLE = 2e-11  # of the value
NEAR = 0.05  # in variances: the gain that is left a third of a standard error from a minimum
# A search's pace is taken every few steps, over twice as many. It is hopeless if it would still
# be above its goal after this many more such stretches.
PACE_STEPS, _STRETCHES_AHEAD = 4, 8
# So many steps mark a curved valley, whose walls the secant updates take for its floor's curvature.
_CRAWL = 100
_WIDEST = 100  # times a coordinate, or a move in it that changes the residuals by one
_LARGEST_WRITTEN_OUT = 4  # unknowns: arithmetic on single numbers fuses under `vmap`
_LARGEST_ELIMINATION = 16  # unknowns: for fewer, batched LAPACK calls cost more than their work


class State(NamedTuple):
    best: Minimum
    gradient: Float[Array, " d"]  # at the best point, like the curvature
    curvature: Float[Array, "d d"]
    gauss_newton: Float[Array, "d d"]
    damping: Float[Array, ""]
    quiet: Int[Array, ""]  # grows with each step that has next to nothing left to gain
    kinked: Bool[Array, ""]
    rounding: Float[Array, ""]  # of the best value
    steps: Int[Array, ""]
    earlier: Float[Array, "2"]  # the best value when the pace was last taken, and the time before
    gave_up: Bool[Array, ""]


def _times(matrix: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    # Under vmap this fuses with its neighbours, which a tiny matrix product does not.
    return short_sum(matrix * vector)


def _written_out(rows: list[list[Array]]) -> list[Array]:
    """Gauss–Jordan elimination on single numbers. Each row ends with its right-hand side."""
    for k in range(len(rows)):
        scaled = [entry / rows[k][0] for entry in rows[k][1:]]
        rows = [
            scaled if j == k else [a - first * b for a, b in zip(rest, scaled, strict=True)]
            for j, (first, *rest) in enumerate(rows)
        ]
    return [solved for (solved,) in rows]


def _solve(matrix: Float[Array, "d d"], vector: Float[Array, " d"]) -> Float[Array, " d"]:
    """Solve a positive definite system."""
    size = len(vector)
    if size <= _LARGEST_WRITTEN_OUT:
        return jnp.stack(_written_out([[*matrix[k], vector[k]] for k in range(size)]))
    if size > _LARGEST_ELIMINATION:
        root = whitener(matrix)
        return root.T @ (root @ vector)

    def eliminate(k: Array, system: Array) -> Array:
        row = system[k] / system[k, k]
        return jnp.where(jnp.arange(size)[:, None] == k, row, system - system[:, k, None] * row)

    return jax.lax.fori_loop(0, size, eliminate, jnp.column_stack([matrix, vector]))[:, -1]


def newton_step(
    curvature: Float[Array, "d d"],
    gradient: Float[Array, " d"],
    held: Bool[Array, " d"],
    damping: Float[Array, " d"] | float = 0.0,
) -> Float[Array, " d"]:
    """The minimiser of the damped quadratic model over the coordinates that are not held."""
    diagonal = jnp.diagonal(curvature) * (1 + 16 * epsilon()) + damping
    held = held | (diagonal < tiny())
    matrix = jnp.where(
        jnp.eye(len(gradient), dtype=bool),
        jnp.where(held, 1, diagonal),
        jnp.where(held[:, None] | held, 0, curvature),
    )
    return _solve(matrix, jnp.where(held, 0, -gradient))


def _gain(curvature: Array, gradient: Array, step: Array) -> Float[Array, ""]:
    return -short_sum(step * (gradient + _times(curvature, step) / 2))


def _widths(box: Box, point: Array, gauss_newton: Array) -> Float[Array, " d"]:
    """The box's, but less for a coordinate that is tiny beside its range and decisive there."""
    decisive = jnp.fmax(jnp.abs(point), jax.lax.rsqrt(jnp.diagonal(gauss_newton)))
    return jnp.fmin(box.width(point), _WIDEST * decisive)


def damped_step(
    state: State, box: Box, curvature: Array, gradient: Array, damping: Array
) -> Float[Array, " d"]:
    """From the best point, for this curvature and gradient."""
    point = state.best.point
    held, width = box.held(point, state.gradient), _widths(box, point, state.gauss_newton)
    return finite_or_zero(newton_step(curvature, gradient, held, damping / width**2))


def promised(state: State, box: Box, curvature: Array, variance: Array) -> Float[Array, ""]:
    """What the slopes say is left to gain, within about the width of the box."""
    step = damped_step(state, box, curvature, state.gradient, variance)
    return -short_sum(state.gradient * step) / 2


def _is_hopeless(state: State, value: Array, goal: Array) -> tuple[Bool[Array, ""], Array]:
    """Also returns the state's next `earlier`."""
    is_due = (state.steps + 1) % PACE_STEPS == 0
    reachable = value * (value / state.earlier[1]) ** _STRETCHES_AHEAD
    earlier = jnp.where(is_due, jnp.stack([value, state.earlier[0]]), state.earlier)
    return is_due & (reachable > goal) & jnp.isfinite(state.earlier[1]), earlier


def _secant_update(curvature: Array, step: Array, change: Array) -> Float[Array, "d d"]:
    """BFGS with Powell's damping, which keeps the matrix positive definite."""
    image = _times(curvature, step)
    modelled, seen = short_sum(step * image), short_sum(step * change)
    share = jnp.where(seen < 0.2 * modelled, 0.8 * modelled / (modelled - seen), 1)
    change = share * change + (1 - share) * image
    added = change[:, None] * (change / short_sum(step * change))
    updated = curvature + added - image[:, None] * (image / modelled)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, curvature)


def _secant_helps(
    state: State, local: Local, taken: Array, gained: Array, measurable: Array
) -> Bool[Array, ""]:
    """Whether Gauss-Newton missed a quadratic term, as it does when the residuals are large.

    In a curved valley it misses a quartic term instead, and secant updates would only slow it.
    """
    missed = jnp.abs(gained - _gain(state.gauss_newton, state.gradient, taken))
    higher_order = jnp.abs(gained + short_sum((local.gradient + state.gradient) * taken) / 2)
    quadratic = (missed > 0.1 * jnp.abs(gained)) & (higher_order < 0.1 * missed)
    return (quadratic | ~measurable) & (gained < 0.2 * state.best.value)


def _crossed_kink(state: State, local: Local, taken: Array, box: Box) -> Bool[Array, ""]:
    """Whether the gradient jumped, over a very short step, far more than a smooth one could."""
    width = _widths(box, state.best.point, state.gauss_newton)
    jump = short_max(jnp.abs((local.gradient - state.gradient) * width))
    smooth = short_max(_times(jnp.abs(state.gauss_newton), jnp.abs(taken)) * width)
    return (jump > 10 * smooth) & (short_max(jnp.abs(taken) / width) < 1e-3)


def levenberg_marquardt() -> optax.GradientTransformationExtraArgs:
    """Damped Newton steps that stay in a box, at one evaluation a step.

    The curvature is Gauss-Newton's while that predicts the objective well. A large discrepancy
    or a kink spoils it, and then secant updates take over, as they do if none is supplied.
    Damping is measured in box widths.
    """

    def init(params: Any) -> State:
        identity = jnp.eye(len(params), dtype=params.dtype)
        zero = jnp.zeros((), params.dtype)
        best, gradient = unvisited(params), jnp.zeros_like(params)
        none, no = jnp.int32(0), best.converged
        earlier = jnp.full(2, jnp.inf, params.dtype)
        return State(best, gradient, identity, identity, zero, none, no, zero, none, earlier, no)

    def update(
        updates: Any, state: Any, params: Any = None, **context: Any
    ) -> tuple[Float[Array, " d"], State]:
        local: Local = context["local"]
        box: Box = context["box"]
        limits: Limits = context["limits"]
        first = jnp.isinf(state.best.value)
        # A caller that bent the step gives the straight one, which the quadratic model is for.
        taken = params - state.best.point - context.get("bend", 0)
        gained = state.best.value - local.value
        if local.slope_rounding is not None:
            # Where the values cannot tell, the trapezoid rule on the two gradients can.
            by_slopes = -short_sum((updates + state.gradient) * taken) / 2
            gained = jnp.where(jnp.abs(gained - by_slopes) < local.rounding, by_slopes, gained)
            local = local._replace(rounding=local.slope_rounding)
        predicted = _gain(state.curvature, state.gradient, taken)
        usable = jnp.isfinite(local.value + short_sum(updates))
        # An emulator's value is noisier than its rounding, so the last steps trust the gradient.
        slack = (state.quiet > 0) * _NEGLIGIBLE * jnp.abs(local.value)
        accepted = usable & (gained > -local.rounding - slack)
        measurable = predicted > local.rounding
        ratio = jnp.where(measurable & (predicted > slack), gained / predicted, 1)

        secant = _secant_update(state.curvature, taken, updates - state.gradient)
        # Gradients stay informative well after changes in the value have sunk into its rounding.
        informative = predicted > 1e-8 * local.rounding if local.curvature is None else measurable
        curvature = jnp.where(first | ~usable | ~informative, state.curvature, secant)
        gauss_newton, kinked = state.gauss_newton, state.kinked
        if local.curvature is not None:
            kinked |= usable & measurable & ~first & _crossed_kink(state, local, taken, box)
            learnt = kinked | (_secant_helps(state, local, taken, gained, measurable) & ~first)
            plain = jnp.where(accepted, local.curvature, state.curvature)
            curvature = jnp.where(learnt, curvature, plain)
            gauss_newton = jnp.where(accepted, local.curvature, gauss_newton)
        point, value, gradient = choose(
            accepted,
            (params, local.value, updates),
            (state.best.point, state.best.value, state.gradient),
        )

        width, held = _widths(box, point, gauss_newton), box.held(point, gradient)
        along = short_sum(taken * _times(state.curvature, taken)) / short_sum((taken / width) ** 2)
        damping = jnp.where(
            accepted,
            state.damping * jnp.clip(1 - (2 * ratio - 1) ** 3, 0.1, 2),
            jnp.fmax(4 * state.damping, along / 16),
        )
        slope = jnp.sqrt(short_sum(jnp.where(held, 0, gradient * width) ** 2))
        damping = jnp.where(first, slope / limits.radius, damping)
        per_coordinate = damping / width**2
        full, step = jax.vmap(lambda added: newton_step(curvature, gradient, held, added))(
            jnp.stack([jnp.zeros_like(width), per_coordinate])
        )
        gain_left, next_gain = -short_sum(gradient * full) / 2, _gain(curvature, gradient, step)

        # Pin what overshoots to its bound and let the other coordinates make up for it.
        pinned = ~box.interior(point + step)
        to_bound = jnp.where(pinned, jnp.clip(step, box.lower - point, box.upper - point), 0)
        shifted = gradient + _times(curvature, to_bound)
        rest = newton_step(curvature, shifted, held | pinned, per_coordinate)
        # The overshoot stays in, so that the driver's clipping lands exactly on the bound.
        proposal = point + jnp.where(pinned, step, rest)
        proposal = jnp.where(jnp.isfinite(proposal), proposal, point)

        rounding = jnp.where(accepted, local.rounding, epsilon() * jnp.abs(value))
        nearly = (gain_left >= 0) & (gain_left <= _NEGLIGIBLE * jnp.abs(value))
        # A step that was damped to nothing says nothing of what is left.
        fully = (gain_left <= rounding) | (
            (gained == 0) & (measurable | (next_gain > gain_left / 2))
        )
        quiet = state.quiet + accepted * jnp.where(fully, 4, nearly).astype(jnp.int32)
        value_rounding = jnp.where(accepted, context["local"].rounding, state.rounding)
        # Far from a minimum, short steps are no reason to stop: the valley may only be narrow.
        is_near = kinked | ~(gain_left > _slack(limits, value_rounding))
        stalled = ~accepted & (next_gain <= jnp.maximum(rounding, is_near * limits.tolerance))
        settled = (gain_left >= 0) & (gain_left <= limits.tolerance)
        converged = jnp.isfinite(value) & (
            settled | stalled | (quiet > (32 if local.curvature is None else 18))
        )
        # The last step is short and safe, so it is taken without another evaluation.
        last = jnp.where(settled, jnp.clip(proposal, box.lower, box.upper), point)
        best = Minimum(last, value - jnp.where(settled, next_gain, 0), converged)
        gave_up, earlier = _is_hopeless(state, value, limits.goal)
        progress = value_rounding, state.steps + 1, earlier, gave_up
        state = State(best, gradient, curvature, gauss_newton, damping, quiet, kinked, *progress)
        return proposal - params, state

    return optax.GradientTransformationExtraArgs(init, update)


def _slack(limits: Limits, rounding: Array) -> Float[Array, ""]:
    """The most that the slopes may still promise at a point that counts as a minimum."""
    return NEAR * limits.variance + limits.tolerance + 10 * rounding


class LevenbergMarquardt(OptaxMethod):
    """The default local method."""

    race_tolerance = 1e-10

    @property
    def transformation(self) -> optax.GradientTransformationExtraArgs:
        return levenberg_marquardt()

    def result(self, problem: Objective, lane: Lane) -> Minimum:
        """A search that stopped while its slopes promise more is stuck, unless it is on a kink."""
        state: State = lane.state
        curvature = jnp.where(state.steps > _CRAWL, state.gauss_newton, state.curvature)
        left = promised(state, problem.box, curvature, lane.limits.variance)
        is_stuck = ~state.kinked & (left > _slack(lane.limits, state.rounding))
        return state.best._replace(converged=state.best.converged & ~is_stuck)
