"""`emulate` and its result."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._checks import quoted, warn
from .._data.parameters import read_theta, split_columns
from .._data.runs import read_runs
from .._findings.summaries import summarise_emulator
from .._findings.text import Summary
from .._fitting.emulator import CrossValidation, cross_validate, emulate_at, fit_emulator
from .._runtime.arrays import key_data
from .._simulators.emulated import Emulation
from .._simulators.program import EMULATOR_SCOPE
from .._smoothers.options import GaussianProcess, Smoother, check_smoother
from .front import Front


class Emulator(Front):
    """A smoother fitted to simulator runs. Call it as a simulator: `emulator(x, theta)`."""

    _record: Emulation

    def __call__(self, x: Any, theta: Any) -> Float[Array, "n *q"]:
        """Predict at all rows of `x` for one `theta`, or for a table with a theta in each row.

        The result is (n,) or (n, q). Without inputs, one theta gives (q,).
        """
        runs = self._record.runs
        count = runs.theta.shape[-1]
        inputs = runs.layout.encode(x)
        if isinstance(theta, Mapping) and (arrays := _array_entries(theta, runs.names or ())):
            theta = arrays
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
            outputs = emulate_at(self._record, inputs, values)
        if x is None and _is_one_theta(theta, count):
            return outputs[0]
        return outputs[:, 0] if outputs.shape[1] == 1 else outputs

    def cross_validate(self) -> CrossValidation:
        """Predict each run from all the others, in closed form, at the fitted hyperparameters."""
        return cross_validate(self._record)

    def summary(self) -> Summary:
        """The runs, the cross-validated error, and what to know before relying on it."""
        return summarise_emulator(self._record)

    def __repr__(self) -> str:
        runs = self._record.runs
        return f"Emulator({len(runs.y)} runs, parameters {quoted(runs.theta_layout.names)})"


def _array_entries(theta: Mapping[Any, Any], names: tuple[Any, ...]) -> dict[Any, Any] | None:
    """One theta or a table of them, with array parameters split as the runs' were."""
    forms = (theta, split_columns(theta, 0), split_columns(theta, 1))
    return next((dict(form) for form in forms if set(names) <= set(form)), None)


def _is_one_theta(theta: Any, count: int) -> bool:
    if isinstance(theta, Mapping):
        return all(np.ndim(value) == 0 for value in theta.values())
    if hasattr(theta, "columns"):
        return False
    shape = theta.shape if hasattr(theta, "shape") else jnp.shape(jnp.asarray(theta))
    return len(shape) < 2 and (count > 1 or np.prod(shape) == 1)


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
    return Emulator(fit_emulator(read_runs(x, theta, y), model, components, key_data(key)))
