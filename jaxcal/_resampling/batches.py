"""Run a function over replicates in batches: on all cores, on several devices, or under a trace."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._arrays import Values, is_traced
from .._compile import compiled, in_trace

_AXIS = "replicates"


def default_batch_size(cost: int, devices: Sequence[Any] | None = None) -> int:
    """A power of two that fits a CPU's cache or fills an accelerator.

    It does not depend on the number of replicates, so changing that compiles nothing.
    """
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    budget, most = (2**19, 256) if on_cpu else (2**27, 16384)
    return len(devices or [None]) * min(2 ** int(np.log2(max(budget // cost, 1))), most)


def cpu_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _batch(function: Callable[..., Any], shared: PyTree, items: PyTree, mesh: Mesh | None) -> Any:
    def run(shared: PyTree, items: PyTree) -> Any:
        return jax.vmap(lambda item: function(shared, item))(items)

    if mesh is None:
        return run(shared, items)

    def shard(shared: PyTree, items: PyTree) -> Any:
        return jax.lax.all_gather(run(shared, items), _AXIS, tiled=True)

    # With shard_map, unlike automatic partitioning, no device waits on another's loops.
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        shard, mesh=mesh, in_specs=(whole, split), out_specs=whole, check_vma=False
    )
    return sharded(shared, items)


@functools.lru_cache(8)
def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each function gets a cache of its own, so that bands never push out the replicate kernel."""

    def batch(shared: PyTree, items: PyTree, mesh: Mesh | None) -> Any:
        return _batch(function, shared, items, mesh)

    return compiled(batch, hot=True)


def run_batches(
    function: Callable[[Any, Any], Any],
    shared: PyTree,
    items: PyTree,
    size: int,
    devices: Sequence[Any] | None = None,
    parallel: bool = True,
    progress: bool | None = False,
) -> PyTree:
    """Stack `function(shared, item)` over the leading axis of `items`, `size` at a time."""
    count = len(jax.tree.leaves(items)[0])
    mesh = None if devices is None else Mesh(np.array(devices), (_AXIS,))
    size += -size % len(devices or [None])

    def take(first: Values) -> PyTree:
        # The last batch repeats its last item, so that all have one shape.
        index = np.minimum(np.add.outer(first, np.arange(size)), count - 1)
        return jax.tree.map(lambda leaf: leaf[index], items)

    firsts = np.arange(0, count, size)
    if is_traced(shared, items) or in_trace():
        stacked = jax.lax.map(lambda some: _batched(function)(shared, some, mesh), take(firsts))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)

    items = jax.tree.map(np.asarray, items)
    shared = _place(shared, mesh, PartitionSpec())

    def compute(first: int) -> PyTree:
        some = take(first) if mesh is None else _place(take(first), mesh, PartitionSpec(_AXIS))
        return jax.tree.map(np.asarray, _batched(function)(shared, some, mesh))

    sample = compute(0)
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), sample)
    with _progress_bar(count, progress) as bar:

        def work(first: int) -> None:
            batch = compute(first) if first else sample
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(batch), strict=True):
                whole[first : first + size] = part[: count - first]
            if bar is not None:
                bar.update(min(size, count - first))

        # XLA gives small operations one core, so each core gets batches of its own.
        threaded = parallel and mesh is None and jax.default_backend() == "cpu"
        _share_out(work, firsts.tolist(), min(cpu_cores(), len(firsts)) if threaded else 1)
    return results


def _place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf
        if mesh is None:
            return jax.device_put(leaf)
        values = np.asarray(leaf)
        return jax.make_array_from_callback(
            values.shape, NamedSharding(mesh, spec), values.__getitem__
        )

    return jax.tree.map(place, tree)


def _share_out(work: Callable[[int], None], tasks: list[int], threads: int) -> None:
    """Do the tasks on this thread and helpers. An error, or Ctrl-C, stops all within one task."""
    pending, lock, stop = iter(tasks), threading.Lock(), threading.Event()
    x64 = jnp.result_type(float) == np.float64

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

    def helper() -> None:
        with jax.enable_x64(x64):  # a setting made by a context manager is local to its thread
            drain()

    with ThreadPoolExecutor(max(threads - 1, 1)) as pool:
        try:
            helpers = [pool.submit(helper) for _ in range(threads - 1)]
            drain()
        finally:
            stop.set()
        for future in helpers:
            future.result()


def _progress_bar(total: int, wanted: bool | None) -> Any:
    """By default a bar shows after two seconds, and only where a person can see it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(total=total, unit=" replicates", delay=0 if wanted else 2, leave=bool(wanted))
