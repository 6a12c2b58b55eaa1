"""Refit theta to many versions of the data: a bootstrap's replicates, or the folds of a check.

Each item is prepared, refitted and finished. Those are three programs, so that other simulators
share the first and the last.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from .._optimize.box import Minimum
from .._runtime.arrays import device_of
from .._runtime.batches import InTurn, Stage, run_batches
from .._runtime.progress import showing
from .._runtime.resources import default_batch_size
from .._search.drivers import Compiled, Driver, Repacking, can_repack
from .._search.objective import Objective, Stacked
from .._search.problem import LeastSquares
from .._search.rivals import Rivals, StartDraw
from .._search.search import Refitter
from .._simulators.error import Family
from .._simulators.interface import Model

# A round of repacked lanes has a fixed cost in Python, which more of them share while all their
# slopes stay below this many numbers.
_SMALLEST_BLOCK, _LARGEST_BLOCK, _MOST_SLOPES = 128, 512, 2**19
_MOST_IN_TURN = 32  # heavy refits in a batch, so that a small job is shared among the cores


class Job(NamedTuple):
    """What one refit has of its own."""

    y: Float[Array, "n q"]
    weights: Float[Array, "n q"]
    starts: StartDraw
    simulator: Any = None  # a draw of its error
    prior: Float[Array, " m"] | None = None  # what its residuals are to be, in the place of zero


class Prepared(Protocol):
    @property
    def job(self) -> Job: ...


class Refit(NamedTuple):
    found: Minimum
    outputs: Float[Array, "n q"]


class Batching(NamedTuple):
    size: int | None = None
    devices: Sequence[Any] | None = None
    progress: bool | None = False


class Refits(eqx.Module):
    """What all refits share."""

    problem: LeastSquares
    refitter: Refitter
    rivals: Rivals
    family: Family | None = None
    leaves_out: bool = eqx.field(static=True, default=False)  # rows, by a weight of zero

    @property
    def parts(self) -> tuple[Model, Objective]:
        model = self.problem.model
        return (
            (model.inner, model.objective) if isinstance(model, Stacked) else (model, Objective())
        )

    @property
    def whitens_each(self) -> bool:
        return self.leaves_out and self.parts[1].whitening is not None

    def run(
        self, prepare: Stage, finish: Stage, items: PyTree, cost: int, batching: Batching
    ) -> PyTree:
        """Stack `finish(item, prepared, refit)`. Besides its search, each holds `cost` values."""
        size, devices, progress = batching
        method = self.refitter.method if self.refitter.roughness is None else None
        is_one_model = self.family is None and not self.whitens_each
        if devices is None and is_one_model and can_repack(method, self, prepare, items):
            return self._in_blocks(prepare, finish, items, progress)
        device = devices[0] if devices else device_of(self)
        driver = Compiled.on(device, self.problem)
        refit = Partial(_refit_one, self, Compiled(steps_per_test=driver.steps_per_test))
        if driver.pack == 1:  # no refit then waits for another
            refit, most = InTurn(refit), _MOST_IN_TURN
        else:
            cost, most = cost + self.problem.lane_cost, None
        lanes = size or default_batch_size(cost, len(items), device, devices, most)
        stages, parallel = [prepare, refit, finish], self.problem.model.thread_safe
        return run_batches(stages, items, lanes, devices, parallel, progress, size is None)

    def _in_blocks(
        self, prepare: Stage, finish: Stage, items: PyTree, progress: bool | None
    ) -> PyTree:
        size = _MOST_SLOPES // self.rivals.first_step.size
        size, parts = int(np.clip(size, _SMALLEST_BLOCK, _LARGEST_BLOCK)), []
        with showing(progress, None, "replicates", len(items)) as bar:
            for first in range(0, len(items), size):
                # The last block repeats an item that it never solves, so that all have one shape.
                places = first + np.arange(size)
                some, is_real = items[np.minimum(places, len(items) - 1)], places < len(items)
                prepared = run_batches([prepare], some, _SMALLEST_BLOCK)
                done = some, prepared, self.solve(Repacking(), prepared.job, is_real)
                done = jax.tree.map(lambda part, is_real=is_real: np.asarray(part)[is_real], done)
                parts.append(run_batches([Partial(_spread, finish)], done, _SMALLEST_BLOCK))
                bar.advance(int(is_real.sum()))
        return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

    def solve(self, driver: Driver, jobs: Job, wanted: Any) -> Refit:
        """`jobs` has a leading axis of lanes."""
        y, weights = (part.reshape(len(part), -1) for part in (jobs.y, jobs.weights))
        objective = self.parts[1]
        problem = self.problem.with_data(objective.stack(y, jobs.prior), objective.weights(weights))
        found = self.refitter.refit(driver, problem, self.rivals, jobs.starts, wanted)
        outputs = objective.unstack(driver.outputs(problem, found.point, wanted))
        return Refit(found, outputs.reshape(jobs.y.shape))


def _refit_one(refits: Refits, driver: Driver, _: Any, prepared: Prepared) -> Refit:
    job, (model, objective) = prepared.job, refits.parts
    if refits.family is not None:
        model = refits.family.model(model, job.simulator)
    if refits.leaves_out and objective.whitening is not None:
        whitening = objective.whitening.within(job.weights.ravel() > 0)
        objective = dataclasses.replace(objective, whitening=whitening)
    problem = refits.problem.replace(model=objective.model(model))
    refits = Refits(problem, refits.refitter, refits.rivals)
    lanes = jax.tree.map(lambda part: part[None], job)
    return jax.tree.map(lambda part: part[0], refits.solve(driver, lanes, True))


def _spread(stage: Stage, arguments: tuple[Any, ...]) -> Any:
    return stage(*arguments)
