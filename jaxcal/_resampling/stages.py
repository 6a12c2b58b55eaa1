"""Run a plan's replicates, as three programs that compile side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array, Float, UInt32

from .._arrays import Values, float_type
from .batches import default_batch_size, run_batches, run_stages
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


def variance_by_source(plan: Plan, key: UInt32[Values, "2"]) -> Float[np.ndarray, "2 d"]:
    """The variance of theta when only the field data, or only the emulator, is resampled."""
    alone = [dataclasses.replace(plan, sources=one) for one in np.eye(2, dtype=float_type())]
    thetas = np.array([run_replicates(part, key, 256).theta for part in alone], float)
    return np.ma.masked_invalid(thetas).var(axis=1).filled(0)
