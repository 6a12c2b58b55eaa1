"""Run a function over replicates in batches: on all cores, on several devices, or under a trace."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import PyTree

from .arrays import Values, in_trace
from .compile import repeated
from .progress import showing
from .threads import cpu_cores, share_out

_AXIS = "replicates"

# It holds what all items share, and takes one item and that item's results from earlier stages.
Stage: TypeAlias = Partial


def default_batch_size(cost: int, devices: Sequence[Any] | None = None) -> int:
    """A power of two that fits a CPU's cache or fills an accelerator.

    It does not depend on the number of replicates, so changing that compiles nothing.
    """
    on_cpu = (devices[0].platform if devices else jax.default_backend()) == "cpu"
    budget, most = (2**21, 256) if on_cpu else (2**27, 16384)
    return len(devices or [None]) * min(2 ** int(np.log2(max(budget // cost, 1))), most)


def _batch(stage: Stage, mesh: Mesh | None, gather: bool, items: PyTree) -> Any:
    if mesh is None:
        return jax.vmap(stage)(*items)

    def shard(stage: Stage, items: PyTree) -> Any:
        results = jax.vmap(stage)(*items)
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
    return sharded(stage, items)


@functools.lru_cache(12)
def _batched(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each stage gets a cache of its own, so that bands never push out the replicate kernel."""
    return repeated(_batch)


def chain(stages: Sequence[Stage], mesh: Mesh | None, traced: bool) -> Callable[[PyTree], PyTree]:
    """What runs one batch. Each stage is a program of its own, so they can compile side by side."""
    programs = [_batched(s.func)(s, mesh, s is stages[-1], traced=traced) for s in stages]

    def run(items: PyTree) -> PyTree:
        results = [items]
        for program in programs:
            results.append(program(results))
        return results[-1]

    return run


def run_batches(
    stages: Sequence[Stage],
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
    if in_trace(stages, items):
        stacked = jax.lax.map(chain(stages, mesh, True), take(firsts))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], stacked)

    items = jax.tree.map(np.asarray, items)
    run = chain(_place(stages, mesh, PartitionSpec()), mesh, False)

    def compute(first: int) -> PyTree:
        some = take(first) if mesh is None else _place(take(first), mesh, PartitionSpec(_AXIS))
        return jax.tree.map(np.asarray, run(some))

    sample = compute(0)
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), sample)
    with showing(progress, None, "replicates", count) as bar:

        def work(first: int) -> None:
            batch = compute(first) if first else sample
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(batch), strict=True):
                whole[first : first + size] = part[: count - first]
            bar.advance(min(size, count - first))

        # XLA gives small operations one core, so each core gets batches of its own.
        threaded = parallel and mesh is None and jax.default_backend() == "cpu"
        share_out(work, firsts.tolist(), min(cpu_cores(), len(firsts)) if threaded else 1)
    return results


def _place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf
        if mesh is None:
            return leaf if isinstance(leaf, jax.Array) else jax.device_put(leaf)
        values = np.asarray(leaf)
        return jax.make_array_from_callback(
            values.shape, NamedSharding(mesh, spec), values.__getitem__
        )

    return jax.tree.map(place, tree)
