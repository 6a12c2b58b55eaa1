"""Work on every core."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from ._arrays import float_type


def cpu_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def with_precision(task: Callable[[], object]) -> Callable[[], None]:
    """Carry this thread's precision to another, as a context manager sets it for one alone."""
    x64 = float_type() == np.float64

    def run() -> None:
        with jax.enable_x64(bool(x64)):
            task()

    return run


def share_out(work: Callable[[int], None], tasks: list[int], threads: int) -> None:
    """Do the tasks on this thread and helpers. An error, or Ctrl-C, stops all within one task."""
    pending, lock, stop = iter(tasks), threading.Lock(), threading.Event()

    def drain() -> None:
        try:
            while not stop.is_set():
                with lock:
                    task = next(pending, None)
                if task is None:
                    return
                work(task)
        finally:
            stop.set()

    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        try:
            helpers = [pool.submit(with_precision(drain)) for _ in range(threads - 1)]
            drain()
        finally:
            stop.set()
        for future in helpers:
            future.result()
