"""`bootstrap` and its result."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from . import _diagnostics
from ._arrays import Values, float_type, is_traced, key_data, known, namespace
from ._calibration import PARTS, Calibration, choose_discrepancy
from ._checks import (
    MAX_REPLICATES,
    check_count,
    check_flag,
    check_level,
    check_memory,
    check_option,
    warn,
)
from ._compile import compile_ahead
from ._field import read_per_observation
from ._noise import local_level
from ._parameters import structure
from ._resampling.batches import default_batch_size, run_batches
from ._resampling.emulator_error import PROBES, EmulatorFamily
from ._resampling.no_discrepancy import p_value
from ._resampling.quantiles import Interval, band_limits, percentiles
from ._resampling.replicate import Plan, Replicate, Scheme, as_calibration, make_plan
from ._resampling.stages import one_batch, run_replicates, variance_by_source
from ._simulators.black_box import watch
from ._simulators.curve import Model
from ._simulators.emulated import EmulatedModel
from ._simulators.inspection import UNTRACEABLE
from ._smoothers.kernel import Choice
from ._smoothers.splines import SplineANOVA
from ._summary import Summary, summarise_bootstrap


class Bootstrap(eqx.Module):
    """The result of `bootstrap`. It is a pytree, so `jit` and `vmap` can return it."""

    _fit: Calibration
    _replicates: Replicate
    _family: EmulatorFamily | None
    _flat: Bool[Values, " free"]
    _key: UInt32[Values, "2"]
    _scheme: Scheme

    @property
    def fit(self) -> Calibration:
        """The calibration that was resampled."""
        return self._fit

    @property
    def theta(self) -> Any:
        """The replicates, shaped like `bounds` with a leading axis. NaN where one failed."""
        return self._structured(self._replicates.theta)

    @property
    def converged(self) -> Bool[Array, " B"]:
        return jax.device_put(self._replicates.converged)

    def interval(self, level: float = 0.95) -> Interval:
        """The percentile interval for theta. Each end is shaped like `bounds`."""
        return Interval(*map(self._structured, self._limits(level)))

    def _limits(self, level: float) -> Float[Values, "2 d"]:
        values, space = self._replicates.theta, self._fit._space
        xp = namespace(values, space)
        lower, _, upper = percentiles(xp.moveaxis(values, -2, 0), self._check_level(level))
        # No finite set of replicates can span a flat range that has no end.
        flat = (
            xp.asarray(self._flat) @ np.eye(len(space.scales), dtype=float_type())[space.free] > 0
        )
        lower = xp.where(flat & xp.isinf(space.lower), -np.inf, lower)
        upper = xp.where(flat & xp.isinf(space.upper), np.inf, upper)
        return xp.stack([lower, upper])

    def band(
        self,
        x: Any,
        part: str = "reality",
        level: float = 0.95,
        simultaneous: bool = False,
        *,
        sigma: Any = None,
    ) -> Interval:
        """A band at new inputs for "reality", "simulator", "discrepancy" or an "observation".

        A `simultaneous` band holds the whole curve at these inputs, not each point by itself.
        A new observation is as noisy as the field data nearby, unless `sigma` gives its noise
        as a multiple of `fit.noise_sd`.
        """
        check_option("part", part, (*PARTS, "observation"))
        if sigma is not None and part != "observation":
            raise ValueError('sigma applies only to part="observation". Leave it out.')
        fit, query = self._fit, self._fit._query(x, part)
        shape, levels = (len(query.x), fit._field.shape[1]), None
        if sigma is not None:
            levels = fit._noise.sd * read_per_observation("sigma", sigma, shape, fit._field.outputs)
        elif part == "observation":
            levels = local_level(fit._field, fit._noise, query.x, self._scheme.noise == "wild")

        def evaluate(first: int, rows: int) -> Values:
            window = query.window(first, rows) if rows < len(query.x) else query
            noise = None if levels is None else levels[first : first + rows]
            return self._each(_predict, (window, noise), shape[0] * shape[1], query.model)

        return self._band(evaluate, shape, level, simultaneous)

    def main_effect(
        self, name: Any, grid: Any, level: float = 0.95, simultaneous: bool = False
    ) -> Interval:
        """A band for `Calibration.main_effect`."""
        column, values = self._fit._effect_query(name, grid)

        def evaluate(first: int, rows: int) -> Values:
            return self._each(_effect, (column, values[first : first + rows]), rows, None)

        return self._band(evaluate, (len(values), self._fit._field.y.shape[1]), level, simultaneous)

    def map(self, function: Callable[[Calibration], Any]) -> Any:
        """Apply `function` to each replicate's `Calibration`, and stack the results.

        It runs under `vmap`. A function that JAX cannot trace runs in a much slower Python loop.
        """
        if not callable(function):
            raise TypeError(f"function must take a replicate's Calibration, not {function!r}.")
        field = self._fit._field
        try:
            # A new wrapper each time, since the function may read values that have changed.
            stacked = self._each(_apply, lambda fit: function(fit), field.y.size, self._fit._model)
        except UNTRACEABLE:
            if is_traced(self):
                raise
            results = [function(self._calibration(k)) for k in range(self._count)]
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *results)
        return jax.tree.map(jax.device_put, stacked)

    def discrepancy_p_value(self) -> Float[Array, ""]:
        """The p-value of a bootstrap test of "no discrepancy". Small means that there is one."""
        if (choice := self._test_smoother()) is None:
            raise ValueError(
                "The test of no discrepancy needs inputs x, and at least four more rows than "
                "free parameters. Add measurements."
            )
        return p_value(self._fit, choice, self._scheme.noise == "wild", self._key)

    def summary(self, level: float = 0.95) -> Summary:
        """Estimates, standard errors, intervals and diagnostics, for a terminal or a notebook."""
        return summarise_bootstrap(self, check_level(level))

    def __repr__(self) -> str:
        return f"Bootstrap({self._count} replicates of {self._fit!r})"

    def _structured(self, vectors: Float[Values, "*batch d"]) -> Any:
        theta = structure(vectors, self._fit._space.names)
        if isinstance(theta, dict):  # jax.tree.map would sort the names
            return {name: jax.device_put(value) for name, value in theta.items()}
        return jax.device_put(theta)

    @property
    def _count(self) -> int:
        return self._replicates.theta.shape[-2]

    def _test_smoother(self) -> Choice | None:
        return choose_discrepancy(SplineANOVA(), self._fit._field, self._fit._space)[0]

    def _calibration(self, number: int) -> Calibration:
        one = jax.tree.map(lambda leaf: leaf[number], self._replicates)
        return as_calibration(self._fit, self._family, one)

    def _check_level(self, level: float) -> float:
        level = check_level(level)
        if self._count < (needed := int(np.ceil(5 / (1 - level) - 1e-6))):
            warn(
                f"{self._count} replicates are too few for level {level:g}: its limits rest on "
                f"the most extreme ones. Use at least {needed}, and better {20 * needed}."
            )
        return level

    def _each(
        self, function: Callable[..., Any], argument: Any, cost: int, model: Model | None
    ) -> Any:
        box = None if model is None else model.black_box
        cost = cost + sum(a[0].size for a in jax.tree.leaves(self._replicates))
        shared = (self._fit, self._family, argument)
        size = 4 * default_batch_size(2 * cost) if box is None else 1
        parallel = function is not _apply and (model is None or model.thread_safe)
        result, error = watch(
            box, lambda: run_batches([function], shared, self._replicates, size, parallel=parallel)
        )
        if error is not None:
            warn(f"The simulator raised {error!r} in some replicates, which count as NaN.")
        return result

    def _band(
        self,
        evaluate: Callable[..., Values],
        shape: tuple[int, int],
        level: float,
        simultaneous: bool,
    ) -> Interval:
        check_flag("simultaneous", simultaneous)
        level = self._check_level(level)
        limits, broken = band_limits(evaluate, (self._count, *shape), level, simultaneous)
        if not is_traced(broken) and (count := int(np.sum(broken))):
            warn(
                f"{count} of {self._count} replicates failed, or are NaN somewhere in x, and are "
                "left out of the band there. Check the simulator at those inputs."
            )
        return Interval(*(jax.device_put(self._fit._shaped(limit)) for limit in limits))

    def _variance_by_source(self) -> Float[np.ndarray, "2 d"]:
        """The variance of theta when only the field data, or only the emulator, is resampled."""
        return variance_by_source(make_plan(self._fit, self._scheme), self._key)


def _apply(shared: tuple[Any, ...], one: Replicate) -> Any:
    fit, family, function = shared
    return function(as_calibration(fit, family, one))


def _failed_as_nan(one: Replicate, values: Array) -> Array:
    return jnp.where(jnp.isnan(one.theta[0]), jnp.nan, values)


def _predict(shared: tuple[Any, ...], one: Replicate) -> Array:
    fit, family, (query, levels) = shared
    values = as_calibration(fit, family, one)._evaluate(query)
    return _failed_as_nan(one, values if levels is None else values + levels * one.new_noise)


def _effect(shared: tuple[Any, ...], one: Replicate) -> Array:
    fit, family, (column, grid) = shared
    return _failed_as_nan(one, as_calibration(fit, family, one)._effect(column, grid))


def _read_devices(devices: Any) -> list[Any] | None:
    if devices is None:
        return None
    listed = list(np.ravel(devices)) if isinstance(devices, Sequence | np.ndarray) else [devices]
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), not {devices!r}.")
    return listed


def _check_fit(fit: Calibration, replicates: int, adjusted: bool) -> None:
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must be the result of jaxcal.calibrate, not {type(fit).__name__}.")
    if fit._estimate.theta.ndim > 1:
        raise ValueError("fit is a batch of fits. Call bootstrap inside the same jax.vmap.")
    freedom = known(fit._noise.freedom)
    if freedom is not None and len(fit._field.y) <= len(fit._space.free) and freedom.min() < 0.01:
        raise ValueError(
            "fit has as many free parameters as observations, which leaves no residuals to "
            "estimate the noise from. Add measurements, or fix some parameters."
        )
    stored = fit._estimate.theta.size + 3 * fit._field.y.shape[1] + 2
    stored += 0 if fit._discrepancy is None else fit._discrepancy.coefficients.size
    if isinstance(fit._model, EmulatedModel):
        components, size = fit._model.surface.coefficients.shape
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
) -> Bootstrap:
    """Resample the data and redo the calibration, for intervals and bands.

    Args:
        fit: the result of `calibrate`.
        replicates: how many.
        key: an int or a JAX key. It gives the same replicates for any batch size or devices.
        adjusted: correct for small samples, emulator error and smoothing bias. False is the
            paper's procedure, whose intervals can be much too narrow.
        resample_design: resample the inputs too. Use it if they were drawn at random, and theta
            should be the best fit over their distribution, not just over these rows.
        noise: "iid", or "wild" if the noise level varies in a way that `sigma` does not describe.
        batch_size: replicates computed at once. The default suits the problem and the device.
        devices: shard each batch over these, such as `jax.devices()`.
        progress: show a progress bar. By default, on long runs in a terminal or notebook.

    Works under `jit` and `vmap`, but has no derivative. A replicate that fails is flagged in
    `converged`, and leaves the others intact.
    """
    replicates = check_count("replicates", replicates, 1, MAX_REPLICATES)
    check_flag("adjusted", adjusted)
    check_flag("resample_design", resample_design)
    check_option("noise", noise, ("iid", "wild"))
    if progress is not None:
        check_flag("progress", progress)
    _check_fit(fit, replicates, adjusted)
    devices, words = _read_devices(devices), key_data(key)
    scheme = Scheme(bool(adjusted), bool(resample_design), noise)
    fit = jax.tree.map(lambda leaf: _no_derivative(leaf) if is_traced(leaf) else leaf, fit)
    if batch_size is not None:
        batch_size = min(
            check_count("batch_size", batch_size, 1, MAX_REPLICATES), max(replicates, 4096)
        )

    def prepare() -> Plan:
        plan = make_plan(fit, scheme)
        if batch_size is not None:
            check_memory(f"batch_size={batch_size:,}", batch_size * plan.cost, "Use a smaller one.")
        return plan

    if devices is None:
        compile_ahead(lambda: one_batch(prepare(), words, batch_size), (fit, words))
    plan = prepare()
    results, error = watch(
        plan.model.black_box,
        lambda: run_replicates(plan, words, replicates, batch_size, devices, progress),
    )
    family = None if plan.emulator is None else plan.emulator.family
    boot = Bootstrap(fit, results, family, plan.refit.flat, words, scheme)
    if not is_traced(boot):
        if error is not None:
            if not results.converged.any():
                raise error
            warn(f"The simulator raised {error!r} at some values of theta, which were avoided.")
        for doubt in _diagnostics.bootstrap_doubts(boot):
            warn(doubt)
    return boot


@jax.custom_jvp
def _no_derivative(leaf: Array) -> Array:
    return leaf


@_no_derivative.defjvp
def _(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "bootstrap has no derivative. Differentiate calibrate, and pass "
        "jax.lax.stop_gradient(fit) to bootstrap."
    )
