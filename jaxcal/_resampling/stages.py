"""Run a plan's replicates, as three programs that compile side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, UInt32

from .._runtime.arrays import Values
from .._runtime.batches import default_batch_size, run_batches, run_stages
from .replicate import Draw, Plan, Refit, Replicate


def _draw(shared: tuple[Plan, Array], number: Array) -> Draw:
    return shared[0].draw(shared[1], number)


def _fit_theta(shared: tuple[Plan, Array], _: Array, draw: Draw) -> Refit:
    return shared[0].fit_theta(draw)


def _finish(shared: tuple[Plan, Array], _: Array, draw: Draw, refit: Refit) -> Replicate:
    return shared[0].finish(draw, refit)


_STAGES = (_draw, _fit_theta, _finish)


def one_batch(plan: Plan, key: UInt32[Values, "2"], batch_size: int | None) -> Replicate:
    """The calls that `run_replicates` repeats on one device."""
    numbers = np.arange(batch_size or default_batch_size(plan.cost), dtype=np.int32)
    return run_stages(_STAGES, (plan, key), numbers)


def run_replicates(
    plan: Plan,
    key: UInt32[Values, "2"],
    count: int,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = False,
) -> Replicate:
    size = batch_size or default_batch_size(plan.cost, devices)
    numbers, parallel = np.arange(count, dtype=np.int32), plan.model.thread_safe
    return run_batches(_STAGES, (plan, key), numbers, size, devices, parallel, progress)
