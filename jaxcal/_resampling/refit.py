"""Find a replicate's global minimum without repeating the whole search."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int

from .._fitting.estimate import candidates
from .._fitting.fit import Fit
from .._fitting.geometry import geometry
from .._fitting.roughness import Roughness
from .._fitting.validation import cross_validate
from .._optimize.driver import Minimum, choose, unvisited
from .._optimize.least_squares import Curve, Target, objective, refine
from .._optimize.levenberg_marquardt import newton_step
from .._optimize.rough import Effort, across_flats, descend
from .._optimize.stock import Stock
from .._runtime.arrays import epsilon, finite_or_zero, known, map_rows
from .stream import Stream

_MOST_RIVALS = 12
_POOL, SCREENED = 32, 2
_RACE, _EFFORT = 8, 500
_ROUGH_EFFORT = Effort(steps=100, scan=32, averaged=2)


class StartDraw(NamedTuple):
    """The random numbers behind one replicate's starts."""

    origin: Float[Array, ""]  # uniform: picks the rival that a start is thrown from
    throw: Float[Array, " free"]  # normal
    ties: Float[Array, " slots"]  # uniform


class Refitter(eqx.Module):
    """A replicate starts from each minimum of the first search that could still win.

    Where the loss has a weak direction, one more start is thrown far along it. Where there is
    any such doubt, or an emulator that changes, the best points of a pool are tried as well.
    """

    rivals: Float[Array, "s free"]  # the live ones first
    pool: Float[Array, "c free"]
    throw: Float[Array, "free free"]
    slots: Int[Array, " slots"]  # which of [thrown, screened, rivals] to run, the live ones first
    live_rivals: Int[Array, ""]
    live_slots: Int[Array, ""]
    # Under an emulator's draws most starts end in one place, so after a few steps of each only
    # the leader is finished. A batch would otherwise wait for its slowest lane at every start.
    racing: Bool[Array, ""]
    variance: Float[Array, ""]
    flat: Bool[Array, " free"]
    # The first step from the estimate is the same linear map in every replicate.
    first_step: Float[Array, "free nq"]
    fitted: Float[Array, " nq"]
    roughness: Roughness | None  # None where the simulator is known to be smooth
    smooth: bool = eqx.field(static=True)  # False where it is known to be rough
    precision: float = eqx.field(static=True)  # of theta, in standard errors
    optimizer: Stock | None = eqx.field(static=True)

    @property
    def words(self) -> int:
        return len(self.throw) + len(self.slots) + 1

    def draw(self, stream: Stream) -> StartDraw:
        origin, throw = stream.uniform(), stream.normal(len(self.throw))
        return StartDraw(origin, throw, stream.uniform(len(self.slots)))

    def starts(self, screened: Array, target: Target, draw: StartDraw) -> tuple[Array, Array]:
        """Each slot's start, and what is added to its value."""
        origin = self.rivals[(draw.origin * self.live_rivals).astype(jnp.int32)]
        thrown = origin + self.throw @ draw.throw
        step = self.first_step @ (target.root_weights**2 * (target.y - self.fitted))
        ahead = self.rivals[0] + step
        starts = jnp.concatenate([thrown[None], screened, ahead[None], self.rivals[1:]])
        # Ties go to the thrown start, or else to a rival at random, so that replicates spread over
        # answers that are equally good. A screened start would give its minimum a second chance.
        ties = draw.ties.at[0].set(-1).at[1 : 1 + SCREENED].set(1)
        return starts[self.slots], 2e-3 * self.variance * ties[self.slots]

    @property
    def tolerance(self) -> Float[Array, ""]:
        return self.precision**2 * self.variance / 2

    def __call__(self, curve: Curve, target: Target, draw: StartDraw) -> Minimum:
        def screen() -> Array:
            values = map_rows(
                lambda p: objective(curve.values(p), target), self.pool, len(target.y)
            )
            return self.pool[jax.lax.top_k(-values, SCREENED)[1]]

        screened = jax.lax.cond(self.live_slots > 1, screen, lambda: self.pool[:SCREENED])
        (starts, handicaps), tolerance = self.starts(screened, target, draw), self.tolerance

        def attempt(index: Array, best: Minimum) -> Minimum:
            finishing = index == self.live_slots
            start = jnp.where(
                finishing, jnp.where(self.racing, best.point, self.rivals[0]), starts[index]
            )
            effort = jnp.where(self.racing & ~finishing, _RACE, _EFFORT)
            found = refine(curve, target, start, self.optimizer, effort, tolerance, radius=4)
            found = found._replace(value=found.value + handicaps[index])
            return choose(finishing | (found.value < best.value), found, best)

        passes, found = self.live_slots + self.racing, unvisited(self.rivals[0])
        at_estimate = objective(self.fitted, target) + 2e-3 * self.variance

        def by_slopes(passes: Array) -> Minimum:
            def unfinished(state: tuple[Array, Minimum]) -> Array:
                # If the first step, taken unseen, led astray, the estimate itself is tried.
                is_astray = self.first_step.any() & ~(state[1].value <= at_estimate)
                return state[0] < passes + (is_astray & (passes > 0))

            state = jnp.zeros_like(passes), found
            return jax.lax.while_loop(unfinished, lambda s: (s[0] + 1, attempt(*s)), state)[1]

        if (roughness := self.roughness) is None:
            return by_slopes(passes)

        def by_values(index: Array, best: Minimum) -> Minimum:
            found = descend(curve, target, texture, starts[index], _ROUGH_EFFORT, tolerance)
            found = found._replace(value=found.value + handicaps[index])
            return choose(found.value < best.value, found, best)

        is_rough, texture = roughness.is_rough, roughness.texture
        if self.smooth:
            found = by_slopes(passes * ~is_rough)
        found = jax.lax.fori_loop(0, passes * is_rough, by_values, found)
        # The data cannot tell apart the values between two steps, so replicates spread over them.
        return found._replace(point=across_flats(curve, texture, found.point, ndtr(draw.throw))[0])


def refitter(fit: Fit, adjusted: bool, rough: bool) -> Refitter:
    """`rough` says that rows may be perturbed by as much as their residuals, not just the noise."""
    estimate, space, emulated = fit.estimate, fit.space, fit.uncertainty is not None
    extra = (estimate.residual / estimate.scale) ** 2 / 4 * rough
    if emulated:
        # An emulator's errors move together, so they do not average out over the rows.
        rmse = jnp.max(cross_validate(fit.uncertainty.source).rmse)
        extra += (rmse / estimate.scale) ** 2 * len(extra) / 4
    shape = geometry(estimate, fit.field, space, fit.noise, extra)
    freedom = jnp.maximum(fit.noise.freedom.min(), 1)
    # About the 99.99% point of Student's t, with room for the paper's smoother resampling world.
    live = shape.distinct & (shape.margins < 4.5 * (1 + 4 / freedom + 40 / freedom**2))
    live = live.at[0].set(True)
    order = jnp.argsort(~live)[:_MOST_RIVALS]
    rivals, is_weak = estimate.minima.points[order], jnp.any(jnp.abs(shape.weak) > epsilon())
    doubtful = is_weak | (live.sum() > 1) | emulated
    used = jnp.concatenate([is_weak[None], jnp.full(SCREENED, doubtful), live[order]])
    width = space.box().width(rivals[0])
    pool = candidates(space, _POOL, np.zeros(2, np.uint32))
    slopes = estimate.jacobian.T.reshape(len(width), -1) * space.box().interior(rivals[0])[:, None]
    weighted = slopes * fit.field.target(fit.field.y, fit.field.weights).root_weights
    inverse = jax.vmap(lambda axis: newton_step(weighted @ weighted.T, -axis, axis < 0))
    is_plain = ~doubtful & (estimate.roughness is None or ~estimate.roughness.is_rough)
    return Refitter(
        first_step=jnp.where(is_plain, finite_or_zero(inverse(jnp.eye(len(width))) @ slopes), 0),
        fitted=(fit.field.y - estimate.residual).ravel(),
        rivals=rivals,
        pool=pool,
        throw=width[:, None] * shape.weak,
        slots=jnp.argsort(~used),
        live_rivals=live[order].sum(),
        live_slots=used.sum(),
        racing=~shape.flat.any() & (emulated and adjusted and fit.optimizer is None),
        variance=shape.variance,
        flat=shape.flat,
        roughness=None,
        smooth=True,
        precision=0.02 if adjusted else 1e-5,
        optimizer=fit.optimizer,
    )


def with_roughness(refit: Refitter, fit: Fit) -> Refitter:
    """Only the ways of refitting that may be needed are compiled."""
    if (roughness := fit.estimate.roughness) is None:
        return refit
    flags = known(roughness.misleading)
    if not (fit.model.may_be_rough if flags is None else flags.any()):
        return refit
    return dataclasses.replace(refit, roughness=roughness, smooth=flags is None)
