"""Replicates of an adaptive solver, with their refits stepped from Python as `lanes` describes."""

import dataclasses
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, UInt32

from .._fitting.lanes import Verdict, descend_all, is_hopeless
from .._fitting.solver import Solver
from .._optimize.driver import Minimum
from .._optimize.least_squares import Target, objective
from .._runtime.arrays import Values
from .._runtime.batches import run_batches
from .._runtime.progress import Progress
from .refit import SCREENED, Refitter
from .replicate import Draw, Plan, Refit, Replicate

# The first so many replicates try every start. A start that wins in none of them is dropped: if
# it won in 2.5% of all, enough to move an interval's end, that would happen one time in 25.
_PILOT, _MOST_STEPS = 128, 500
# A start is dropped sooner if it ends this many variances behind in all the first few.
_SCOUTS, _FAR = 8, 25
_LARGEST_BLOCK, _ROOM = 512, 2**19  # replicates, and numbers in all of their slopes


def _prepare(plan: Plan, key: Array, pool: Float[Array, "c nq"], number: Array) -> tuple:
    draw = plan.draw(key, number)
    target = plan.field.target(draw.data.target, draw.data.weights)
    screened = plan.refit.pool[jax.lax.top_k(-objective(pool, target), SCREENED)[1]]
    at_estimate = objective(plan.refit.fitted, target)
    return draw, target, *plan.refit.starts(screened, target, draw.starts), at_estimate


def _finish(plan: Plan, parts: tuple[Draw, Minimum, Array]) -> Replicate:
    draw, found, outputs = parts
    return plan.finish(draw, Refit(found, draw.data.residual(outputs)))


def _better(best: Any, other: Any) -> Any:
    return jax.tree.map(lambda a, b: np.where(other.value < best.value, a.T, b.T).T, other, best)


class _Block:
    """The refits of some replicates. `best` is each one's best end so far."""

    def __init__(
        self,
        solver: Solver,
        refit: Refitter,
        numbers: Int[np.ndarray, " k"],
        count: int,
        searches: tuple[Target, np.ndarray, np.ndarray],
    ) -> None:
        self.solver, self.refit, self.numbers, self.real = solver, refit, numbers, numbers < count
        self.targets, self.starts, self.handicaps = searches

    def _descend(self, starts: np.ndarray, wanted: np.ndarray, goal: np.ndarray | float) -> Any:
        refit, each = self.refit, np.ones(len(starts))

        def judge(ends: Minimum, history: np.ndarray) -> Verdict:
            may_go_on = ~is_hopeless(history, goal) & (len(history) < _MOST_STEPS)
            return Verdict(each * float(refit.variance), each * float(refit.tolerance), may_go_on)

        central = refit.precision < 1e-3
        return descend_all(self.solver, self.targets, starts, wanted & self.real, judge, 4, central)

    def begin(self, slot: int, at_estimate: Float[np.ndarray, " k"]) -> None:
        """From a first step off the estimate, or from the estimate where that leads astray."""
        best = self._descend(self.starts[:, slot], self.real, np.inf)
        astray = self.real & ~(best.value <= at_estimate)
        if self.refit.first_step.any() and astray.any():
            estimates = np.tile(self.refit.rivals[0], (len(astray), 1))
            best = _better(best, self._descend(estimates, astray, np.inf))
        self.best = best._replace(value=best.value + self.handicaps[:, slot])

    def challenge(self, slot: int) -> bool:
        """Try another start, and say whether it is worth keeping."""
        best, starts, handicap = self.best, self.starts[:, slot], self.handicaps[:, slot]
        scouts, pilot = self.numbers < _SCOUTS, self.numbers < _PILOT
        goal = best.value + self.refit.variance
        other = self._descend(starts, scouts, goal)
        is_far = other.value > goal + _FAR * self.refit.variance
        if scouts.any() and is_far[scouts & self.real].all():
            return False
        other = _better(other, self._descend(starts, pilot & ~scouts, goal))
        moved = np.abs(other.point - best.point).max(axis=1) > 0.01
        wins = moved & (other.value + handicap < best.value)
        if matters := bool(wins.any() or not pilot.any()):  # a later block follows the pilot
            other = _better(other, self._descend(starts, ~pilot, goal))
        self.best = _better(best, other._replace(value=other.value + handicap))
        return matters


def run_regrouped(plan: Plan, key: UInt32[Values, "2"], count: int, bar: Progress) -> Replicate:
    solver, refit = Solver(plan.model, plan.space), jax.device_get(plan.refit)
    rest = dataclasses.replace(plan, model=None)
    own = int(np.flatnonzero(refit.slots == 1 + SCREENED)[0])  # the slot of the estimate
    others = [slot for slot in range(refit.live_slots) if slot != own]
    pool = solver(refit.pool) if others else np.tile(refit.fitted, (len(refit.pool), 1))
    # A round has a fixed cost in Python, which more replicates share while their slopes are small.
    size = int(np.clip(_ROOM // refit.first_step.size, _PILOT, _LARGEST_BLOCK))
    parts = []
    for first in range(0, count, size):
        numbers = np.arange(first, first + size, dtype=np.int32)
        prepared = run_batches([Partial(_prepare, rest, key, pool)], numbers, _PILOT)
        draws, targets, starts, handicaps, at_estimate = prepared
        block = _Block(solver, refit, numbers, count, (targets, starts, handicaps))
        block.begin(own, at_estimate)
        others = [slot for slot in others if block.challenge(slot)]
        draws, best = jax.tree.map(itemgetter(block.real), (draws, block.best))
        parts.append(
            run_batches([Partial(_finish, rest)], (draws, best, solver(best.point)), _PILOT)
        )
        bar.advance(len(best.point))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
