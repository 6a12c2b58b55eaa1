"""`calibrate` and its result."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

from . import _diagnostics
from ._arrays import Values, float_type, is_traced, key_data, known
from ._checks import MAX_STARTS, check_count, check_memory, check_option, quoted, rows_text, warn
from ._compile import compile_ahead, compiled
from ._emulator import Emulator
from ._estimate import Estimate, default_starts, estimate
from ._field import Field, read_field
from ._noise import Noise, estimate_noise
from ._parameters import Space, read_space, structure
from ._simulators.black_box import raising
from ._simulators.curve import Model
from ._simulators.emulated import EmulatedModel
from ._simulators.function import Signature, bind
from ._simulators.holder import Function
from ._smoothers.fit import check_size, fit_surface
from ._smoothers.kernel import Choice, Smoother, check_smoother
from ._smoothers.splines import SplineANOVA
from ._smoothers.surface import Sample, Surface
from ._summary import Summary, summarise_fit

PARTS = ("reality", "simulator", "discrepancy")
_MAIN_EFFECT_ROWS = 200


class Query(NamedTuple):
    """New inputs, checked, with the simulator made ready for them if it is needed."""

    x: Float[Values, "n p"]
    model: Model | None
    with_discrepancy: bool
    first_row: Values | None = None  # where `x` starts in the model's design, if it is a part

    def window(self, first: int, rows: int) -> "Query":
        """The same for some of the rows. A function still gets its whole design."""
        some = slice(first, first + rows)
        if isinstance(self.model, EmulatedModel):
            model = dataclasses.replace(self.model, x=self.model.x[some])
            return self._replace(x=self.x[some], model=model)
        return self._replace(x=self.x[some], first_row=np.int32(first))


class Calibration(eqx.Module):
    """The result of `calibrate`. It is a pytree, so `jit` and `vmap` can return it."""

    _simulator: Function | Emulator
    _model: Model  # the simulator on the field design
    _field: Field
    _space: Space
    _estimate: Estimate
    _discrepancy: Surface | None
    _noise: Noise
    _smoother: Smoother | None = eqx.field(static=True)
    _optimizer: optax.GradientTransformation | None = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)

    @property
    def theta(self) -> Any:
        """The best-fitting parameters, shaped like `bounds`. They need not be the physical ones."""
        return structure(self._estimate.theta, self._space.names)

    @property
    def loss(self) -> Float[Array, ""]:
        """The weighted mean squared gap between the field data and the simulator at `theta`."""
        return self._estimate.loss

    @property
    def noise_sd(self) -> Float[Array, "*q"]:
        """The noise's standard deviation, for each output. With `sigma`, its root mean square."""
        sd = self._noise.sd
        return sd[..., 0] if sd.shape[-1] == 1 else sd

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the optimiser reached a minimum. Under `jit` and `vmap`, check this."""
        return self._estimate.converged

    def predict(self, x: Any, part: str = "reality") -> Float[Array, "n *q"]:
        """Predict "reality", or its parts "simulator" and "discrepancy", at new inputs."""
        check_option("part", part, PARTS)
        query = self._query(x, part)
        box = None if query.model is None else query.model.black_box
        values = self._shaped(raising(box, lambda: _predict(self, query)))
        if (numbers := known(values)) is not None and not np.isfinite(numbers).all():
            warn(
                f"The prediction is NaN or infinite in {rows_text(~np.isfinite(numbers))}. "
                "Check the simulator at those inputs."
            )
        return values

    def main_effect(self, name: Any, grid: Any) -> Float[Array, "g *q"]:
        """How the discrepancy varies with one input, averaged over the others and centred."""
        return self._shaped(_main_effect(self, *self._effect_query(name, grid)))

    def summary(self) -> Summary:
        """The estimates and diagnostics, as text that also displays well in a notebook."""
        return summarise_fit(self)

    def __repr__(self) -> str:
        return f"Calibration(theta={self.theta})"

    def _shaped(self, values: Float[Values, "n q"]) -> Values:
        if not self._field.has_inputs:
            return values.ravel()
        return values[:, 0] if values.shape[1] == 1 else values

    def _query(self, x: Any, part: str) -> Query:
        field = self._field
        inputs = field.layout.encode(x)
        if self._discrepancy is not None:
            size = len(inputs) * self._discrepancy.coefficients.shape[-1]
            check_memory(f"x of {len(inputs):,} rows", size, "Predict at fewer rows at a time.")
        if beyond := field.layout.outside(inputs, field.x):
            warn(
                f"The prediction is outside the range of the field data in {quoted(beyond)}. "
                "The discrepancy there is an extrapolation, so do not rely on it."
            )
        model = None
        if part != "discrepancy":
            model = bind_simulator(self._simulator, field, self._space, x, inputs)
        return Query(inputs, model, part != "simulator")

    def _evaluate(self, query: Query) -> Float[Array, "n q"]:
        total = jnp.zeros((len(query.x), self._field.shape[1]), float_type())
        if (model := query.model) is not None:
            if isinstance(model, EmulatedModel):
                model = dataclasses.replace(self._model, x=model.x)  # a replicate has its own
            values = model(self._estimate.theta)
            if query.first_row is not None:
                values = jax.lax.dynamic_slice_in_dim(values, query.first_row, len(query.x))
            total += values
        if query.with_discrepancy and self._discrepancy is not None:
            total += self._discrepancy(query.x)
        return total

    def _effect_query(self, name: Any, grid: Any) -> tuple[int, Float[Values, " g"]]:
        layout = self._field.layout
        column = layout.index(name)
        alone = dataclasses.replace(
            layout, kind="vector", names=(layout.names[column],), levels=(layout.levels[column],)
        )
        return column, alone.encode(grid, "grid")[:, 0]

    def _effect(self, column: int, grid: Float[Values, " g"]) -> Float[Array, "g q"]:
        field = self._field
        if self._discrepancy is None:
            return jnp.zeros((len(grid), field.y.shape[1]), float_type())
        some = np.random.default_rng(0).permutation(len(field.y))[:_MAIN_EFFECT_ROWS]
        return self._discrepancy.main_effect(column, grid, field.x[field.order[some]])


_predict = compiled(Calibration._evaluate)
_main_effect = compiled(Calibration._effect)


def bind_simulator(
    simulator: Function | Emulator, field: Field, space: Space, x: Any, inputs: Values
) -> Model:
    """The simulator as a function of theta alone, on the design `x` whose matrix is `inputs`."""
    shape = (len(inputs), field.shape[1])
    if isinstance(simulator, Emulator):
        columns = simulator._columns(field.outputs, shape[1])
        return simulator._model(simulator._encode(x, shape[0]), space.names, columns)
    signature = Signature(field.layout, space.names, field.outputs, shape)
    return bind(simulator, signature, space, inputs, field.layout.factor_codes(x))


def bind_to_field(simulator: Function | Emulator, field: Field, space: Space, x: Any) -> Model:
    return bind_simulator(simulator, field, space, x, field.x[: field.shape[0]])


def choose_discrepancy(
    smoother: Smoother | None, field: Field, space: Space
) -> tuple[Choice | None, list[str]]:
    if smoother is None or not field.has_inputs:
        return None, []
    rows, outputs = field.y.shape
    spare = rows - -(-len(space.free) // outputs)
    too_few = f"{rows} rows are too few for the full {type(smoother).__name__}, so the discrepancy"
    if spare < 4:
        return None, [f"{too_few} steps down to none. Add measurements to estimate it."]
    choice, cuts = smoother._choose(field.layout.level_counts, rows, spare, is_discrepancy=True)
    check_size(choice, field.y.shape)
    note = (
        f"{too_few} steps down: it leaves out {' and '.join(cuts)}. Add measurements to restore it."
    )
    return choice, [note] * bool(cuts)


def _check_search(field: Field, space: Space, starts: int | None, optimizer: Any) -> int:
    weights = known(field.weights)
    count = field.y.size if weights is None else int(np.count_nonzero(weights))
    if count < len(space.free):
        raise ValueError(
            f"y has {count} observation(s) with positive weight, fewer than the "
            f"{len(space.free)} free parameters in bounds. Add measurements, or fix some "
            "parameters by giving them a number in bounds."
        )
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax transformation such as optax.lbfgs(), not {optimizer!r}."
        )
    return default_starts(space) if starts is None else check_count("starts", starts, 1, MAX_STARTS)


def calibrate(
    simulator: Any,
    x: Any,
    y: Any,
    bounds: Any = None,
    *,
    init: Any = None,
    weights: Any = None,
    sigma: Any = None,
    discrepancy: Smoother | None = SplineANOVA(),  # noqa: B008 (it is immutable)
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    key: int | PRNGKeyArray = 0,
) -> Calibration:
    """Find the theta that fits the field data best, then smooth what the simulator misses.

    Args:
        simulator: `f(x, theta)` returning (n,) or (n, q) for the whole design: a JAX function,
            an `equinox.Module`, a `black_box` or an `Emulator`.
        x: (n,), (n, p), a dict or a data frame, or None if y is one vector of features.
            String and categorical columns are factors.
        y: the measurements, (n,) or (n, q).
        bounds: for each parameter `(lower, upper)`, `log_bounds(lower, upper)` or a number that
            fixes it, in a dict by name or in a sequence. An emulator's default to its runs' range.
        init: a starting value, shaped like theta. Needed where a bound is missing or infinite.
        weights: the weight of each row, output or observation in the loss.
        sigma: the relative noise level of each. Without `weights` it implies weights 1/sigma².
        discrepancy: the smoother of the residuals, or None for plain least squares.
        optimizer: any optax transformation. The default is a bounded Levenberg-Marquardt.
        starts: how many local searches to run. The default grows with the number of parameters,
            and is one if none is bounded.
        key: shifts the starting points.

    Works under `jit`, `vmap`, `grad` and `jvp`. Values cannot be checked under `jit` or `vmap`:
    there a fit that fails has `converged` False.
    """
    if isinstance(simulator, Emulator):
        bounds = simulator._bounds(bounds)
    else:
        simulator = Function(simulator)
    if discrepancy is not None:
        check_smoother("discrepancy", discrepancy)
    field, space, words = read_field(x, y, weights, sigma), read_space(bounds, init), key_data(key)
    starts = _check_search(field, space, starts, optimizer)
    choice, notes = choose_discrepancy(discrepancy, field, space)
    model = bind_to_field(simulator, field, space, x)

    def search() -> Estimate:
        return estimate(model, space, field, starts, optimizer, words)

    compile_ahead(lambda: _explain(search(), field, choice, words), (model, space, field, words))
    found = raising(model.black_box, search)
    if (losses := known(found.minima.losses)) is not None and not np.isfinite(losses[0]):
        raise _nowhere_finite(model, space, field, found)
    surface, noise = _explain(found, field, choice, words)

    fit = Calibration(
        simulator, model, field, space, found, surface, noise, discrepancy, optimizer, tuple(notes)
    )
    for doubt in notes + ([] if is_traced(fit) else _diagnostics.doubts(fit)):
        warn(doubt)
    return fit


def _explain(
    found: Estimate, field: Field, choice: Choice | None, key: UInt32[Values, "2"]
) -> tuple[Surface | None, Noise]:
    """Split the residuals into discrepancy and noise."""
    surface = parts = None
    if choice is not None:
        sample = Sample(field.x, found.residual, field.sigma, field.order)
        surface, smoothed = fit_surface(choice, sample, found.jacobian, key)
        parts = (smoothed.leftover, smoothed.noise_left, smoothed.extra)
    return surface, estimate_noise(field, found.jacobian, found.residual, parts)


def _nowhere_finite(model: Model, space: Space, field: Field, found: Estimate) -> ValueError:
    theta = jax.lax.stop_gradient(space.theta(found.minima.points[0]))
    outputs = np.asarray(jax.lax.stop_gradient(model(theta))).reshape(field.y.shape)
    bad = ~np.isfinite(outputs)
    where = f" in {rows_text(bad)}" if bad.any() else ", or too large to square,"
    return ValueError(
        f"The simulator is NaN or infinite everywhere it was tried: for example{where} at "
        f"theta = {np.asarray(theta)}. Check it at those rows of x, narrow the bounds, or give "
        "an init= where it works."
    )
