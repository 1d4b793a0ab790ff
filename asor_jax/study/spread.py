"""Apply one compiled function to many runs: in bounded memory, on every core, device and host."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from asor_jax.checks import under_transformation

# How many sigma-point values one `vmap` holds. A CPU gains from a few runs at once until they
# leave its cache, and then only waits for the slowest. An accelerator wants all that fit.
_CPU_VALUES, _CPU_RUNS = 100_000, 8
_ACCELERATOR_VALUES = 30_000_000


def group_size(shape: tuple[int, ...], states: int, runs: int) -> int:
    """How many (T, m) runs to put in one `vmap`. On a CPU it does not depend on `runs`."""
    rows, sensors = shape
    values = rows * (2 * states + 1) * (sensors + 4 * states)
    if jax.default_backend() == "cpu":
        size = min(_CPU_RUNS, _CPU_VALUES // values)
    else:
        size = min(_ACCELERATOR_VALUES // values, 2 * -(-runs // jax.device_count()) - 1)
    return 1 << (max(size, 1).bit_length() - 1)


def map_runs(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    each: PyTree,
    group: int,
    chunk_size: int | None = None,
    on_progress: Callable[[int], None] = lambda done: None,
) -> PyTree:
    """`function(shared, run)` for every run along the leading axis of `each`, stacked.

    Every call has the same shape, the last being filled up with copies of the last run, so there
    is one compilation. With several processes, all must call this alike, and all get every result.
    """
    runs = len(jax.tree.leaves(each)[0])
    if under_transformation():
        group = min(group, runs)
        filled = np.minimum(np.arange(runs + -runs % group), runs - 1)
        results = _map_groups(function, shared, jax.tree.map(lambda x: x[filled], each), group)
        return jax.tree.map(lambda x: x[:runs], results)

    devices, hosts = jax.device_count(), jax.process_count()
    mesh = Mesh(np.array(jax.devices()), ("runs",)) if devices > 1 else None
    size = devices * group * max(1, -(-min(chunk_size or 0, runs) // (devices * group)))
    each = jax.tree.map(np.asarray, each)
    if mesh is not None:
        shared = _place(shared, NamedSharding(mesh, PartitionSpec()))

    def run_chunk(begin: int) -> PyTree:
        filled = np.minimum(np.arange(begin, begin + size), runs - 1)
        chunk = jax.tree.map(lambda x: x[filled], each)
        if mesh is None:
            results = _map_groups(function, shared, chunk, group)
        else:
            chunk = _place(chunk, NamedSharding(mesh, PartitionSpec("runs")))
            results = _map_devices(function, shared, chunk, group, mesh)
        if hosts > 1:
            results = multihost_utils.process_allgather(results, tiled=True)
        return jax.tree.map(lambda x: np.asarray(x)[: runs - begin], results)

    # One CPU device runs a scan on one core, so the other cores get chunks of their own. A thread
    # waits for XLA's own pool part of the time, so each core gets two.
    threads = 2 * cpu_count() if mesh is None and jax.default_backend() == "cpu" else 1
    chunks = []
    for begin, chunk in zip(
        range(0, runs, size), in_threads(run_chunk, range(0, runs, size), threads), strict=True
    ):
        chunks.append(chunk)
        on_progress(min(begin + size, runs))
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *chunks)


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Any], Any], items: Any, threads: int) -> Any:
    """`map`, in order, with the caller's precision. JAX lets one thread compile for them all."""
    items = list(items)
    if threads == 1 or len(items) == 1:
        yield from map(function, items)
        return
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def call(item: Any) -> Any:
        with jax.enable_x64(x64):
            return function(item)

    pool = ThreadPoolExecutor(threads)
    try:
        yield from pool.map(call, items)
    finally:
        pool.shutdown(cancel_futures=True)


@eqx.filter_jit
def _map_groups(function: Callable, shared: PyTree, each: PyTree, group: int) -> PyTree:
    return lax.map(lambda run: function(shared, run), each, batch_size=group if group > 1 else None)


@eqx.filter_jit
def _map_devices(
    function: Callable, shared: PyTree, each: PyTree, group: int, mesh: Mesh
) -> PyTree:
    arrays, rest = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, each: _map_groups(function, eqx.combine(arrays, rest), each, group),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec("runs")),
        out_specs=PartitionSpec("runs"),
        check_vma=False,
    )(arrays, each)


def _place(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Every host holds the whole tree, and hands its own devices their parts."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return jax.tree.map(place, tree)
