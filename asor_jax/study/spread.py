"""Apply one compiled function to many runs: in bounded memory, on every core, device and host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from asor_jax.backend.devices import chunks_at_once, on_every_device, runs_at_once, whole_chunk
from asor_jax.backend.devices import cpu_count as cpu_count
from asor_jax.backend.tracing import under_transformation


def group_size(shape: tuple[int, ...], states: int, runs: int) -> int:
    """How many (T, m) runs to put in one `vmap`."""
    rows, sensors = shape
    return runs_at_once(rows * (2 * states + 1) * (sensors + 4 * states), runs)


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

    size = whole_chunk(min(chunk_size or 0, runs), group)
    each = jax.tree.map(np.asarray, each)
    call = on_every_device(eqx.Partial(_map_groups, function, group=group), shared)

    def run_chunk(begin: int) -> PyTree:
        filled = np.minimum(np.arange(begin, begin + size), runs - 1)
        results = call(jax.tree.map(lambda x: x[filled], each))
        return jax.tree.map(lambda x: np.asarray(x)[: runs - begin], results)

    chunks = []
    for chunk in in_threads(run_chunk, range(0, runs, size), chunks_at_once()):
        chunks.append(chunk)
        on_progress(min(len(chunks) * size, runs))
    return jax.tree.map(lambda *parts: jax.device_put(np.concatenate(parts)), *chunks)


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
