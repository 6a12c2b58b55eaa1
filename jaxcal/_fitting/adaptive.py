"""Step 2 of the method for an adaptive solver, outside any trace."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float, UInt32

from .._data.field import Field
from .._data.parameters import Space
from .._optimize.least_squares import Target, start_order
from .._runtime.arrays import Values, float_type
from .._runtime.compile import compile_ahead, compiled
from .._runtime.progress import Progress
from .._simulators.interface import Model, Witness
from .estimate import MOST_MINIMA, Estimate, Minima, candidates, conclude, screened_count
from .lanes import Verdict, descend_all, is_hopeless
from .misfit import Misfit
from .roughness import examine_at, search_again
from .solver import Solver, steps_at

_MOST_STEPS, _MOST_FINISHING, _MOST_RESTARTS = 150, 1000, 3
_candidates, _report = compiled(candidates), compiled(Space.report)


def _starts(solver: Solver, misfit: Misfit, count: int, key: Values) -> Float[np.ndarray, "s free"]:
    """As `pick_starts` picks them, from half as many."""
    tried = screened_count(solver.space, count)
    points = np.asarray(_candidates(solver.space, max(tried // 2, 1), key))
    losses = np.nan_to_num(misfit.loss(solver(points)), nan=np.inf, posinf=np.inf)
    return points[start_order(losses, count)]


def _rehearse(model: Model, space: Space, field: Field) -> None:
    Solver(model, space).rehearse()
    size, dtype = (len(space.free), field.y.size), float_type()
    examine_at(model, space, field, *(np.zeros(s, dtype) for s in (size[0], size[1], size)))


class _Search:
    def __init__(self, model: Model, space: Space, field: Field, count: int, key: Values) -> None:
        self.problem, self.solver, self.misfit = (
            (model, space, field),
            Solver(model, space),
            Misfit(field),
        )
        self.starts, misfit = _starts(self.solver, self.misfit, count, key), self.misfit
        one = misfit.y, misfit.root_weights, np.sqrt(np.mean((misfit.root_weights * misfit.y) ** 2))
        each: Any = (
            np.tile(a, (len(self.starts),) + (1,) * a.ndim).astype(float_type()) for a in one
        )
        self.targets = Target(*each)

    def variance(self, value: Values) -> np.ndarray:
        return np.nan_to_num(2 * value / len(self.misfit.y), posinf=0) + self.misfit.floor**2

    def race(self, bar: Progress) -> Any:
        """The `Minimum` of every start, best first. Hopeless ones are retired on the way."""

        def judge(ends: Any, history: np.ndarray) -> Verdict:
            best = ends.value.min()
            bar.advance(0, 2 * best / len(self.misfit.y) * self.misfit.scale**2)
            goal = best + 30 * self.variance(best)  # a minimum closer than this may win a replicate
            gaps = np.subtract(
                ends.value, goal, np.zeros(len(ends.value)), where=ends.value < np.inf
            )
            may_go_on = ~is_hopeless(history, goal) & (len(history) < _MOST_STEPS)
            tolerances = 1e-4 * (self.variance(best) + gaps.clip(0))
            return Verdict(self.variance(ends.value), tolerances, may_go_on)

        every = np.ones(len(self.starts), bool)
        found = descend_all(self.solver, self.targets, self.starts, every, judge, 0.5)
        # Among minima that tie, the first start's wins, which is the user's if they gave one.
        tied = found.value.min() + 1e-3 * self.variance(found.value.min())
        order = np.argsort(np.maximum(found.value, tied), kind="stable")
        return jax.tree.map(lambda part: part[order], found)

    def finish(self, point: Values, restarts: int = _MOST_RESTARTS) -> tuple[Any, ...]:
        """The minimum near a point, its outputs and slopes, and what its survey found."""

        def judge(ends: Any, history: np.ndarray) -> Verdict:
            # A few steps reach all the digits there are. In a long flat valley there are no more.
            share, variances = 1e-12 if len(history) < 6 else 1e-4, self.variance(ends.value)
            return Verdict(variances, share * variances, np.array(len(history) < _MOST_FINISHING))

        # The other lanes idle, so that the same programs serve.
        points, first = np.tile(point, (len(self.starts), 1)), np.arange(len(self.starts)) == 0
        found = descend_all(self.solver, self.targets, points, first, judge, 0.5, central=True)
        at, steps = found.point[:1], np.asarray(steps_at(self.solver.space, found.point))[:1]
        (fitted,), target = self.solver(at), jax.tree.map(lambda part: part[:1], self.targets)
        (slopes,), _ = self.solver.slopes(at, fitted[None], target, steps, np.ones_like(at), True)
        roughness, probe = jax.device_get(examine_at(*self.problem, found.point[0], fitted, slopes))
        if roughness.beaten and not roughness.is_rough and restarts:
            return self.finish(probe, restarts - 1)
        return jax.tree.map(lambda part: part[0], found), fitted, slopes, roughness, probe


def estimate_in_lanes(
    model: Model, space: Space, field: Field, count: int, key: UInt32[Values, "2"], bar: Progress
) -> tuple[Estimate, Witness]:
    compile_ahead(lambda: _rehearse(model, space, field), (model, space, field, key))
    search = _Search(model, space, field, count, key)
    ends, misfit = search.race(bar), search.misfit
    best, fitted, slopes, roughness, probe = search.finish(ends.point[0])
    ends = jax.tree.map(
        lambda one, all: np.concatenate([one[None], all[1:MOST_MINIMA]]), best, ends
    )
    if roughness.is_rough:
        starts = search.starts[:MOST_MINIMA]
        found = search_again(model, space, field, starts, ends, roughness, probe, np.array(True))
        return conclude(model, space, field, *found, True)
    theta = np.asarray(_report(space, best.point))
    with np.errstate(all="ignore"):
        gaps = np.mean((misfit(search.solver(ends.point)) - misfit(fitted)) ** 2, axis=1)
    minima = Minima(ends.point, 2 * ends.value / field.y.size, gaps)
    result = misfit.estimate(theta, best.converged & ~roughness.beaten, fitted, slopes, minima)
    result = result._replace(roughness=roughness)
    return jax.device_put((result, Witness(theta[None], fitted.reshape(1, *field.shape))))
