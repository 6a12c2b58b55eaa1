"""Run a plan's replicates, as three programs that compile side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, UInt32

from .._runtime.arrays import Values
from .._runtime.batches import Stage, chain, default_batch_size, run_batches
from .replicate import Draw, Plan, Refit, Replicate


def _fit_theta(plan: Plan, _: Array, draw: Draw) -> Refit:
    return plan.fit_theta(draw)


def _finish(plan: Plan, _: Array, draw: Draw, refit: Refit) -> Replicate:
    return plan.finish(draw, refit)


def _stages(plan: Plan, key: UInt32[Values, "2"]) -> list[Stage]:
    rest = dataclasses.replace(plan, model=None)  # so that another simulator shares these two
    return [Partial(Plan.draw, rest, key), Partial(_fit_theta, plan), Partial(_finish, rest)]


def one_batch(plan: Plan, key: UInt32[Values, "2"], batch_size: int | None) -> Replicate:
    """The calls that `run_replicates` repeats on one device."""
    numbers = np.arange(batch_size or default_batch_size(plan.cost), dtype=np.int32)
    return chain(_stages(plan, key), None, False)(numbers)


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
    return run_batches(_stages(plan, key), numbers, size, devices, parallel, progress)
