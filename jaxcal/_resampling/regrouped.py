"""Replicates of an adaptive solver, with their refits stepped from Python as `lanes` describes."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, UInt32

from .._fitting.lanes import Verdict, descend_all, is_hopeless
from .._fitting.solver import Solver
from .._optimize.driver import Minimum
from .._optimize.least_squares import Target, objective
from .._runtime.arrays import Values
from .._runtime.batches import run_batches
from .._runtime.progress import Progress
from .refit import SCREENED
from .replicate import Draw, Plan, Refit, Replicate

# The first so many replicates try every start. A start that wins in none of them is dropped: if
# it won in 2.5% of all, enough to move an interval's end, that would happen one time in 25.
_PILOT, _MOST_STEPS = 128, 500
# A start is dropped sooner if it ends this many variances behind in all the first few.
_SCOUTS, _FAR = 8, 25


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


def run_regrouped(plan: Plan, key: UInt32[Values, "2"], count: int, bar: Progress) -> Replicate:
    solver, refit = Solver(plan.model, plan.space), jax.device_get(plan.refit)
    rest, used = dataclasses.replace(plan, model=None), list(range(refit.live_slots))
    own = int(np.flatnonzero(refit.slots == 1 + SCREENED)[0])  # the slot of the estimate
    pool = solver(refit.pool) if len(used) > 1 else np.tile(refit.fitted, (len(refit.pool), 1))
    parts = []
    for first in range(0, count, _PILOT):
        numbers = np.arange(first, first + _PILOT, dtype=np.int32)
        prepared = run_batches([Partial(_prepare, rest, key, pool)], numbers, _PILOT)
        (draws, targets, starts, handicaps, at_estimate), real = prepared, numbers < count

        def descend(
            starts: np.ndarray, wanted: np.ndarray, goal: np.ndarray, targets: Target = targets
        ) -> Any:
            def judge(ends: Minimum, history: np.ndarray) -> Verdict:
                may_go_on = ~is_hopeless(history, goal) & (len(history) < _MOST_STEPS)
                each = np.ones(_PILOT)
                return Verdict(
                    each * float(refit.variance), each * float(refit.tolerance), may_go_on
                )

            return descend_all(solver, targets, starts, wanted, judge, 4, refit.precision < 1e-3)

        never = np.full(_PILOT, np.inf)
        best = descend(starts[:, own], real, never)
        if refit.first_step.any() and (astray := real & ~(best.value <= at_estimate)).any():
            best = _better(best, descend(np.tile(refit.rivals[0], (_PILOT, 1)), astray, never))
        best = best._replace(value=best.value + handicaps[:, own])
        for slot in [slot for slot in used if slot != own]:
            goal, scouts = best.value + refit.variance, real & (numbers < _SCOUTS)
            other = descend(starts[:, slot], scouts, goal)
            if scouts.any() and np.all((other.value > goal + _FAR * refit.variance)[scouts]):
                used.remove(slot)
                continue
            other = _better(other, descend(starts[:, slot], real & ~scouts, goal))
            other = other._replace(value=other.value + handicaps[:, slot])
            moved = np.abs(other.point - best.point).max(axis=1) > 0.01
            if not first and not np.any(moved & (other.value < best.value)):
                used.remove(slot)
            best = _better(best, other)
        outputs = solver(best.point[real])
        done = jax.tree.map(lambda leaf, real=real: leaf[real], (draws, best))
        parts.append(run_batches([Partial(_finish, rest)], (*done, outputs), _PILOT))
        bar.advance(len(outputs))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
