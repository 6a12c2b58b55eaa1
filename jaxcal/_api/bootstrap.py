"""`bootstrap` and its result."""

import dataclasses
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._bootstrap.bands import each, effect_band, prediction_band
from .._bootstrap.no_discrepancy import p_value
from .._bootstrap.quantiles import Interval
from .._bootstrap.reality import with_reality
from .._bootstrap.refits import Batching
from .._bootstrap.replicate import Replicate, as_fit
from .._bootstrap.resampled import Resampled, resample, theta_limits
from .._bootstrap.scheme import Options
from .._bootstrap.surrogate import least_budget, on_surrogate
from .._checks import (
    MAX_REPLICATES,
    check_count,
    check_flag,
    check_level,
    check_memory,
    check_option,
    warn,
)
from .._data.field import read_per_observation
from .._data.labels import check_labels
from .._emulators.error import PROBES
from .._findings.bootstrap import bootstrap_doubts
from .._findings.summaries import summarise_bootstrap
from .._findings.text import Summary
from .._fitting.fit import Fit, check_single, plain_form
from .._fitting.predict import PARTS, read_effect, read_query
from .._noise.local_level import local_level
from .._runtime.arrays import Values, is_traced, key_data, known
from .._runtime.workarounds.traces import past_caches
from .._simulators.emulator_use import noticing_emulators
from .._simulators.interface import Simulator
from .._simulators.reference import check_unchanged
from .._simulators.tracing import UNTRACEABLE
from .arguments import Columns, SimulatorFunction
from .calibration import Calibration, read_budget
from .forecast import Forecast, make_forecast
from .front import Front, record_of, simulator_of


class Bootstrap(Front):
    """The result of `bootstrap`. It is a pytree, so `jit` and `vmap` can return it."""

    _record: Resampled
    _simulator: Simulator

    @property
    def fit(self) -> Calibration:
        """The calibration that was resampled."""
        fit = self._record.fit
        if fit.call_log is not None:  # its own predictions need one call, and no surrogate
            fit = dataclasses.replace(
                fit, call_log=dataclasses.replace(fit.call_log, surrogate=None)
            )
        return Calibration(fit, self._simulator)

    @property
    def theta(self) -> Any:
        """The replicates, shaped like `bounds` with a leading axis. NaN where one failed."""
        return self._structured(self._record.replicates.theta)

    @property
    def converged(self) -> Bool[Array, " B"]:
        """Whether each replicate's search reached a minimum."""
        return jax.device_put(self._record.replicates.converged)

    def interval(self, level: float = 0.95) -> Interval:
        """The percentile interval for theta. Each end is shaped like `bounds`."""
        return Interval(*map(self._structured, theta_limits(self._record, level)))

    def band(
        self,
        x: Columns | None,
        part: str = "reality",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        sigma: Columns | None = None,
    ) -> Interval:
        """A band at new inputs for "reality", "simulator", "discrepancy" or an "observation".

        A `simultaneous` band holds the whole curve at these inputs, not each point by itself.
        A new observation is as noisy as the field data nearby, unless `sigma` gives its noise
        as a multiple of `fit.noise_sd`. With `groups` or `time` it is of a new group or series.
        """
        check_option("part", part, (*PARTS, "observation"))
        if sigma is not None and part != "observation":
            raise ValueError('sigma applies only to part="observation". Leave it out.')
        boot = self._record if part == "simulator" else with_reality(self._record)
        fit, levels = boot.fit, None
        query = read_query(fit, self._simulator, x, part)
        if sigma is not None:
            check_labels({"x": x, "sigma": sigma})
            shape = len(query.x), fit.field.shape[1]
            if fit.field.packing is not None:
                sigma = fit.field.packing.pack_level(sigma, "sigma", len(query.x))
            levels = fit.noise.sd * read_per_observation("sigma", sigma, shape, fit.field.outputs)
        elif part == "observation":
            varies = boot.options.is_wild or "spread" in fit.noise.allows
            levels = local_level(fit.field, fit.noise, plain_form(fit), query.x, varies)
        return prediction_band(boot, query, levels, level, simultaneous)

    def main_effect(
        self, name: str | int, grid: Columns, level: float = 0.95, simultaneous: bool = False
    ) -> Interval:
        """A band for `Calibration.main_effect`."""
        boot = self._record
        return effect_band(boot, *read_effect(boot.fit, name, grid), level, simultaneous)

    def map(self, function: Callable[[Calibration], Any]) -> Any:
        """Apply `function` to each replicate's `Calibration`, and stack the results.

        It runs under `vmap`. A function that JAX cannot trace runs in a much slower Python loop.
        """
        if not callable(function):
            raise TypeError(f"function must take a replicate's Calibration, not {function!r}.")
        with noticing_emulators() as use:
            stacked = self._map(function)
        if use.was_called:
            warn(
                "function calls an emulator, so its results leave out the emulator's error and "
                "intervals from them may be far too narrow. Use boot.forecast(emulator, x)."
            )
        return stacked

    def _map(self, function: Callable[[Calibration], Any]) -> Any:
        boot = with_reality(self._record)
        fit = boot.fit

        # A new wrapper each time, since the function may read values that have changed.
        def afresh(one: Calibration) -> Any:
            with past_caches():
                return function(one)

        try:
            argument = afresh, self._simulator
            model = on_surrogate(fit).model
            stacked, calls = each(boot, _apply, argument, fit.field.y.size, model, True)
            if calls.made:
                check_unchanged(fit.model, fit.reference)
        except UNTRACEABLE:
            if is_traced(self):
                raise
            shared = fit, boot.family, (function, self._simulator)
            ones = (jax.tree.map(itemgetter(k), boot.replicates) for k in range(boot.count))
            stacked = jax.tree.map(
                lambda *leaves: np.stack(leaves), *(_apply(shared, one) for one in ones)
            )
        return jax.tree.map(jax.device_put, stacked)

    def forecast(
        self, simulator: SimulatorFunction, x: Columns | None, *, budget: int | None = None
    ) -> Forecast:
        """Run any simulator with the same theta over the replicates, for what was not measured.

        The forecast holds the uncertainty in theta, and an emulator's or a stochastic simulator's
        own error. It cannot hold a discrepancy: for the measured outputs, `band` does.

        Args:
            simulator: a function, `black_box`, `program`, `stochastic` or `Emulator`. It may
                return an array of any shape, or a dict of them.
            x: its inputs, in any form that `calibrate` takes, or None. They may be other inputs
                than those of the field data.
            budget: the most calls. They make a surrogate, which is checked with fresh calls.
                15 for each parameter are usually enough. Without it, each replicate takes a call.

        Works under `jit` and `vmap`, but not with a black box, a program or a budget.

        Example:
            >>> def dose(x, theta):
            ...     return theta["size"] / theta["rate"] * (1 - jnp.exp(-theta["rate"] * x))
            >>> lower, upper = boot.forecast(dose, np.array([2.0, 5.0])).interval()
            >>> lower.shape
            (2,)
        """
        return make_forecast(self._record, self._simulator, simulator, x, budget)

    def to_frame(self) -> Any:
        """The replicates as a pandas data frame, with a column for each entry of theta.

        Example:
            >>> list(boot.to_frame())
            ['size', 'rate']
        """
        import pandas

        boot = self._record
        check_single(boot.fit, "to_frame")
        if is_traced(boot):
            raise ValueError("to_frame needs a finished bootstrap. Call it outside jit and vmap.")
        frame = pandas.DataFrame(np.array(boot.replicates.theta), columns=boot.fit.space.labels)
        return frame.rename_axis("replicate")

    def discrepancy_p_value(self) -> Float[Array, ""]:
        """The p-value of a bootstrap test of "no discrepancy". Small means that there is one."""
        boot = self._record
        if (choice := plain_form(boot.fit)) is None:
            raise ValueError(
                "The test of no discrepancy needs inputs x, and at least four more rows than "
                "free parameters. Add measurements."
            )
        return p_value(boot.fit, choice, boot.options.is_wild, boot.key)

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, standard errors, intervals and diagnostics, for a terminal or a notebook."""
        return summarise_bootstrap(self._record, check_level(level))

    def __repr__(self) -> str:
        return f"Bootstrap({self._record.count} replicates of {self.fit!r})"

    def _structured(self, vectors: Float[Values, "*batch d"]) -> Any:
        return self._record.fit.space.structure(vectors, jax.device_put)


def _apply(shared: tuple[Any, ...], one: Replicate) -> Any:
    fit, family, (function, simulator) = shared
    return function(Calibration(as_fit(fit, family, one), simulator))


def _read_devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    listed = list(np.ravel(devices)) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return listed


def _check_fit(fit: Fit, replicates: int, adjusted: bool) -> None:
    if fit.estimate.theta.ndim > 1:
        raise ValueError("fit is a batch of fits. Call bootstrap inside the same jax.vmap.")
    freedom = known(fit.noise.freedom)
    rows = len(fit.field.y) if freedom is None else fit.field.mask.sum(axis=0).max()
    if freedom is not None and rows <= len(fit.space.free) and freedom.min() < 0.01:
        raise ValueError(
            "fit has as many free parameters as observations, which leaves no residuals to "
            "estimate the noise from. Add measurements, or fix some parameters."
        )
    stored = fit.estimate.theta.size + 3 * fit.field.y.shape[1] + 2
    stored += 0 if fit.discrepancy is None else fit.discrepancy.coefficients.size
    if (model := fit.emulator) is not None:
        size, components = model.source.reduction.scores.shape
        stored += components * (PROBES if adjusted else size)
    check_memory(f"replicates={replicates:,}", replicates * stored, "Ask for fewer replicates.")


def bootstrap(
    fit: Calibration,
    replicates: int = 2000,
    *,
    key: int | PRNGKeyArray = 0,
    adjusted: bool = True,
    resample_design: bool = False,
    noise: str = "iid",
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
    budget: int | None = None,
) -> Bootstrap:
    """Resample the data and redo the calibration, for intervals and bands.

    Args:
        fit: the result of `calibrate`.
        replicates: how many.
        key: an int or a JAX key. It gives the same replicates for any batch size or devices.
        adjusted: correct for small samples, emulator error and smoothing bias. False is the
            paper's `fboot`, or with `resample_design` its `fboot-rs`. Both can be too narrow.
        resample_design: resample the inputs too. Use it if they were drawn at random, and theta
            should be the best fit over their distribution, not just over these rows.
        noise: "iid", or "wild" if the noise level varies in a way that `sigma` does not describe.
        batch_size: replicates computed at once. The default suits the problem and the device.
        devices: shard each batch over these, such as `jax.devices()`.
        progress: show a progress bar. By default, on long runs in a terminal or notebook.
        budget: the most calls of the simulator. They make a surrogate, which is checked with
            fresh calls and runs all replicates. 25 for each parameter are usually enough.

    Works under `jit` and `vmap`, but has no derivative. A replicate that fails is flagged in
    `converged`, and leaves the others intact.

    Example:
        >>> lower, upper = jaxcal.bootstrap(fit).interval()
        >>> bool(lower["rate"] < fit.theta["rate"] < upper["rate"])
        True
    """
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    check_flag("adjusted", adjusted)
    check_flag("resample_design", resample_design)
    check_option("noise", noise, ("iid", "wild"))
    if progress is not None:
        check_flag("progress", progress)
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must be the result of jaxcal.calibrate, not {type(fit).__name__}.")
    _check_fit(record_of(fit), replicates, adjusted)
    devices, words = _read_devices(devices), key_data(key)
    options = Options(bool(adjusted), bool(resample_design), noise)
    if is_traced(fit):
        fit = jax.tree.map(lambda leaf: _no_derivative(leaf) if is_traced(leaf) else leaf, fit)
    if batch_size is not None:
        batch_size = min(
            check_count("batch_size", batch_size, 1, MAX_REPLICATES), max(replicates, 4096)
        )
    record = record_of(fit)
    if budget is not None:
        least = least_budget(len(record.space.free))
        budget = read_budget(budget, least, record.model, (record, words))
    boot = resample(
        record, options, replicates, words, Batching(batch_size, devices, progress), budget
    )
    for doubt in [] if is_traced(boot) else bootstrap_doubts(boot):
        warn(doubt)
    return Bootstrap(boot, simulator_of(fit))


@jax.custom_jvp
def _no_derivative(leaf: Array) -> Array:
    return leaf


@_no_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "bootstrap has no derivative. Differentiate calibrate, and pass "
        "jax.lax.stop_gradient(fit) to bootstrap."
    )
