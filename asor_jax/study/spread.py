"""Apply one compiled function to many runs: in bounded memory, on every core, device and host."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import PyTree

from asor_jax.backend.devices import (
    chunks_at_once,
    free_mesh,
    map_devices,
    on_every_device,
    runs_at_once,
    whole_chunk,
)
from asor_jax.backend.devices import cpu_count as cpu_count
from asor_jax.backend.settings import callers_promotion, current_settings, program
from asor_jax.backend.tracing import under_transformation
from asor_jax.checks import is_key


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
        return _map_traced(function, shared, each, group)

    size = whole_chunk(min(chunk_size or 0, runs), group)
    each = jax.tree.map(lambda leaf: leaf if is_key(leaf) else np.asarray(leaf), each)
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
    """`map`, in order, under the caller's settings. JAX lets one thread compile for them all.

    JAX cannot hand a thread's settings on. The precision is set anew in each thread, and if
    anything else then differs, the caller's own thread does the work.
    """
    items = list(items)
    x64, context = jax.config.jax_enable_x64, copy_context()  # type: ignore[attr-defined]

    def call(function: Callable, *arguments: Any) -> Any:
        with jax.enable_x64(x64):
            return context.copy().run(function, *arguments)

    pool = ThreadPoolExecutor(threads)
    try:
        alone = threads == 1 or len(items) == 1
        if alone or pool.submit(call, current_settings).result() != current_settings():
            yield from map(function, items)
        else:
            yield from pool.map(partial(call, function), items)
    finally:
        pool.shutdown(cancel_futures=True)


@program
def _map_traced(function: Callable, shared: PyTree, each: PyTree, group: int) -> PyTree:
    """On a caller's mesh, each device takes its share of the runs."""
    runs, mesh = len(jax.tree.leaves(each)[0]), free_mesh()
    devices = 1 if mesh is None else mesh.size
    group = min(group, -(-runs // devices))
    filled = np.minimum(np.arange(runs + -runs % (group * devices)), runs - 1)
    each = jax.tree.map(lambda x: x[filled], each)
    if mesh is None:
        results = _map_groups(function, shared, each, group)
    else:
        results = map_devices(eqx.Partial(_map_groups, function, group=group), shared, each, mesh)
    return jax.tree.map(lambda x: x[:runs], results)


def _map_groups(function: Callable, shared: PyTree, each: PyTree, group: int) -> PyTree:
    with callers_promotion():
        size = group if group > 1 else None
        return lax.map(lambda run: function(shared, run), each, batch_size=size)
