"""`sensitivity` and its result."""

from typing import Any

import numpy as np
from jaxtyping import Array, PRNGKeyArray, PyTree

from .._checks import check_count, warn
from .._data.agreement import check_agreement
from .._data.bounds import read_space
from .._data.columns import named_columns
from .._data.coordinates import Coordinates
from .._data.dependence import read_dependence
from .._data.field import read_field
from .._data.inputs import read_inputs
from .._data.nesting import flatten_parameters
from .._findings.fit import outside_runs
from .._findings.summaries import summarise_sensitivity
from .._findings.text import Summary
from .._fitting.sensitivity import SCRAMBLES, Indices, sobol_indices
from .._runtime.arrays import in_trace, key_data
from .._runtime.progress import showing
from .._simulators.emulated import emulator_in
from .._simulators.interface import Model
from .._simulators.kinds import as_simulator
from .arguments import Columns, SimulatorFunction
from .front import Front, record_of


class Sensitivity(Front):
    """The result of `sensitivity`. Each index is shaped like theta.

    Example:
        >>> indices = jaxcal.sensitivity(simulator, x, bounds)
        >>> bool(indices.first["rate"] < indices.total["rate"])  # it interacts with size
        True
    """

    _record: Indices

    @property
    def first(self) -> PyTree[Array]:
        """The share of the outputs' variance that each parameter causes by itself."""
        return self._record.space.structure(self._record.first[0])

    @property
    def total(self) -> PyTree[Array]:
        """The share that it has a part in. Near zero, the parameter can be fixed."""
        return self._record.space.structure(self._record.total[0])

    def summary(self) -> Summary:
        """The indices, with their Monte Carlo standard errors."""
        return summarise_sensitivity(self._record)

    def __repr__(self) -> str:
        return f"Sensitivity(first={self.first}, total={self.total})"


def _zeros_like(outputs: Any, has_inputs: bool) -> Any:
    if outputs is None:
        raise TypeError("The simulator returned None. Make it return its outputs.")
    if (named := named_columns(outputs, "The simulator's output")) is not None:
        return {name: np.zeros(np.shape(part) or 1) for name, part in named.items()}
    shape = np.shape(outputs) if has_inputs else int(np.prod(np.shape(outputs)))
    return np.zeros(shape, complex if np.iscomplexobj(outputs) else float)


def indices_of(model: Model, space: Any, size: int, samples: int | None, key: Any) -> Sensitivity:
    if samples is None:
        affordable = 2**28 // (model.lane_cost(size, len(space.free)) + 2**17 * model.is_adaptive)
        samples = 2**9 if model.calls_python else int(np.clip(affordable, 2**10, 2**15))
    count = 2 ** int(np.ceil(np.log2(samples)))
    with showing(None, "sensitivity", "samples", count) as bar:
        found = model.raising(lambda: sobol_indices(model, space, size, count, key, bar))
    return Sensitivity(found)


def sensitivity(
    simulator: SimulatorFunction,
    x: Columns | None,
    bounds: PyTree | None = None,
    *,
    samples: int | None = None,
    key: int | PRNGKeyArray = 0,
) -> Sensitivity:
    """Which parameters matter: first-order and total Sobol indices.

    The parameters are independent and uniform within their bounds, or on the log scale with
    `log_bounds`. Variances are summed over the rows of x and the outputs, in their own units.

    Args:
        simulator: as for `calibrate`.
        x: the inputs at which its outputs count, in any form that `calibrate` takes.
        bounds: as for `calibrate`, with every bound finite.
        samples: rounded up to a power of two. Each takes two calls more than there are free
            parameters. The default is 512 for a black box, and otherwise up to 32,768.
        key: scrambles the Sobol sequences.

    Example:
        >>> indices = jaxcal.sensitivity(simulator, x, bounds)
        >>> {name: round(float(share), 1) for name, share in indices.total.items()}
        {'size': 0.7, 'rate': 0.5}
    """
    source = as_simulator(record_of(simulator))
    if in_trace(source, x, bounds, key):
        raise TypeError(
            "sensitivity checks the values it meets. Call it outside jit, vmap and grad."
        )
    bounds, _, nesting = flatten_parameters(bounds, None)
    bounds = source.complete_bounds(bounds)
    try:
        space = source.in_own_form(read_space(bounds, None, nesting))
    except ValueError as error:
        if "init=" not in str(error):
            raise
        raise ValueError("bounds must give each parameter a finite range, or a value.") from None
    if samples is not None:
        samples = check_count("samples", samples, 2 * SCRAMBLES, 2**24)
    numeric = read_dependence(x, None, None, source.dated).special.with_days(x)
    (layout, inputs), units = read_inputs(numeric), Coordinates(space)
    middle = space.structure(
        units.theta(units.spread(np.full(len(space.free), 0.5))), lambda value: value[()]
    )
    outputs = source.example(layout.decode(inputs), middle)
    field = read_field(x, _zeros_like(outputs, x is not None), None, None, dated=source.dated)
    check_agreement(field, x, None, bounds, None, source.precedent)
    model = source.bind(field, space, numeric)[1]
    found = indices_of(model, space, field.y.size, samples, key_data(key))
    for doubt in outside_runs(emulator_in(model), space):
        warn(doubt)
    return found
