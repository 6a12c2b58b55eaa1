"""Run a function over replicates in batches: on all cores, on several devices, or under a trace."""

import contextlib
import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .arrays import Values, in_trace
from .compile import compiled
from .threads import cpu_cores, share_out

_AXIS = "replicates"

# Of what all items share, one item, and that item's results from the earlier stages.
Stage: TypeAlias = Callable[..., Any]


def default_batch_size(cost: int, devices: Sequence[Any] | None = None) -> int:
    """A power of two that fits a CPU's cache or fills an accelerator.

    It does not depend on the number of replicates, so changing that compiles nothing.
    """
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    budget, most = (2**21, 256) if on_cpu else (2**27, 16384)
    return len(devices or [None]) * min(2 ** int(np.log2(max(budget // cost, 1))), most)


def _batch(stage: Stage, shared: PyTree, items: PyTree, mesh: Mesh | None, gather: bool) -> Any:
    def run(shared: PyTree, items: PyTree) -> Any:
        return jax.vmap(lambda item: stage(shared, *item))(items)

    if mesh is None:
        return run(shared, items)

    def shard(shared: PyTree, items: PyTree) -> Any:
        results = run(shared, items)
        return jax.lax.all_gather(results, _AXIS, tiled=True) if gather else results

    # With shard_map, unlike automatic partitioning, no device waits on another's loops.
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    sharded = jax.shard_map(
        shard,
        mesh=mesh,
        in_specs=(whole, split),
        out_specs=whole if gather else split,
        check_vma=False,
    )
    return sharded(shared, items)


@functools.lru_cache(12)
def _batched(stage: Stage) -> Callable[..., Any]:
    """Each stage gets a cache of its own, so that bands never push out the replicate kernel."""

    def batch(shared: PyTree, items: PyTree, mesh: Mesh | None, gather: bool) -> Any:
        return _batch(stage, shared, items, mesh, gather)

    return compiled(batch, hot=True)


def run_stages(
    stages: Sequence[Stage], shared: PyTree, items: PyTree, mesh: Mesh | None = None
) -> PyTree:
    """One batch. Each stage is a program of its own, so that they can compile side by side."""
    results = [items]
    for stage in stages:
        results.append(_batched(stage)(shared, results, mesh, stage is stages[-1]))
    return results[-1]


def run_batches(
    stages: Sequence[Stage],
    shared: PyTree,
    items: PyTree,
    size: int,
    devices: Sequence[Any] | None = None,
    parallel: bool = True,
    progress: bool | None = False,
) -> PyTree:
    """Stack the last stage's results over the leading axis of `items`, `size` at a time."""
    count = len(jax.tree.leaves(items)[0])
    mesh = None if devices is None else Mesh(np.array(devices), (_AXIS,))
    size += -size % len(devices or [None])

    def take(first: Values) -> PyTree:
        # The last batch repeats its last item, so that all have one shape.
        index = np.minimum(np.add.outer(first, np.arange(size)), count - 1)
        return jax.tree.map(lambda leaf: leaf[index], items)

    firsts = np.arange(0, count, size)
    if in_trace(shared, items):
        stacked = jax.lax.map(lambda some: run_stages(stages, shared, some, mesh), take(firsts))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)

    items = jax.tree.map(np.asarray, items)
    shared = _place(shared, mesh, PartitionSpec())

    def compute(first: int) -> PyTree:
        some = take(first) if mesh is None else _place(take(first), mesh, PartitionSpec(_AXIS))
        return jax.tree.map(np.asarray, run_stages(stages, shared, some, mesh))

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
        share_out(work, firsts.tolist(), min(cpu_cores(), len(firsts)) if threaded else 1)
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


def _progress_bar(total: int, wanted: bool | None) -> Any:
    """By default a bar shows after two seconds, and only where a person can see it."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(total=total, unit=" replicates", delay=0 if wanted else 2, leave=bool(wanted))
