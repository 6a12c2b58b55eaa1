"""The cores and memory that this process may use, and how many items then make a batch."""

import functools
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import loky
import numpy as np

_MOST_ON_A_CORE = 2**29  # bytes: larger batches are no faster there
_GROUPS = Path("/sys/fs/cgroup")


@functools.cache
def cpu_cores() -> int:
    """Within the process's affinity and its container's quota."""
    return loky.cpu_count()


def _memory_limit() -> float:
    """In bytes: what is installed, or less in a container or a cluster's job."""
    if not hasattr(os, "sysconf"):
        return np.inf
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    membership = Path("/proc/self/cgroup")
    for line in ["0::/", *(membership.read_text().splitlines() if membership.exists() else [])]:
        own = Path(line.split(":", 2)[2].lstrip("/"))
        for group in (own, *own.parents):
            # In versions 2 and 1 of Linux's control groups.
            files = (
                _GROUPS / group / "memory.max",
                _GROUPS / "memory" / group / "memory.limit_in_bytes",
            )
            texts = (file.read_text().strip() for file in files if os.access(file, os.R_OK))
            limits += [int(text) for text in texts if text.isdecimal()]
    return min(limits)


def default_batch_size(
    cost: int,
    count: int,
    device: Any,
    devices: Sequence[Any] | None,
    most_on_a_cpu: int | None = None,
) -> int:
    """For each device, a power of two that fits a CPU's cache or fills an accelerator.

    On one CPU it does not depend on `count`, so changing that compiles nothing.
    """
    on_cpu, shares = device.platform == "cpu", len(devices or [None])
    budget, most = (3 * 2**20, most_on_a_cpu or 512) if on_cpu else (2**27, 16384)
    if devices or not on_cpu:
        most = min(most, 2 ** int(np.ceil(np.log2(-(-count // shares)))))
    return shares * min(2 ** int(np.log2(max(budget // cost, 1))), most)


def memory_for_a_batch(device: Any) -> float:
    """In bytes. Several batches are alive at once: one for each core, or two in a pipeline."""
    if limit := (stats := device.memory_stats() or {}).get("bytes_limit"):
        return (limit - stats.get("bytes_in_use", 0)) / 3
    return min(_memory_limit() / 4 / cpu_cores(), _MOST_ON_A_CORE)


def is_out_of_memory(error: BaseException) -> bool:
    words = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc")
    is_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return isinstance(error, MemoryError) or (is_xla and any(w in str(error) for w in words))
