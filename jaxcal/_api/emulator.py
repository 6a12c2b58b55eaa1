"""`emulate` and its result."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._checks import quoted, rows_text, warn
from .._data.agreement import theta_as_in_runs
from .._data.columns import as_numbers
from .._data.curves import from_long, from_wide, read_curves
from .._data.field import read_outputs
from .._data.labels import check_labels
from .._data.nesting import flatten, is_nested
from .._data.packing import pack_runs
from .._data.parameters import arrays_in, read_theta, split_columns
from .._data.runs import read_rows, usable_runs
from .._emulators.fit import emulate_at, fit_emulator
from .._emulators.regression import fit_regression
from .._emulators.validation import CrossValidation, cross_validate
from .._findings.emulator import emulator_doubts
from .._findings.summaries import summarise_emulator
from .._findings.text import Summary
from .._runtime.arrays import in_trace, is_traced, key_data, known
from .._simulators.computation import EMULATOR_SCOPE
from .._simulators.emulated import Emulation
from .._simulators.emulator_use import note_emulator_call
from .._smoothers.interface import Smoother
from .._smoothers.options import GaussianProcess, read_smoother
from .._smoothers.own import OwnSmoother
from .arguments import Columns, OwnRegression
from .front import Front


class Emulator(Front):
    """A smoother fitted to simulator runs. Call it as a simulator: `emulator(x, theta)`."""

    _record: Emulation

    def __call__(self, x: Columns | None, theta: PyTree) -> Float[Array, "n *q"]:
        """Predict at all rows of `x` for one `theta`, or for a table with a theta in each row.

        The result is (n,) or (n, q). Without inputs, one theta gives (q,).

        Example:
            >>> inputs, theta = jaxcal.design([(0, 1)], bounds, 60)
            >>> emulator = jaxcal.emulate(inputs[:, 0], theta, simulator(inputs[:, 0], theta))
            >>> emulator([0.2, 0.5], {"size": 2, "rate": 1.5}).shape
            (2,)
        """
        runs = self._record.runs
        count = runs.theta.shape[-1]
        inputs = self._record.given.layout.encode(x)
        theta = flatten(theta)[0] if is_nested(theta) else theta
        if isinstance(theta, Mapping) and (arrays := _array_entries(theta, runs.names or ())):
            theta = arrays
        if _is_one_theta(theta, count):
            values = read_theta(theta_as_in_runs(theta, runs.theta_layout), runs.names, count)[None]
        else:
            values = runs.theta_layout.encode(theta, "theta")
            check_labels({"x": x, "theta": theta})
        if len({len(inputs), len(values)} - {1}) > 1:
            raise ValueError(
                f"The lengths differ: x has {len(inputs)} rows but theta has {len(values)}. "
                "Give one theta, or one for each row."
            )
        beyond = self._record.outside(*self._record.split(inputs))
        if beyond := beyond + runs.theta_layout.outside(values, runs.theta):
            warn(
                f"The prediction is outside the range of the emulator's runs in {quoted(beyond)}. "
                "Do not rely on it, or add runs there."
            )
        note_emulator_call()
        with jax.named_scope(EMULATOR_SCOPE):
            outputs = emulate_at(self._record, inputs, values)
        if not self._record.has_posterior and (numbers := known(outputs)) is not None:
            _warn_of_nan(numbers)
        if x is None and _is_one_theta(theta, count):
            outputs = outputs[0]
        elif outputs.shape[1] == 1 and runs.packing is None:
            return outputs[:, 0]
        return outputs if runs.packing is None else runs.packing.unpack(outputs)

    def cross_validate(self) -> CrossValidation:
        """Predict each run from all the others, in closed form, at the fitted hyperparameters.

        A curve is left out whole, and so are the repeats of a run. Your own regression is fitted
        again to each of ten folds.
        """
        checked, packing = cross_validate(self._record), self._record.runs.packing
        if packing is None or packing.size == 1:
            return checked
        return CrossValidation(*map(packing.unpack, checked))

    def summary(self) -> Summary:
        """The runs, the cross-validated error, and what to know before relying on it."""
        return summarise_emulator(self._record)

    def __repr__(self) -> str:
        runs = self._record.runs
        return f"Emulator({len(runs.y)} runs, parameters {quoted(runs.theta_layout.names)})"


def _warn_of_nan(outputs: np.ndarray) -> None:
    if not np.isfinite(outputs).all():
        warn(
            f"The prediction is NaN or infinite in {rows_text(~np.isfinite(outputs))}. Check the "
            "emulator's model at those inputs."
        )


def _array_entries(theta: Mapping[Any, Any], names: tuple[Any, ...]) -> dict[Any, Any] | None:
    """One theta or a table of them, with array parameters split as the runs' were."""
    forms = (theta, split_columns(theta, 0), split_columns(theta, 1))
    return next((dict(form) for form in forms if set(names) <= set(form)), None)


def _is_one_theta(theta: Any, count: int) -> bool:
    if isinstance(theta, Mapping):
        return all(np.ndim(value) == 0 for value in theta.values())
    if hasattr(theta, "columns"):
        return False
    shape = theta.shape if hasattr(theta, "shape") else as_numbers(theta, "theta").shape
    return len(shape) < 2 and (count > 1 or np.prod(shape) == 1)


def emulate(
    x: Columns | None,
    theta: PyTree,
    y: Columns,
    *,
    along: Columns | None = None,
    model: Smoother | OwnRegression = GaussianProcess(),  # noqa: B008 (it is immutable)
    components: int | None = None,
    key: int | PRNGKeyArray = 0,
) -> Emulator:
    """Fit an emulator to m runs of a simulator.

    Args:
        x: the inputs of each run: (m,), (m, p), a dict or a data frame; None if there are none.
            One may hold dates, and the field data must then have dates for it too.
        theta: the parameters of each run, in the same forms. Names carry over to `calibrate`.
        y: the outputs, (m,), (m, q) or fields (m, ...), real or complex.
            Runs whose output is NaN are left out, with a warning.
            Rows that share theta and all inputs but one are taken as one run's curve.
        along: the grid on which y's columns lie, as an array or `{"time": grid}`. It becomes the
            emulator's last input. y is then (m, points), or a dict of those for several outputs,
            with NaN where a run has a gap or ended early.
        model: `GaussianProcess()`, `SplineANOVA()` or `PSpline()`, or your own regression of one
            output: a JAX function `(points, y) -> predict`, or an object with scikit-learn's `fit`
            and `predict`. `points` has a row for each run, with x's columns and then theta's.
        components: how many principal components of the standardised outputs to emulate. By
            default up to four outputs are emulated one by one, and more are reduced to 99.99% of
            their variance (99.999% for curves), in at most 30 components. Under `jit` or `vmap`
            that count is unknown, so give it to save time.
        key: shifts the starting points of the search for hyperparameters, or picks the subsets of
            the runs that your own regression is refitted to.

    Works under `jit`, `vmap`, `grad` and `jvp`.

    Example:
        >>> inputs, theta = jaxcal.design([(0, 1)], bounds, 60)
        >>> emulator = jaxcal.emulate(inputs[:, 0], theta, simulator(inputs[:, 0], theta))
        >>> bool(emulator.cross_validate().rmse < 0.2)
        True
        >>> sorted(jaxcal.calibrate(emulator, x, y).theta)
        ['rate', 'size']
    """
    model = read_smoother("model", model)
    theta, nesting = flatten(theta) if is_nested(theta) else (theta, None)
    y, packing = pack_runs(y, along is not None)
    if along is not None:
        found = from_wide(read_rows(x, theta, y, *read_curves(y, along)), along)
    else:
        rows = read_rows(x, theta, y, *read_outputs(y))
        # With a long table, given length scales and components are those of its rows.
        is_by_row = getattr(model, "length_scale", None) or components is not None
        found = None if is_by_row else from_long(rows)
        found = found or (usable_runs(rows)[0], None)
    runs = dataclasses.replace(found[0], arrays=arrays_in(theta), nesting=nesting, packing=packing)
    if isinstance(model, OwnSmoother):
        emulation = fit_regression(runs, found[1], model, components, key_data(key))
    else:
        progress = False if in_trace(found) else None
        emulation = fit_emulator(runs, found[1], model, components, key_data(key), progress)
    for doubt in [] if is_traced(emulation) else emulator_doubts(emulation):
        warn(doubt)
    return Emulator(emulation)
