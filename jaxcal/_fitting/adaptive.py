"""Step 2 of the method for an adaptive solver, outside any trace."""

import jax
import numpy as np
from jaxtyping import Float, UInt32

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.driver import Minimum
from .._optimize.least_squares import Target
from .._runtime.arrays import Values, float_type
from .._runtime.compile import compiled
from .._runtime.progress import Progress
from .._simulators.interface import Model, Witness
from .estimate import Estimate, Minima, candidates, conclude, screened_count
from .lanes import Solver, descend_all, is_hopeless, steps_at
from .misfit import Misfit
from .roughness import examine_at, search_again

_MOST_STEPS, _MOST_FINISHING, _MOST_RESTARTS, _MOST_MINIMA = 150, 1000, 4, 200
_candidates, _report = compiled(candidates), compiled(Space.report)


def _starts(solver: Solver, misfit: Misfit, count: int, key: Values) -> Float[np.ndarray, "s free"]:
    """As `pick_starts` picks them, from half as many."""
    tried = screened_count(solver.space, count)
    points = np.asarray(_candidates(solver.space, max(tried // 2, 1), key))
    losses = np.nan_to_num(misfit.loss(solver(points)), nan=np.inf, posinf=np.inf)
    leading = np.isfinite(losses) & (np.cumsum(np.isfinite(losses)) <= max(count // 2, 1))
    return points[np.argsort(np.where(leading, -1, losses), kind="stable")[:count]]


def rehearse(model: Model, space: Space, field: Field) -> None:
    Solver(model, space).rehearse()
    size, dtype = (len(space.free), field.y.size), float_type()
    examine_at(model, space, field, *(np.zeros(s, dtype) for s in (size[0], size[1], size)))


def estimate_in_lanes(
    model: Model, space: Space, field: Field, count: int, key: UInt32[Values, "2"], bar: Progress
) -> tuple[Estimate, Witness]:
    solver, misfit, dtype, size = Solver(model, space), Misfit(field), float_type(), field.y.size
    starts = _starts(solver, misfit, count, key)
    one = misfit.y, misfit.root_weights, np.sqrt(np.mean((misfit.root_weights * misfit.y) ** 2))
    targets = Target(*(np.broadcast_to(a, (len(starts), *np.shape(a))).astype(dtype) for a in one))

    def variance(value: np.ndarray) -> np.ndarray:
        return np.nan_to_num(2 * value / size, posinf=0) + misfit.floor**2

    def racing(ends: Minimum, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        best = ends.value.min()
        bar.advance(0, 2 * best / size * misfit.scale**2)
        # Closer than this to the best, a minimum may win in a replicate.
        goal = best + 30 * variance(best)
        gaps = np.subtract(ends.value, goal, np.zeros(len(starts)), where=ends.value < np.inf)
        tolerances = 1e-4 * variance(best) + 1e-4 * gaps.clip(0)
        return tolerances, ~is_hopeless(history, goal) & (len(history) < _MOST_STEPS)

    def finishing(ends: Minimum, history: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A few steps reach all the digits there are. In a long flat valley there are no more.
        share = 1e-12 if len(history) < 6 else 1e-4
        return share * variance(ends.value), np.array(len(history) < _MOST_FINISHING)

    found = descend_all(solver, targets, starts, np.ones(len(starts), bool), racing, 0.5)
    order, first = np.argsort(found.value, kind="stable"), np.arange(len(starts)) == 0
    # Among minima that tie, the first start's wins, which is the user's if they gave one.
    tied = found.value[order] <= found.value.min() + 1e-3 * variance(found.value.min())
    order[tied] = np.sort(order[tied])
    ends = Minimum(*(part[order] for part in found))
    point = ends.point[0]
    for attempt in range(_MOST_RESTARTS):
        last = descend_all(
            solver, targets, np.tile(point, (len(starts), 1)), first, finishing, 0.5, True
        )
        for whole, part in zip(ends, last, strict=True):
            whole[0] = part[0]
        steps = np.asarray(steps_at(space, ends.point))[:1]
        (fitted,), (slopes,) = solver.linearise(ends.point[:1], steps, central=True)
        roughness, point = jax.device_get(
            examine_at(model, space, field, ends.point[0], fitted, slopes)
        )
        if not roughness.beaten or roughness.is_rough or attempt == _MOST_RESTARTS - 1:
            break
    ends = Minimum(*(part[:_MOST_MINIMA] for part in ends))
    if roughness.is_rough:
        leaders = starts[order][:_MOST_MINIMA]
        found = search_again(model, space, field, leaders, ends, roughness, point, np.array(True))
        return conclude(model, space, field, *found, True)
    theta = np.asarray(_report(space, ends.point[0]))
    with np.errstate(all="ignore"):
        gaps = np.mean((misfit(solver(ends.point)) - misfit(fitted)) ** 2, axis=1)
    result = Estimate(
        theta=theta,
        converged=np.array(ends.converged[0] & ~roughness.beaten),
        loss=misfit.loss(fitted)[0].astype(dtype),
        residual=np.where(field.mask, field.y - fitted.reshape(field.y.shape), 0),
        jacobian=np.nan_to_num(slopes, posinf=0, neginf=0).reshape(-1, *field.y.shape).T,
        scale=np.array(misfit.scale, dtype),
        minima=Minima(ends.point, 2 * ends.value / size, gaps.astype(dtype)),
        roughness=roughness,
    )
    return jax.device_put((result, Witness(theta[None], fitted.reshape(1, *field.shape))))
