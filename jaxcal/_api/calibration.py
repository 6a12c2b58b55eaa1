"""`calibrate` and its result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from .._bootstrap.left_out import cross_validate_fit
from .._bootstrap.quantiles import Interval
from .._checks import (
    MAX_STARTS,
    check_count,
    check_flag,
    check_level,
    check_option,
    rows_text,
    warn,
)
from .._data.agreement import check_agreement
from .._data.bounds import read_space
from .._data.field import Field, read_field
from .._data.nesting import flatten_parameters
from .._data.parameters import Space
from .._emulators.validation import CrossValidation
from .._findings.errors import derivative_doubts
from .._findings.fit import doubts
from .._findings.summaries import summarise_fit
from .._findings.text import Summary
from .._fitting.call_log import CHECK_CALLS
from .._fitting.covariance import covariance, sandwich, standard_errors, wald_limits
from .._fitting.fit import Fit, check_single, fit_model
from .._fitting.held_out import read_held_out, score
from .._fitting.predict import PARTS, Query, evaluate, main_effect, read_effect, read_query
from .._optimize.user_optimizer import UserOptimizer
from .._runtime.arrays import in_trace, is_traced, key_data, known
from .._runtime.progress import showing
from .._search.race import default_starts
from .._search.search import Search
from .._simulators.emulated import emulator_in
from .._simulators.gaps import expected_gaps
from .._simulators.interface import Model, Simulator
from .._simulators.kinds import as_simulator
from .._smoothers.interface import Smoother
from .._smoothers.options import SplineANOVA, read_smoother
from .arguments import Columns, Minimiser, OwnRegression, Prior, SimulatorFunction
from .front import Front, record_of
from .knowledge import Stated, read_knowledge


class Calibration(Front):
    """The result of `calibrate`. It is a pytree, so `jit` and `vmap` can return it."""

    _record: Fit
    _simulator: Simulator  # needed again only for new inputs

    @property
    def theta(self) -> Any:
        """The best-fitting parameters, shaped like `bounds`. They need not be the physical ones."""
        return self._record.space.structure(self._record.estimate.theta)

    @property
    def loss(self) -> Float[Array, ""]:
        """The weighted mean squared gap between the field data and the simulator at `theta`."""
        return self._record.loss

    @property
    def noise_sd(self) -> Float[Array, "*q"]:
        """The noise's standard deviation, for each output. With `sigma`, its root mean square."""
        return self._record.field.per_output(self._record.noise_sd)

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the optimiser reached a minimum. Under `jit` and `vmap`, check this."""
        return self._record.estimate.converged

    def covariance(self) -> Float[Array, "d d"]:
        """Of the estimate, in the summary's order, by a sandwich that needs no bootstrap.

        It allows for the discrepancy's curvature, the noise model and the simulator's own error,
        and takes the loss to be quadratic. The summary says when that is unsafe. It is zero for a
        fixed parameter, and infinite for one that the data do not determine.
        """
        return _each_fit(lambda fit: covariance(sandwich(fit)), self._record)

    def standard_errors(self) -> Any:
        """The roots of the covariance's diagonal, shaped like `theta`."""
        errors = _each_fit(lambda fit: standard_errors(sandwich(fit)), self._record)
        return self._record.space.structure(errors)

    def interval(self, level: float = 0.95) -> Interval:
        """Student's interval from those standard errors. Each end is shaped like `theta`."""
        level = check_level(level)
        limits = _each_fit(
            lambda fit: tuple(wald_limits(fit.without_function(), sandwich(fit), level)),
            self._record,
        )
        return Interval(*map(self._record.space.structure, limits))

    def predict(self, x: Columns | None, part: str = "reality") -> Float[Array, "n *q"]:
        """Predict "reality", or its parts "simulator" and "discrepancy", at new inputs."""
        check_option("part", part, PARTS)
        fit = self._record
        query = read_query(fit, self._simulator, x, part, at_estimate=True)
        return fit.field.shaped(_predicted(fit, query))

    def main_effect(self, name: str | int, grid: Columns) -> Float[Array, "g *q"]:
        """How the discrepancy varies with one input, averaged over the others and centred.

        It is that of the smoothed residuals, which takes no calls of the simulator.
        """
        fit = self._record
        return fit.field.shaped(main_effect(fit.without_function(), *read_effect(fit, name, grid)))

    def cross_validate(self, part: str = "reality") -> CrossValidation:
        """Predict each row from the others, with theta and the discrepancy fitted again.

        With `groups` a whole group is left out, and with `time` a tenth of the series. To choose
        between fits, use `compare`.

        Args:
            part: "reality", or "simulator" to leave out the discrepancy.

        Example:
            >>> bool(fit.cross_validate().rmse < 0.5)
            True
        """
        check_option("part", part, ("reality", "simulator"))
        return getattr(cross_validate_fit(self._record), part)

    def validate(self, x: Columns | None, y: Columns) -> CrossValidation:
        """Score the prediction of reality on field data that the fit has not seen.

        Args:
            x: the new inputs, like the field's.
            y: what was measured there. A NaN, or a named output that it lacks, was not measured.

        Returns:
            `(predictions, rmse, standardised_errors)`, as `cross_validate` does. The last are y
            less the prediction, over the standard deviation of the noise and the prediction
            together. They are near N(0, 1) if the fit holds there.

        Example:
            >>> predictions, rmse, errors = fit.validate([0.25, 0.75], [1.55, 0.5])
            >>> errors.shape
            (2,)
        """
        fit = self._record
        check_single(fit, "validate")
        query = read_query(fit, self._simulator, x, "reality", at_estimate=True)
        measured = read_held_out(fit.field, x, y, len(query.x))
        return score(fit, query, measured, _predicted(fit, query))

    def summary(self) -> Summary:
        """The estimates and diagnostics, as text that also displays well in a notebook."""
        return summarise_fit(self._record)

    def __repr__(self) -> str:
        return f"Calibration(theta={self.theta})"


def _predicted(fit: Fit, query: Query) -> Float[Array, "n q"]:
    values = fit.model.raising(lambda: evaluate(fit.without_function(), query))
    numbers, on_field = known(values), known(fit.reference.outputs)
    if numbers is not None and on_field is not None:
        faults = ~np.isfinite(numbers) & ~expected_gaps(np.isnan(numbers), on_field[0])
        if faults.any():
            warn(
                "The prediction is NaN or infinite in "
                f"{rows_text(faults if fit.field.has_inputs else faults.T)}. "
                "Check the simulator at those inputs."
            )
    return values


def _each_fit(function: Callable[[Fit], Any], fit: Fit) -> Any:
    """For one fit, or a batch that `vmap` returned."""
    if fit.estimate.theta.ndim == 1:
        return function(fit)
    return jax.vmap(lambda one: _each_fit(function, one))(fit)


def _check_size(field: Field, space: Space, prior_rows: int) -> None:
    weights = known(field.weights)
    count = field.y.size if weights is None else int(np.count_nonzero(weights))
    counted = ""
    if prior_rows and field.dependence is None:  # whose model is fitted to what theta leaves
        count, counted = count + prior_rows, ", counting the prior's residuals"
    if count < len(space.free):
        raise ValueError(
            f"y has {count} observation(s) with positive weight{counted}, fewer than the "
            f"{len(space.free)} free parameters in bounds. Add measurements, or fix some "
            "parameters by giving them a number in bounds."
        )


def _read_search(
    space: Space,
    starts: Any,
    derivatives: Any,
    check: Any,
    optimizer: Any,
    search: Any,
    budget: Any,
) -> Search:
    check_flag("check", check)
    check_option("derivatives", derivatives, ("auto", "forward", "reverse", "differences"))
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation such as optax.lbfgs(), not {optimizer!r}. "
            "Any other minimiser goes in search=."
        )
    if search is not None and not callable(search):
        raise TypeError(f"search must be a function of (loss, bounds), not {search!r}.")
    if search is not None and starts is not None:
        raise ValueError("search chooses the starts. Leave starts out.")
    chosen = {
        "optimizer": optimizer,
        "search": search,
        "derivatives": derivatives != "auto" or None,
    }
    if budget is not None and (others := [name for name in chosen if chosen[name] is not None]):
        raise ValueError(f"budget has a search of its own. Leave {others[0]} out.")
    count = (
        default_starts(space) if starts is None else check_count("starts", starts, 1, MAX_STARTS)
    )
    return Search(
        count,
        derivatives,
        bool(check),
        None if optimizer is None else UserOptimizer(optimizer),
        explores=bool(check) and starts is None and search is None and count > 1,
        is_users=search is not None,
    )


def read_budget(budget: Any, least: int, model: Model, data: Any) -> int:
    if emulator_in(model) is not None:
        raise ValueError(
            "budget limits a simulator's calls, and an emulator makes none. Leave it out. To plan "
            "more runs, use next_runs."
        )
    if in_trace(model, data):
        raise TypeError(
            "budget chooses each call from the last ones' values, so it cannot run under jit, vmap "
            "or grad. Call this outside them."
        )
    return check_count("budget", budget, least, 2**31 - 1)


def calibrate(
    simulator: SimulatorFunction,
    x: Columns | None,
    y: Columns,
    bounds: PyTree | None = None,
    *,
    init: PyTree | None = None,
    weights: Columns | None = None,
    sigma: Columns | Callable[[Array], Array] | None = None,
    time: Columns | str | None = None,
    groups: Columns | str | None = None,
    nan_policy: str = "raise",
    discrepancy: Smoother | OwnRegression | None = SplineANOVA(),  # noqa: B008 (it is immutable)
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    key: int | PRNGKeyArray = 0,
    budget: int | None = None,
    progress: bool | None = None,
    derivatives: str = "auto",
    check: bool = True,
    search: Minimiser | None = None,
    prior: Prior | None = None,
    absolute_sigma: bool = False,
    noise_covariance: ArrayLike | None = None,
    loss: str = "squared",
    reality: str = "joint",
) -> Calibration:
    """Find the theta that fits the field data best, then smooth what the simulator misses.

    Args:
        simulator: `f(x, theta)` returning (n,) or (n, q) for the whole design: a JAX function,
            an `equinox.Module`, a `black_box`, a `stochastic` or an `Emulator`.
        x: (n,), (n, p), a dict or a data frame, or None if y is one vector of features.
            String and categorical columns are factors.
        y: the measurements, (n,), (n, q) or a field (n, ...), real or complex.
        bounds: for each parameter `(lower, upper)`, `log_bounds(lower, upper)` or a number that
            fixes it, in a dict by name or in a sequence. In a dict, the ends may be arrays.
            Others are `periodic`, `ordered` and `simplex`. For an emulator they default to the
            range of its runs.
        init: a starting value, shaped like theta. Needed where a bound is missing or infinite.
            It may be any pytree, and `bounds` then has its structure or a prefix of it.
        weights: the weight of each row, output or observation in the loss.
        sigma: the relative noise level of each. Without `weights` it implies weights 1/sigma².
            It may be a function of the fitted mean: `jnp.sqrt` for counts, or `jnp.abs` for
            noise in proportion.
        time: each row's time, as numbers or dates, or the name of a column of x. The noise of
            nearby rows may then be correlated. A column of dates reaches the simulator as days
            since the earliest.
        groups: each row's subject, specimen or batch, or the name of a column of x. The rows of a
            group may then be dependent in any way. With `time`, each group is its own series.
        nan_policy: "omit" takes a NaN in y as not measured.
        discrepancy: the smoother of the residuals, or None for plain least squares. It may be
            your own regression, in the forms that `emulate` takes as its `model`.
        optimizer: an optax transformation that needs only values and gradients.
            The default is a bounded Levenberg-Marquardt.
        starts: how many local searches to run. The default grows with the number of parameters,
            is one if none is bounded, and goes on to more where few of them agree.
        key: shifts the starting points.
        budget: the most calls of a costly simulator. 50 for each parameter are usually enough.
        progress: show the calls made and the best loss. By default, on long runs in a terminal
            or notebook.
        derivatives: how the search takes slopes: "forward", "reverse" or "differences". By
            default it takes differences of an adaptive solver, and otherwise the simulator's own.
        check: False leaves out the check of the search and the search by values that follows it.
            That is quicker to compile and run, for a smooth simulator in an inner loop.
        search: your own global minimiser, `search(loss, bounds)`. `loss` takes a flat vector of
            the free parameters, and `bounds` is (d, 2). The point or points that it returns are
            polished and checked.
        prior: a dict of `(mean, sd)` by name, or a function from theta to standardised residuals,
            such as `jnp.diff(theta["field"]) / 0.1`. Intervals then cover on average over it.
        absolute_sigma: `sigma` is the noise level itself, which is then not estimated.
        noise_covariance: the known covariance of all values of y, row by row. Without `weights`
            it implies generalised least squares.
        loss: "huber" or "cauchy" gives outliers less weight.
        reality: "joint" predicts by fitting the simulator again beside the smooth, which is more
            accurate if it has sharp features. "two-step" is the paper's: it smooths what theta
            leaves. Theta and its intervals are the same in both.

    Works under `jit`, `vmap`, `grad` and `jvp`. Values cannot be checked under `jit` or `vmap`:
    there a fit that fails has `converged` False.

    Example:
        >>> fit = jaxcal.calibrate(simulator, x, y, {"size": (0, 5), "rate": (0.1, 6)})
        >>> round(float(fit.theta["rate"]), 2), bool(fit.converged)
        (1.75, True)
    """
    check_option("reality", reality, ("joint", "two-step"))
    source = as_simulator(record_of(simulator))
    bounds, init, nesting = flatten_parameters(bounds, init)
    bounds = source.complete_bounds(bounds)
    if discrepancy is not None:
        discrepancy = read_smoother("discrepancy", discrepancy)
    stated = Stated(weights, sigma, absolute_sigma, noise_covariance, loss, time, groups)
    field = read_field(x, y, weights, stated.levels(), time, groups, nan_policy, source.dated)
    space, words = source.in_own_form(read_space(bounds, init, nesting)), key_data(key)
    check_agreement(field, x, y, bounds, init, source.precedent)
    field, knowledge = read_knowledge(field, space, stated, prior)
    _check_size(field, space, knowledge.prior_rows)
    method = _read_search(space, starts, derivatives, check, optimizer, search, budget)
    source, model = source.bind(field, space, field.special.with_days(x), method.takes_own_slopes)
    if derivatives == "differences":
        model = model.differenced()
    method.derivatives_of(model)
    if progress is not None:
        check_flag("progress", progress)
    if budget is not None:
        budget = read_budget(
            budget, len(space.free) + 2 + CHECK_CALLS, model, (field, space, words, knowledge)
        )
    unit = "calls" if budget or model.calls_python else None
    with showing(False if in_trace(field) else progress, "calibrate", unit, budget) as bar:
        fit = fit_model(
            model, field, space, knowledge, discrepancy, method, words, budget, bar, search
        )
    for doubt in [*fit.notes, *(derivative_doubts if is_traced(fit) else doubts)(fit)]:
        warn(doubt)
    return Calibration(dataclasses.replace(fit, reality=reality), source)
