"""Work on every core, with the caller's precision on each thread."""

import contextlib
import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Array
from threadpoolctl import threadpool_limits

from .arrays import float_type


def cpu_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def single_threaded_blas(wanted: bool) -> contextlib.AbstractContextManager[object]:
    """Between many small factorisations, LAPACK's own threads only spin against XLA's."""
    return threadpool_limits(1, "blas") if wanted else contextlib.nullcontext()


def with_precision(task: Callable[[], object]) -> Callable[[], None]:
    """Carry this thread's precision to another, as a context manager sets it for one alone."""
    x64 = float_type() == np.float64

    def run() -> None:
        with jax.enable_x64(bool(x64)):
            task()

    return run


def call_back(function: Callable[..., np.ndarray], shape: tuple[int, ...], *arrays: Array) -> Array:
    """Call NumPy code from compiled code. Under `vmap` its arguments get leading axes.

    XLA's threads may be in float32 and would round both ways, so the numbers travel as bytes.
    """
    dtype = float_type()

    def on_host(*parts: Array) -> np.ndarray:
        with jax.enable_x64(bool(dtype == np.float64)):
            result = function(*(np.array(part).view(dtype)[..., 0] for part in parts))
        return np.ascontiguousarray(result, dtype)[..., None].view(np.uint8)

    parts = (jax.lax.bitcast_convert_type(array, np.uint8) for array in arrays)
    result = jax.ShapeDtypeStruct((*shape, dtype.itemsize), np.uint8)
    content = jax.pure_callback(on_host, result, *parts, vmap_method="expand_dims")
    return jax.lax.bitcast_convert_type(content, dtype)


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
