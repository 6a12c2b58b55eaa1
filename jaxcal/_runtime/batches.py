"""Run a function over replicates in batches: on all cores, on several devices, or under a trace."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import Int, PyTree

from .arrays import Values, device_of, in_trace
from .compile import Bound, repeated
from .progress import Progress, showing
from .resources import cpu_cores, is_out_of_memory, memory_for_a_batch
from .threads import share_out
from .workarounds.host_precision import in_precision, on_device

_AXIS = "replicates"

# It holds what all items share, and takes one item and that item's results from earlier stages.
Stage: TypeAlias = Partial


class InTurn(eqx.Module):
    """A stage that takes a batch's items one after another, and not side by side."""

    stage: Stage

    @property
    def func(self) -> Callable[..., Any]:
        return self.stage.func


def _over_items(stage: Stage | InTurn, items: PyTree) -> Any:
    if isinstance(stage, InTurn):
        return jax.lax.map(lambda item: stage.stage(*item), items)
    return jax.vmap(stage)(*items)


def _batch(stage: Stage | InTurn, mesh: Mesh | None, gather: bool, items: PyTree) -> Any:
    if mesh is None:
        return _over_items(stage, items)

    def shard(stage: Stage | InTurn, items: PyTree) -> Any:
        results = _over_items(stage, items)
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
def _batched(function: Callable[..., Any]) -> Callable[..., Bound]:
    """Each stage gets a cache of its own, so that bands never push out the replicate kernel."""
    return repeated(_batch)


class Chain:
    """What runs one batch. Each stage is a program of its own, which other jobs can share."""

    def __init__(self, stages: Sequence[Stage | InTurn], mesh: Mesh | None, traced: bool) -> None:
        self.programs = [_batched(s.func)(s, mesh, s is stages[-1], traced=traced) for s in stages]

    def __call__(self, items: PyTree) -> PyTree:
        results = [items]
        for program in self.programs:
            results.append(program(results))
        return results[-1]

    def memory(self, items: PyTree) -> int:
        """The most bytes that a stage allocates on one device."""
        results, most = [items], 0
        for program in self.programs:
            allocated, shapes = program.memory(results)
            results, most = [*results, shapes], max(most, allocated)
        return most


def _places(first: Values, size: int, shares: int) -> Int[np.ndarray, "*batch size"]:
    """Items are dealt to the devices in turn, so that a last, short batch is shared evenly."""
    return np.add.outer(first, np.arange(size).reshape(-1, shares).T.ravel())


def run_batches(
    stages: Sequence[Stage | InTurn],
    items: PyTree,
    size: int,
    devices: Sequence[Any] | None = None,
    parallel: bool = True,
    progress: bool | None = False,
    may_shrink: bool = False,
) -> PyTree:
    """Stack the last stage's results over the leading axis of `items`, `size` at a time.

    If it `may_shrink`, that is lowered to fit the memory. It is halved if memory does run out.
    """
    count, shares = len(jax.tree.leaves(items)[0]), len(devices or [None])
    mesh = None if devices is None else Mesh(np.array(devices), (_AXIS,))
    lanes = -(-size // shares)

    def take(places: np.ndarray) -> PyTree:
        # The last batch repeats its last item, so that all have one shape.
        return jax.tree.map(lambda leaf: leaf[np.minimum(places, count - 1)], items)

    if in_trace(stages, items):
        lanes = min(lanes, -(-count // shares))  # a trace is compiled for this count anyway
        places = _places(np.arange(0, count, lanes * shares), lanes * shares, shares)
        stacked = jax.lax.map(Chain(stages, mesh, True), take(places))
        order = np.argsort(places.ravel())[:count] if shares > 1 else slice(count)
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[order], stacked)

    items = jax.tree.map(np.asarray, items)
    device = next(
        d for d in devices or [device_of(stages)] if d.process_index == jax.process_index()
    )
    run = Chain(_place(stages, mesh, PartitionSpec()), mesh, False)

    def batch(places: np.ndarray) -> PyTree:
        return take(places) if mesh is None else _place(take(places), mesh, PartitionSpec(_AXIS))

    # XLA gives small operations one core, so on a CPU each core gets batches of its own.
    threads = cpu_cores() if parallel and mesh is None and device.platform == "cpu" else 1
    is_alone = jax.process_count() == 1 and not jax.config.values["jax_disable_jit"]
    while True:
        try:
            if may_shrink and is_alone and lanes > 1:
                needed = run.memory(batch(_places(0, lanes * shares, shares)))
                if (excess := needed / memory_for_a_batch(device)) > 1:
                    lanes = max(lanes >> int(np.ceil(np.log2(excess))), 1)
                    continue
            places = _places(np.arange(0, count, lanes * shares), lanes * shares, shares)
            with showing(progress, None, "replicates", count) as bar:
                return _gather(lambda some: run(batch(some)), places, count, threads, bar)
        except Exception as error:
            if lanes == 1 or not is_alone or not is_out_of_memory(error):
                raise
            lanes //= 2


def _gather(
    send: Callable[[np.ndarray], PyTree],
    places: np.ndarray,
    count: int,
    threads: int,
    bar: Progress,
) -> PyTree:
    first = send(places[0])
    results = jax.tree.map(lambda leaf: np.empty((count, *leaf.shape[1:]), leaf.dtype), first)

    def fetch(number: int, batch: PyTree) -> None:
        real = slice(None) if places[number].max() < count else places[number] < count
        rows = places[number][real]
        # A slice is copied much faster than a list of rows.
        span = slice(rows[0], rows[-1] + 1) if np.all(np.diff(rows) == 1) else rows
        for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(batch), strict=True):
            whole[span] = np.asarray(part)[real]
        bar.advance(len(rows))

    if threads > 1:
        numbers = list(range(len(places)))
        share_out(
            lambda k: fetch(k, send(places[k]) if k else first), numbers, min(threads, len(numbers))
        )
        return results
    # The next batch is on its way before this one is fetched, so the device never waits.
    sent = first
    for number in range(len(places)):
        batch, sent = sent, send(places[number + 1]) if number + 1 < len(places) else None
        fetch(number, batch)
    return results


def _place(tree: PyTree, mesh: Mesh | None, spec: PartitionSpec) -> PyTree:
    if mesh is None:  # one transfer for all is far quicker than one for each
        on_host, rest = eqx.partition(tree, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
        return eqx.combine(on_device(on_host), rest)

    def place(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray | np.generic | jax.Array):
            return leaf
        values = np.asarray(in_precision(leaf))
        return jax.make_array_from_callback(
            values.shape, NamedSharding(mesh, spec), values.__getitem__
        )

    return jax.tree.map(place, tree)
