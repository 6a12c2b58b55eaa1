"""`next_measurements`."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from .._checks import check_count, quoted, rows_text, warn
from .._data.parameters import Space
from .._fitting.fit import Fit
from .._fitting.next_measurements import candidate_slopes, choose_measurements
from .._fitting.predict import Query, read_query
from .._runtime.arrays import Values, in_trace
from .._runtime.compile import compiled
from .._simulators.interface import Simulator
from .arguments import Columns
from .bootstrap import Bootstrap
from .calibration import Calibration
from .front import record_of, simulator_of


@compiled
def _around(space: Space, theta: Values) -> tuple[Values, Any, Values, Values]:
    """The estimate as a point, a stencil there, theta on that stencil, and theta's own slopes."""
    point = space.point(theta)
    stencil = space.stencil(point)
    return (
        point,
        stencil,
        jax.vmap(space.theta)(stencil.points(point)),
        jax.jacfwd(space.theta)(point),
    )


def _target_slopes(fit: Fit, target: Any) -> Float[np.ndarray, "t free"]:
    space = fit.space
    point, stencil, thetas, stretch = _around(space, fit.estimate.theta)
    if isinstance(target, str):
        # An array or a part of a pytree stands for all its entries.
        pattern = re.compile(re.escape(target) + r"($|[.\[])")
        entries = [j for j, label in enumerate(space.labels) if pattern.match(label)]
        if not entries:
            raise ValueError(
                f"target={target!r} is not a parameter. Name one of {quoted(space.labels)}, or "
                "give a function of theta."
            )
        return np.asarray(stretch, float)[entries]
    if not callable(target):
        raise TypeError(
            f"target must be a parameter's name or a function of theta, not {target!r}."
        )
    # By differences, which serve NumPy code and solvers as well as they do JAX.
    values = np.array([_numbers(target(space.structure(theta))) for theta in thetas])
    slopes = np.asarray(stencil.slopes(point, values), float).T
    if not np.isfinite(slopes).all():
        raise ValueError("target is NaN or infinite at the estimate. Check it at fit.theta.")
    return slopes


def _numbers(result: Any) -> Any:
    parts = [np.ravel(leaf) for leaf in jax.tree.leaves(result)]
    if not parts or any(part.dtype.kind not in "biufc" for part in parts):
        raise TypeError(f"target must return numbers, not {result!r}.")
    values: Any = np.concatenate(parts)
    return np.append(values.real, values.imag) if np.iscomplexobj(values) else values.astype(float)


def _read_candidates(fit: Fit, simulator: Simulator, candidates: Any) -> Query:
    if not fit.field.has_inputs:
        raise ValueError("fit has no inputs x, so there are no settings to choose among.")
    return read_query(fit, simulator, candidates, "simulator")


def next_measurements(
    fit: Calibration | Bootstrap,
    candidates: Columns,
    count: int,
    *,
    target: str | Callable[[Any], Any] | None = None,
) -> Int[np.ndarray, " count"]:
    """The candidate settings at which new field data would most reduce the variance of a target.

    Each is taken to measure every output that the simulator gives there, as noisily as the field
    data nearby. With `time` or `groups`, each is of a new series or group. Where the simulator is
    wrong, new settings also move the best-fitting theta itself.

    Args:
        fit: a calibration, or its bootstrap.
        candidates: inputs like the field's x. Each row is chosen at most once, so list a setting
            several times to allow repeats.
        count: how many to choose.
        target: a parameter's name, or a function of theta, such as a forecast. If it has several
            entries, each one's variance counts as a share of what it is now. The default is all
            of theta, by the determinant of its covariance.

    Returns:
        Row numbers of `candidates`, counting from 0.

    Example:
        >>> jaxcal.next_measurements(fit, [0.5, 0.0, 3.0], 1, target="size").tolist()
        [1]
    """
    fit = fit.fit if isinstance(fit, Bootstrap) else fit
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must be the result of jaxcal.calibrate, not {type(fit).__name__}.")
    record, count = record_of(fit), check_count("count", count, 1, 1000)
    if in_trace(record, candidates) or record.estimate.theta.ndim > 1:
        raise TypeError(
            "next_measurements needs one finished fit. Call it outside jit, vmap and grad."
        )
    wanted = None if target is None else _target_slopes(record, target)
    if wanted is not None and not wanted.any():
        raise ValueError(
            "target does not change with the free parameters near the estimate, so no measurement "
            "would narrow it. Give a free parameter, or a smooth function of them."
        )
    query = _read_candidates(record, simulator_of(fit), candidates)
    if count > len(query.x):
        raise ValueError(
            f"count is {count}, but candidates has {len(query.x)} rows, and each is chosen at most "
            "once. To allow repeats, list each setting several times."
        )
    slopes, works = candidate_slopes(record, query)
    if not works.all():
        fault = f"The simulator is NaN or infinite in {rows_text(~works)} of candidates"
        if works.sum() < count:
            raise ValueError(f"{fault}, which leaves fewer than count={count}. Give others.")
        warn(f"{fault}, so none of those is chosen. Check it at those inputs.")
    if not slopes.any():
        raise ValueError(
            "The simulator does not change with theta at any of candidates, so measuring there "
            "would tell nothing. Give other settings."
        )
    rows, is_determined = choose_measurements(record, slopes[works], wanted, count)
    if not is_determined:
        warn(
            f"Neither the field data nor any of candidates can determine "
            f"{'all of theta' if target is None else 'target'}, so these rows narrow only the part "
            "that they can. Fix a parameter, or add other kinds of settings."
        )
    return np.flatnonzero(works)[rows]
