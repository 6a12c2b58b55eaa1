"""The whole fit: theta, then the discrepancy and the noise in what it leaves."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, UInt32

from .._checks import rows_text
from .._data.field import Field
from .._data.parameters import Space
from .._noise.kinds import noise_model, prepare_smoother
from .._noise.model import Noise
from .._runtime.arrays import Values, frozen, in_trace, known, namespace
from .._runtime.progress import Progress
from .._runtime.remembered import remembered
from .._search.objective import Objective
from .._search.problem import LeastSquares
from .._search.search import Found, Refitter, Search
from .._search.user_search import users_starts
from .._simulators.emulated import EmulatedModel, emulator_in
from .._simulators.interface import Model, ReferenceOutputs
from .._smoothers.interface import (
    Form,
    Prepared,
    Smoothed,
    Smoother,
    form_of,
    name_of,
    prepared_again,
)
from .._smoothers.kernel import Choice
from .._smoothers.options import FEWEST_SPARE, plain_choice
from .._smoothers.surface import Surface
from .budget import notice_if_slow, settle_within
from .call_log import CallLog
from .curvature import residual_curvature
from .estimate import Estimate, conclude
from .reweighting import Knowledge, Reweighting, Weighting

_STEPS = 15  # of a typical local search


class Joint(NamedTuple):
    """The joint estimate of reality, η(theta) + J tilt + surface."""

    theta: Float[Values, " d"]
    surface: Surface
    tilt: Float[Values, " free"] | None  # of a replicate
    # On the field design, for replicates to be made from.
    fitted: Float[Values, "n q"] = None
    jacobian: Float[Values, "q n free"] = None
    smoothed: Smoothed | None = None


class Fit(eqx.Module):
    model: Model  # the simulator on the field design
    reference: ReferenceOutputs
    field: Field
    space: Space
    estimate: Estimate
    discrepancy: Surface | None
    noise: Noise
    smoother: Smoother | None = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    search: Search = eqx.field(static=True)
    call_log: CallLog | None = None  # where there was a budget
    model_has_error: bool = eqx.field(static=True, default=False)  # for a file, which lacks it
    objective: Objective = eqx.field(default_factory=Objective)
    reality: str = eqx.field(static=True, default="two-step")
    joint: Joint | None = None  # only a replicate's is held here

    @property
    def loss(self) -> Float[Values, ""]:
        """Of the data as they were measured."""
        field, estimate = self.field, self.estimate
        if field.cleaning is None:
            return estimate.loss
        residual = estimate.residual + field.observed - field.y
        return estimate.loss + (field.weights * (residual**2 - estimate.residual**2)).mean((-2, -1))

    @property
    def noise_sd(self) -> Float[Values, " q"]:
        """With a robust loss, `noise` is that of the pseudo-observations."""
        return self.noise.sd if self.field.cleaning is None else self.field.cleaning.scale

    @property
    def emulator(self) -> EmulatedModel | None:
        return emulator_in(self.model)

    @remembered
    def prepared_smoother(self) -> Prepared:
        field = self.field
        return prepared_again(self.smoother, self.discrepancy, field.x, field.smoothing_sigma)

    def problem(self) -> LeastSquares:
        model, field = self.objective.model(self.model), self.objective.field(self.field)
        return self.search.problem(model, self.space, field)

    def stacked(self) -> "Fit":
        """As a fit to the objective's own rows, for all that concerns theta alone."""
        objective = self.objective
        if objective.is_plain:
            return self
        field = objective.field(self.field)
        level = namespace(self).ravel(self.noise.sd * self.field.sigma)
        if objective.whitening is not None:
            level = objective.level * np.ones(level.shape, level.dtype)
        return dataclasses.replace(
            self,
            model=self.model and objective.model(self.model),
            field=dataclasses.replace(
                field, sigma=objective.padded(level, objective.level)[:, None]
            ),
            estimate=self.estimate.stacked(objective),
            noise=dataclasses.replace(self.noise, sd=np.ones(1, level.dtype)),
            objective=Objective(),
        )

    def refitter(self) -> Refitter:
        return self.search.refitter(self.problem(), self.estimate.roughness)

    def without_function(self) -> "Fit":
        """So that all simulators share a program. One with an error to draw stays."""
        model = self.model if self.model is not None and self.model.has_error else None
        return dataclasses.replace(self, model=model, reference=None, call_log=None)


def check_single(fit: Fit, step: str) -> None:
    if fit.estimate.theta.ndim > 1:
        raise ValueError(
            f"This is a batch of fits. Call {step} inside the same jax.vmap, or map it over the "
            "batch, as in jax.vmap(lambda fit: ...)(fits)."
        )


def _spare(field: Field, space: Space) -> tuple[int, int] | None:
    """The rows of an output, and how many theta leaves. None if there is nothing to smooth over."""
    if not field.has_inputs or field.layout.names == (field.special.grouping,):
        return None
    rows, outputs = field.y.shape
    if field.measured is not None and (measured := known(field.measured)) is not None:
        rows = int(measured.sum(axis=0).min())
    return rows, rows - -(-len(space.free) // outputs)


def _discrepancy_form(
    smoother: Smoother | None, field: Field, space: Space
) -> tuple[Form | None, list[str]]:
    if smoother is None or (counts := _spare(field, space)) is None:
        return None, []
    rows, spare = counts
    counted = f"{rows} rows"
    if rows < len(field.y) and field.y.shape[1] > 1:
        sparsest = int(np.argmin(np.asarray(known(field.measured)).sum(axis=0)))
        counted = f"The {rows} measured rows of output {field.output_names[sparsest]!r}"
    too_few = f"{counted} are too few for the full {name_of(smoother)}, so the discrepancy"
    if spare < FEWEST_SPARE:
        return None, [f"{too_few} steps down to none. Add measurements to estimate it."]
    form = form_of(smoother, field.layout.level_counts, field.y.shape, spare, is_discrepancy=True)
    if not form.cuts:
        return form, []
    cuts = " and ".join(form.cuts)
    return form, [f"{too_few} steps down: it leaves out {cuts}. Add measurements to restore it."]


def plain_form(fit: Fit) -> Choice | None:
    """The smoother for checks of the fit, whatever the user's. None if the data are too few."""
    counts = _spare(fit.field, fit.space)
    if counts is None or counts[1] < FEWEST_SPARE:
        return None
    return plain_choice(fit.field.layout.level_counts, fit.field.y.shape, counts[1])


def fit_model(
    model: Model,
    field: Field,
    space: Space,
    knowledge: Knowledge,
    smoother: Smoother | None,
    search: Search,
    key: UInt32[Values, "2"],
    budget: int | None,
    bar: Progress,
    minimiser: Callable[..., Any] | None,
) -> Fit:
    form, notes = _discrepancy_form(smoother, field, space)
    if model.ignores_own_randomness:
        notes.append(
            "The simulator draws random numbers from a fixed key, so intervals leave out their "
            "error and may be far too narrow. Take the key as a third argument, and pass "
            "jaxcal.stochastic(simulator). If the numbers are meant to be fixed, draw them "
            "outside it."
        )
    rule, seen = Reweighting(space, knowledge.variance, form, key), None
    given = rule.first(field, knowledge)
    if bar.is_shown and not in_trace(model, space, field, key):
        seen = functools.partial(_show_call, bar, LeastSquares.of(model, space, field))

    def find() -> tuple[Estimate | None, ReferenceOutputs, CallLog | None, Weighting]:
        if budget is not None:
            return settle_within(model, rule, given, search.starts, budget, seen)
        found, reference, (field, objective) = _estimate(model, rule, given, search, bar, minimiser)
        if model.calls_python:
            rows = objective.model(model), space, objective.field(field), found.stacked(objective)
            found = found._replace(curvature=residual_curvature(*rows))
        return found, reference, None, Weighting(field, objective)

    if budget is None:
        calls = _STEPS * search.starts * (2 * len(space.free) + 1)
        notice_if_slow(model, space, calls, "calibrate")
    (found, reference, call_log, (field, objective)), calls = model.watch(
        find, seen if budget is None else None
    )
    losses = np.full(1, np.inf) if found is None else known(found.minima.losses)
    if found is None or (losses is not None and not np.isfinite(losses[0])):
        raise calls.error or _nowhere_finite(reference, field, objective)
    model.confirm_estimate(found.theta)
    if seen is not None:
        bar.advance(0, float(found.loss))
    if calls.failed:
        notes.append(calls.describe_failures())
    surface, noise = _discrepancy_and_noise(found, field, form, key)
    return Fit(
        model,
        reference,
        field,
        space,
        found,
        surface,
        noise,
        smoother,
        (*notes,),
        search,
        call_log,
        model.has_error,
        objective,
    )


def _estimate(
    model: Model,
    rule: Reweighting,
    given: Weighting,
    search: Search,
    bar: Progress,
    minimiser: Callable[..., Any] | None,
) -> tuple[Estimate, ReferenceOutputs, Weighting]:
    space, key = rule.space, frozen(rule.key)

    def problem(weighting: Weighting) -> LeastSquares:
        field, objective = weighting
        return search.problem(objective.model(model), space, objective.field(field))

    def again(weighting: Weighting, starts: Values) -> tuple[Estimate, Values]:
        found = search.minimise(problem(weighting), key, bar, starts)
        return _concluded(frozen((found, model, space)), weighting), found.ends.minima.point

    starts = None if minimiser is None else users_starts(minimiser, problem(given))
    if not rule.is_needed(given):
        found = search.minimise(problem(given), key, bar, starts)
        return *conclude(found, model, space, *given), given
    starts = search.first_starts(problem(given), key) if starts is None else starts
    last, starts = frozen(rule).settle(frozen(given), again, starts)
    found = search.minimise(problem(last.weighting), key, bar, starts)
    weighting = rule.with_derivatives(last.weighting, given, _concluded, (found, model, space))
    estimate, reference = conclude(found, model, space, *weighting)
    return estimate._replace(converged=estimate.converged & last.is_settled), reference, weighting


def _concluded(data: tuple[Found, Model, Space], weighting: Weighting) -> Estimate:
    return conclude(*data, *weighting)[0]


def _show_call(bar: Progress, problem: LeastSquares, outputs: np.ndarray) -> None:
    bar.advance(1, problem.loss(problem.value(outputs.ravel())))


def with_own_roughness(fit: Fit) -> Fit:
    """Check the derivatives that replicates will take, if the search has not.

    One on a budget takes none, and a random simulator may be rougher than its mean.
    """
    model = fit.model.typical_version
    if model is fit.model and (fit.call_log is None or fit.estimate.roughness is not None):
        return fit
    # An open parameter's `init` sets its coordinates, so it stays.
    init = namespace(fit).where(
        np.array(fit.space.scales) == "open", fit.space.init, fit.estimate.theta
    )
    space = dataclasses.replace(fit.space, init=init, has_init=True)
    search, key = dataclasses.replace(fit.search, starts=1, explores=False), np.zeros(2, np.uint32)
    problem = dataclasses.replace(fit, model=model, space=space, search=search).problem()
    roughness = fit.model.watch(lambda: search.minimise(problem, key, Progress()))[0][1]
    return dataclasses.replace(fit, estimate=fit.estimate._replace(roughness=roughness))


def _discrepancy_and_noise(
    found: Estimate, field: Field, form: Form | None, key: UInt32[Values, "2"]
) -> tuple[Surface | None, Noise]:
    smoother = prepare_smoother(form, field, found.residual, key)
    noise, smoothed = noise_model(field).fit(field, found.residuals, smoother)
    return smoother.function(smoothed), noise


def _nowhere_finite(reference: ReferenceOutputs, field: Field, objective: Objective) -> ValueError:
    theta, outputs = jax.device_get(reference)
    bad = ~np.isfinite(outputs).reshape(field.y.shape)
    where = f" in {rows_text(bad)}" if bad.any() else ", or too large to square,"
    if objective.prior is not None and not bad.any():
        return ValueError(
            f"prior is NaN or infinite everywhere it was tried: for example at theta = {theta[0]}. "
            "Check it there, narrow the bounds, or give an init= where it is finite."
        )
    return ValueError(
        f"The simulator is NaN or infinite everywhere it was tried: for example{where} at "
        f"theta = {theta[0]}. Check it at those rows of x, narrow the bounds, or give "
        "an init= where it works."
    )
