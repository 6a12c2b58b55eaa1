"""Step 1 of the method: a fast stand-in for the simulator, fitted to its runs alone."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ._arrays import Values, epsilon, float_type, key_data, known, magnitude, safe_sqrt
from ._checks import check_count, quoted, warn
from ._compile import compile_ahead, compiled
from ._linalg import eigh
from ._parameters import read_theta
from ._runs import Runs, read_runs
from ._simulators.emulated import EmulatedModel
from ._simulators.inspection import EMULATOR_SCOPE
from ._smoothers.fit import Smoothed, check_size, fit_surface
from ._smoothers.gaussian_process import GaussianProcess
from ._smoothers.kernel import Choice, Smoother, check_smoother
from ._smoothers.surface import Sample, Surface
from ._summary import Summary, summarise_emulator
from ._widen import can_widen, widened

# Up to this many outputs are emulated one by one. More are reduced to principal components.
_FEW_OUTPUTS, _MOST_COMPONENTS, _VARIANCE_KEPT = 4, 30, 0.9999
_ROUNDING_SHARE = 0.03  # of an emulator's error: the most that float32 may add to it


class CrossValidation(NamedTuple):
    """Leave-one-out results. With several outputs, each field has a last axis for them."""

    predictions: Float[Array, "m *q"]
    rmse: Float[Array, "*q"]
    standardised_errors: Float[Array, "m *q"]  # near N(0, 1) if the emulator knows its own error


class Reduction(NamedTuple):
    """The runs' outputs are `offset + scores @ loadings`, give or take `remainder`."""

    offset: Float[Values, " q"]
    scores: Float[Values, "m k"]
    loadings: Float[Values, "k q"]
    remainder: Float[Values, " q"]


class Emulator(eqx.Module):
    """A smoother fitted to simulator runs. Call it as a simulator: `emulator(x, theta)`."""

    _runs: Runs
    _reduction: Reduction
    _surface: Surface
    _smoothed: Smoothed
    _smoother: Smoother = eqx.field(static=True)
    _notes: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, x: Any, theta: Any) -> Float[Array, "n *q"]:
        """Predict at all rows of `x` for one `theta`, or for a table with a theta in each row.

        The result is (n,) or (n, q). Without inputs, one theta gives (q,).
        """
        runs, count = self._runs, self._runs.theta.shape[-1]
        inputs = runs.layout.encode(x)
        if _is_one_theta(theta, count):
            values = read_theta(theta, runs.names, count)[None]
        else:
            values = runs.theta_layout.encode(theta, "theta")
        if len({len(inputs), len(values)} - {1}) > 1:
            raise ValueError(
                f"The lengths differ: x has {len(inputs)} rows but theta has {len(values)}. "
                "Give one theta, or one for each row."
            )
        if beyond := runs.layout.outside(inputs, runs.x) + runs.theta_layout.outside(
            values, runs.theta
        ):
            warn(
                f"The prediction is outside the range of the emulator's runs in {quoted(beyond)}. "
                "Do not rely on it, or add runs there."
            )
        with jax.named_scope(EMULATOR_SCOPE):
            outputs = _evaluate(self._surface, self._reduction, inputs, values)
        if x is None and _is_one_theta(theta, count):
            return outputs[0]
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def cross_validate(self) -> CrossValidation:
        """Predict each run from all the others, in closed form, at the fitted hyperparameters."""
        return _cross_validate(self._runs.y, self._reduction, self._smoothed)

    def summary(self) -> Summary:
        """The runs, the cross-validated error, and what to know before relying on it."""
        return summarise_emulator(self)

    def __repr__(self) -> str:
        runs = self._runs
        return f"Emulator({len(runs.y)} runs, parameters {quoted(runs.theta_layout.names)})"

    def _sample(self) -> Sample:
        return _sample(self._runs, self._reduction)

    def _bounds(self, bounds: Any) -> Any:
        """The user's bounds, checked by name and completed with the range of the runs."""
        names, theta = self._runs.names, self._runs.theta
        ranges = list(zip(theta.min(axis=0), theta.max(axis=0), strict=True))
        default = dict(zip(names, ranges, strict=True)) if names else ranges
        if bounds is None:
            return default
        if (
            isinstance(bounds, Mapping)
            and isinstance(default, dict)
            and set(bounds) <= set(default)
        ):
            return {**bounds, **{name: r for name, r in default.items() if name not in bounds}}
        if not isinstance(bounds, Mapping) and names is None and len(bounds) == len(ranges):
            return bounds
        given = quoted(bounds) if isinstance(bounds, Mapping) else f"{len(bounds)} unnamed entries"
        wanted = quoted(names) if names else f"{len(ranges)} unnamed"
        raise ValueError(
            f"bounds has {given}, but the emulator's parameters are {wanted}. Make them match, "
            "or leave bounds out to use the range of the runs."
        )

    def _columns(self, outputs: tuple[Any, ...] | None, count: int) -> np.ndarray:
        """Which of the emulator's outputs the field data measure."""
        own, total = self._runs.outputs, self._runs.y.shape[1]
        if own and outputs and total > 1:
            if unknown := [name for name in outputs if name not in own]:
                raise ValueError(
                    f"y has the columns {quoted(unknown)}, but the emulator's outputs are "
                    f"{quoted(own)}. Outputs are matched by name, so rename them."
                )
            return np.array([own.index(name) for name in outputs])
        if count != total:
            raise ValueError(
                f"y has {count} output(s) but the emulator has {total}. Give y one column for "
                "each, or name the columns on both sides to use some of them."
            )
        return np.arange(total)

    def _encode(self, x: Any, rows: int) -> Float[Values, "n p"]:
        """The field inputs as the emulator takes them. Those it lacks serve the discrepancy."""
        if self._runs.layout.kind == "none":
            return np.zeros((rows, 0), float_type())
        return self._runs.layout.encode(x)

    def _model(
        self, x: Float[Values, "n p"], names: tuple[Any, ...] | None, columns: np.ndarray
    ) -> EmulatedModel:
        own = self._runs.names
        positions = map(names.index, own) if names and own else range(self._runs.theta.shape[1])
        offset, loadings = self._reduction.offset, self._reduction.loadings
        if list(columns) != list(range(len(offset))):
            offset, loadings = offset[columns], loadings[:, columns]
        return EmulatedModel(self._surface, x, offset, loadings, tuple(positions))


def _is_one_theta(theta: Any, count: int) -> bool:
    if isinstance(theta, Mapping):
        return all(np.ndim(value) == 0 for value in theta.values())
    if hasattr(theta, "columns"):
        return False
    shape = theta.shape if hasattr(theta, "shape") else jnp.shape(jnp.asarray(theta))
    return len(shape) < 2 and (count > 1 or np.prod(shape) == 1)


@compiled
def _evaluate(surface: Surface, reduction: Reduction, x: Values, theta: Values) -> Array:
    rows = max(len(x), len(theta))
    inputs = jnp.hstack([jnp.broadcast_to(part, (rows, part.shape[1])) for part in (x, theta)])
    return reduction.offset + surface(inputs) @ reduction.loadings


def leave_one_out(smoothed: Smoothed) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
    """Each component's leave-one-out errors, and the standard deviations it expects of them."""
    left = smoothed.unfitted
    return smoothed.leftover / left, smoothed.process_sd[:, None] / jnp.sqrt(left)


@compiled
def _cross_validate(y: Values, reduction: Reduction, smoothed: Smoothed) -> CrossValidation:
    errors, sd = leave_one_out(smoothed)
    predictions = reduction.offset + (reduction.scores - errors.T) @ reduction.loadings
    scale = magnitude(y - reduction.offset, axis=0)
    misses = (y - predictions) / scale
    variance = sd.T**2 @ (reduction.loadings / scale) ** 2 + (reduction.remainder / scale) ** 2
    results = (
        predictions,
        scale * safe_sqrt(jnp.mean(misses**2, axis=0)),
        misses / jnp.sqrt(variance + epsilon() ** 2),
    )
    return CrossValidation(*(part[..., 0] if y.shape[1] == 1 else part for part in results))


def _count_components(y: Float[Values, "m q"], components: int | None) -> int | None:
    most = min(y.shape)
    if components is not None:
        return check_count("components", components, 1, most)
    if y.shape[1] <= _FEW_OUTPUTS:
        return None
    values = known(y)
    if values is None or not np.isfinite(values).all():
        return min(most, _MOST_COMPONENTS)
    centred = values - values[0]
    centred = centred / np.where(centred.any(axis=0), np.abs(centred).max(axis=0), 1)
    centred = (centred - centred.mean(axis=0)) / np.where(
        centred.any(axis=0), centred.std(axis=0), 1
    )
    variance = np.cumsum(np.linalg.svd(centred, compute_uv=False) ** 2)
    return min(int(np.sum(variance < _VARIANCE_KEPT * variance[-1])) + 1, _MOST_COMPONENTS)


@compiled
def _reduce(y: Float[Values, "m q"], components: int | None) -> Reduction:
    offset = y[0] + jnp.mean(y - y[0], axis=0)
    size = magnitude(y - offset, axis=0)
    sd = safe_sqrt(jnp.mean(((y - offset) / size) ** 2, axis=0))
    scale = size * jnp.where(sd > 0, sd, 1)
    standard = (y - offset) / scale
    if components is None:
        return Reduction(offset, standard, jnp.diag(scale), jnp.zeros_like(offset))
    wide = y.shape[1] > y.shape[0]
    gram = standard @ standard.T if wide else standard.T @ standard
    values, vectors = eigh(gram)
    values, vectors = values[::-1][:components], vectors[:, ::-1][:, :components]
    if wide:
        vectors = standard.T @ vectors / jnp.sqrt(jnp.maximum(values, epsilon() * (values[0] + 1)))
    vectors = vectors * jnp.where(jnp.cos(jnp.arange(len(vectors))) @ vectors < 0, -1, 1)
    scores = standard @ vectors
    remainder = safe_sqrt(jnp.mean((standard - scores @ vectors.T) ** 2, axis=0))
    return Reduction(offset, scores, vectors.T * scale, remainder * scale)


def _sample(runs: Runs, reduction: Reduction) -> Sample:
    ones = np.ones(reduction.scores.shape, float_type())
    return Sample(runs.inputs, reduction.scores, ones, runs.order)


def _fit_in_float64(choice: Choice, *data: Any) -> tuple[Surface, Smoothed]:
    surface, smoothed = fit_surface(choice, *data)
    return surface.with_fine_digits(), smoothed


def _survives_rounding(smoothed: Smoothed) -> bool:
    """Whether float32 sums would add little to the error of each component.

    The more accurate an emulator, the larger its coefficients, and the more they cancel.
    """
    smoothed = jax.device_get(smoothed)
    rounding = epsilon() * np.linalg.norm(smoothed.coefficients, axis=1)
    error = np.sqrt(np.mean((smoothed.leftover / smoothed.unfitted) ** 2, axis=1))
    return bool(np.all(rounding <= _ROUNDING_SHARE * error))


def emulate(
    x: Any,
    theta: Any,
    y: Any,
    *,
    model: Smoother = GaussianProcess(),  # noqa: B008 (it is immutable)
    components: int | None = None,
    key: int | PRNGKeyArray = 0,
) -> Emulator:
    """Fit an emulator to m runs of a simulator.

    Args:
        x: the inputs of each run: (m,), (m, p), a dict or a data frame; None if there are none.
        theta: the parameters of each run, in the same forms. Names carry over to `calibrate`.
        y: the outputs, (m,) or (m, q). Runs whose output is NaN are left out, with a warning.
        model: `GaussianProcess()`, `SplineANOVA()` or `PSpline()`.
        components: how many principal components of the standardised outputs to emulate. By
            default up to four outputs are emulated one by one, and more are reduced to 99.99% of
            their variance, in at most 30 components. Under `jit` or `vmap` that count is
            unknown, so give it to save time.
        key: shifts the starting points of the search for hyperparameters.

    Works under `jit`, `vmap`, `grad` and `jvp`.
    """
    check_smoother("model", model)
    words = key_data(key)
    runs = read_runs(x, theta, y)
    rows = len(runs.y)
    levels = runs.layout.level_counts + runs.theta_layout.level_counts
    choice, cuts = model._choose(levels, rows, rows, is_discrepancy=False)
    notes = [
        f"{rows} runs are too few for the full {type(model).__name__}, so the emulator steps "
        f"down: it leaves out {' and '.join(cuts)}. Add runs to restore it."
    ] * bool(cuts)
    for note in notes:
        warn(note)
    components = _count_components(runs.y, components)
    count = components or runs.y.shape[1]
    check_size(choice, (rows, count))

    def fit() -> tuple[Reduction, Surface, Smoothed]:
        reduction = _reduce(runs.y, components)
        data = _sample(runs, reduction), np.zeros((count, rows, 0), float_type()), words
        if can_widen(data):
            return reduction, *widened(functools.partial(_fit_in_float64, choice), *data)
        return reduction, *fit_surface(choice, *data)

    compile_ahead(fit, (runs, words))
    reduction, surface, smoothed = fit()
    if surface.fine is not None and _survives_rounding(smoothed):
        surface = surface.rounded()
    return Emulator(runs, reduction, surface, smoothed, model, (*runs.notes, *notes))
