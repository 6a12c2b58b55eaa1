"""Plan the runs of an expensive simulator."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._checks import check_count, quoted
from .._data.agreement import units_of_ranges
from .._data.bounds import read_ranges, split_arrays
from .._data.nesting import flatten_parameters
from .._data.parameters import entry_names, structure
from .._fitting.next_runs import choose_runs
from .._runtime.arrays import in_trace, key_data
from .bootstrap import Bootstrap
from .calibration import Calibration
from .front import record_of


def design(
    inputs: Mapping[str, Any] | Sequence[Any] | None,
    bounds: PyTree,
    runs: int,
    *,
    key: int | PRNGKeyArray = 0,
) -> tuple[PyTree[np.ndarray], PyTree[np.ndarray]]:
    """A space-filling Latin hypercube over the inputs and the parameters together.

    Args:
        inputs: the range of each input, written like `bounds`, or None if there are no inputs.
            A list of strings gives the levels of a factor.
        bounds: as for `calibrate`. `log_bounds` spreads the runs on the log scale.
        runs: how many. Ten for each input and parameter is a common start.

    Returns:
        `(x, theta)` for `emulate`, as dicts of columns where there are names, or else matrices.

    Example:
        >>> inputs, theta = jaxcal.design({"time": (0, 1)}, bounds, 60)
        >>> inputs["time"].shape, list(theta)
        ((60,), ['size', 'rate'])
    """
    from scipy.stats import qmc  # slow to import, and needed only here

    runs = check_count("runs", runs, 2, 1_000_000)
    bounds, _, nesting = flatten_parameters(bounds, None)
    units_of_ranges(inputs, argument="inputs")
    units_of_ranges(bounds)
    factors = {}
    if isinstance(inputs, Mapping):
        factors = {
            name: np.array(list(entry)) for name, entry in inputs.items() if _is_levels(entry)
        }
        inputs = {n: (0, len(factors[n])) if n in factors else e for n, e in inputs.items()}
    arrays = ()
    if isinstance(bounds, Mapping):
        bounds, _, arrays = split_arrays(bounds, {})
    groups = [
        [] if inputs is None else read_ranges(inputs, "inputs"),
        read_ranges(bounds, "bounds"),
    ]
    ranges = groups[0] + groups[1]
    if unbounded := [key for key, _, _, scale in ranges if scale == "open"]:
        raise ValueError(f"A design needs finite ranges. Give them for {quoted(unbounded)}.")
    sampler = qmc.LatinHypercube(
        len(ranges),
        optimization="random-cd" if runs <= 2000 else None,
        rng=np.random.default_rng(np.asarray(key_data(key))),
    )
    points = sampler.random(runs)
    for column, (_, lower, upper, scale) in zip(points.T, ranges, strict=True):
        spaced = (
            lower * (upper / lower) ** column
            if scale == "log"
            else lower + (upper - lower) * column
        )
        column[:] = spaced
    x, theta = (
        structure(
            part, tuple(row[0] for row in group) if isinstance(given, Mapping) else None, arrays
        )
        for part, group, given in zip(
            np.hsplit(points, [len(groups[0])]), groups, (inputs, bounds), strict=True
        )
    )
    for name, levels in factors.items():
        x[name] = levels[x[name].astype(int)]
    scales = {name: scale for name, _, _, scale in groups[1]}
    for name, shape in arrays:
        if (scale := scales[entry_names(name, shape)[0]]) == "ordered":
            theta[name] = np.sort(theta[name], axis=1)
        elif scale == "simplex":  # shares of independent exponentials are uniform on it
            theta[name] = np.log1p(-theta[name]) / np.log1p(-theta[name]).sum(axis=1, keepdims=True)
    return None if inputs is None else x, theta if nesting is None else nesting.nest(theta)


def _is_levels(entry: Any) -> bool:
    return (
        isinstance(entry, list | tuple) and bool(entry) and all(isinstance(e, str) for e in entry)
    )


def next_runs(
    fit: Calibration | Bootstrap, count: int, *, key: int | PRNGKeyArray = 0
) -> tuple[PyTree[np.ndarray], PyTree[np.ndarray]]:
    """The runs that would most reduce an emulator's part in theta's uncertainty.

    Up to half of them explore values of theta where the emulator cannot rule out a better fit.
    Make them, add them to the earlier runs, then emulate and calibrate again. Read the summary
    first: it says when the emulator is so coarse that spread runs are safer.

    Args:
        fit: a calibration of an emulator, or its bootstrap.
        count: how many. A few batches do better than one of their total size.

    Returns:
        `(x, theta)` in the forms that the emulator's runs had. For curves, x is each run's own
        inputs, or None.

    Example:
        >>> inputs, theta = jaxcal.design([(0, 1)], bounds, 60)
        >>> emulator = jaxcal.emulate(inputs[:, 0], theta, simulator(inputs[:, 0], theta))
        >>> inputs, theta = jaxcal.next_runs(jaxcal.calibrate(emulator, x, y), 10)
        >>> theta["rate"].shape
        (10,)
    """
    fit = fit.fit if isinstance(fit, Bootstrap) else fit
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must be the result of jaxcal.calibrate, not {type(fit).__name__}.")
    record, count = record_of(fit), check_count("count", count, 1, 1000)
    if record.emulator is None:
        raise ValueError(
            "fit is of a simulator, which has no runs to add to. Calibrate an emulator, or give "
            "calibrate a budget=."
        )
    if in_trace(record, key) or record.estimate.theta.ndim > 1:
        raise TypeError("next_runs needs one finished fit. Call it outside jit, vmap and grad.")
    if not record.emulator.source.has_posterior:
        raise ValueError(
            "fit's emulator is your own regression, which has no posterior to choose runs by. "
            "Spread them with jaxcal.design, or choose them by a fit of the default emulator."
        )
    runs = record.emulator.source.runs
    x, theta = np.hsplit(choose_runs(record, count, key_data(key)), [runs.x.shape[1]])
    if runs.names is None:
        return runs.layout.decode(x), runs.theta_layout.decode(theta)
    arrays = runs.arrays or record.space.arrays
    return runs.layout.decode(x), structure(
        theta, runs.names, arrays, record.space.nesting or runs.nesting
    )
