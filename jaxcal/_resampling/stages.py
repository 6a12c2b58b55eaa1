"""Run a plan's replicates, as three programs that compile side by side."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, UInt32

from .._runtime.arrays import Values, device_of, in_trace
from .._runtime.batches import Chain, Stage, run_batches
from .._runtime.progress import showing
from .._runtime.sizing import default_batch_size
from .regrouped import run_regrouped
from .replicate import Draw, Plan, Refit, Replicate


def _fit_theta(plan: Plan, _: Array, draw: Draw) -> Refit:
    return plan.fit_theta(draw)


def _finish(plan: Plan, _: Array, draw: Draw, refit: Refit) -> Replicate:
    return plan.finish(draw, refit)


def _stages(plan: Plan, key: UInt32[Values, "2"]) -> list[Stage]:
    rest = dataclasses.replace(plan, model=None)  # so that another simulator shares these two
    return [Partial(Plan.draw, rest, key), Partial(_fit_theta, plan), Partial(_finish, rest)]


def _is_regrouped(plan: Plan, devices: Sequence[Any] | None) -> bool:
    is_plain = plan.refit.roughness is None and devices is None
    return (
        plan.model.is_adaptive
        and is_plain
        and not in_trace(plan)
        and _device(plan, None).platform == "cpu"
    )


def _device(plan: Plan, devices: Sequence[Any] | None) -> Any:
    return devices[0] if devices else device_of(plan)


def one_batch(plan: Plan, key: UInt32[Values, "2"], count: int, batch_size: int | None) -> None:
    """The calls that `run_replicates` repeats on one device."""
    if not _is_regrouped(plan, None):
        size = batch_size or default_batch_size(plan.cost, count, _device(plan, None), None)
        Chain(_stages(plan, key), None, False)(np.arange(size, dtype=np.int32))


def run_replicates(
    plan: Plan,
    key: UInt32[Values, "2"],
    count: int,
    batch_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = False,
) -> Replicate:
    if _is_regrouped(plan, devices) and not in_trace(key):
        with showing(progress, None, "replicates", count) as bar:
            return run_regrouped(plan, key, count, bar)
    size = batch_size or default_batch_size(plan.cost, count, _device(plan, devices), devices)
    numbers, parallel = np.arange(count, dtype=np.int32), plan.model.thread_safe
    return run_batches(
        _stages(plan, key), numbers, size, devices, parallel, progress, batch_size is None
    )
