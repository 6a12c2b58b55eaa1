"""What is known of each parameter."""

from typing import Any

import numpy as np

from .._api.bootstrap import Bootstrap
from .._api.calibration import Calibration
from .._api.front import record_of
from .._api.sensitivity import Sensitivity
from .._bootstrap.resampled import theta_limits
from .._fitting.profile import loss_profile
from .._simulators.reference import check_unchanged
from ._arguments import unpack
from ._canvas import (
    BLUE,
    GREY,
    MOST_POINTS,
    ORANGE,
    Panels,
    make_panels,
    one_or_all,
    plain_text,
)
from ._fonts import with_fonts


@with_fonts
def pairs(result: Bootstrap, *, level: float = 0.95, ax: Panels | None = None) -> Any:
    """The replicates of each free parameter and each pair, with the estimate and the interval.

    Example:
        >>> jaxcal.plot.pairs(boot).shape
        (2, 2)
    """
    point, boot = unpack(result)
    if boot is None:
        raise TypeError("result must be a Bootstrap. Call jaxcal.bootstrap(fit) first.")
    space, count = point.space, len(point.space.free)
    theta, estimate = np.asarray(record_of(boot).replicates.theta), np.asarray(point.estimate.theta)
    theta, limits = theta[np.isfinite(theta[:, 0])], theta_limits(record_of(boot), level)
    panels = np.array(make_panels(ax, count**2, count, size=0.6)).reshape(count, count)
    for (row, column), panel in np.ndenumerate(panels):
        across, up = space.free[column], space.free[row]
        if column > row:
            panel.set_axis_off()
            continue
        if column == row:
            spread = max(np.ptp(theta[:, up]), 1e-5 * abs(estimate[up])) or 1
            panel.hist(
                theta[:, up], 40, range=theta[:, up].min() + np.array([0, spread]), color=BLUE
            )
            panel.axvline(estimate[up], color=ORANGE, linewidth=2, label="estimate")
            for end, label in zip(limits[:, up], (f"{100 * level:g}% interval", None), strict=True):
                panel.axvline(end, color=GREY, linestyle="--", linewidth=1, label=label)
            panel.set_ylabel("replicates")
        else:
            some = theta[:MOST_POINTS]
            panel.plot(some[:, across], some[:, up], ".", markersize=2, alpha=0.3, color=BLUE)
            panel.plot(estimate[across], estimate[up], "+", markersize=12, mew=2, color=ORANGE)
            panel.set_ylabel(plain_text(space.labels[up]))
        panel.set_xlabel(plain_text(space.labels[across]))
        panel.locator_params(nbins=4 if count > 1 else 8)
    panels[0, -1].legend(*panels[0, 0].get_legend_handles_labels(), fontsize="small")
    return panels[0, 0] if count == 1 else panels


@with_fonts
def profiles(result: Calibration | Bootstrap, *, ax: Panels | None = None) -> Any:
    """The loss across each free parameter's bounds, with the other parameters refitted.

    With a `budget` it is the loss of each call that was made, whose lower edge is that curve.

    Example:
        >>> [panel.get_xlabel() for panel in jaxcal.plot.profiles(fit)]
        ['size', 'rate']
    """
    point = unpack(result)[0]
    if (call_log := point.call_log) is None:
        check_unchanged(point.model, point.reference)
    space, problem, rows = point.space, point.problem(), point.stacked()
    least = float(np.mean(rows.field.weights * np.square(rows.estimate.residual)))
    panels = make_panels(ax, len(space.free))
    for index, (panel, j) in enumerate(zip(panels, space.free, strict=True)):
        if call_log is None:
            grid, losses = loss_profile(point, index)
            panel.plot(grid, losses, color=BLUE)
        else:
            losses = problem.loss(problem.value(point.objective.rows_of(call_log.calls)))
            panel.plot(call_log.calls.theta[:, j], losses, ".", color=BLUE, label="calls")
        panel.plot(point.estimate.theta[j], least, "o", color=ORANGE, label="estimate")
        panel.set(xlabel=plain_text(space.labels[j]), ylabel="loss")
        if space.scales[j] == "log":
            panel.set_xscale("log")
        if np.max(losses[np.isfinite(losses)], initial=0) > 30 * least > 0:
            panel.set_yscale("log")
    panels[0].legend(fontsize="small")
    return one_or_all(panels)


@with_fonts
def sensitivity(result: Sensitivity, *, ax: Panels | None = None) -> Any:
    """Each free parameter's first-order and total index, with two Monte Carlo standard errors.

    Example:
        >>> axes = jaxcal.plot.sensitivity(jaxcal.sensitivity(simulator, x, bounds))
    """
    if not isinstance(result, Sensitivity):
        raise TypeError(f"result must come from jaxcal.sensitivity, not {type(result).__name__}.")
    indices, (panel,) = record_of(result), make_panels(ax, 1)
    order = indices.space.free[np.argsort(indices.total[0, indices.space.free])]
    for shift, (values, errors), colour, label in (
        (0.2, indices.total[:, order], BLUE, "total"),
        (-0.2, indices.first[:, order], ORANGE, "by itself"),
    ):
        places = np.arange(len(order)) + shift
        panel.barh(places, values, 0.4, xerr=2 * errors, color=colour, ecolor=GREY, label=label)
    panel.set_yticks(range(len(order)), [plain_text(indices.space.labels[j]) for j in order])
    panel.set(xlabel="share of the outputs' variance", xlim=(0, None))
    panel.legend(fontsize="small", loc="lower right")
    return panel
