"""How many runs a device takes at once, and how they reach every core, device and host."""

import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

# How many sigma-point values one `vmap` holds. A CPU gains from a few runs at once until they
# leave its cache, and then only waits for the slowest. An accelerator wants all that fit.
_CPU_VALUES, _CPU_RUNS = 100_000, 8
_ACCELERATOR_VALUES = 30_000_000


def runs_at_once(values: int, runs: int) -> int:
    """How many runs of that many values to put in one `vmap`. On a CPU, `runs` plays no part."""
    if jax.default_backend() == "cpu":
        size = min(_CPU_RUNS, _CPU_VALUES // values)
    else:
        size = min(_ACCELERATOR_VALUES // values, 2 * -(-runs // _device_count()) - 1)
    return 1 << (max(size, 1).bit_length() - 1)


def whole_chunk(runs: int, group: int) -> int:
    """`runs`, rounded up so that every device gets the same number of whole groups, one or more."""
    step = _device_count() * group
    return step * max(1, -(-runs // step))


def cpu_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunks_at_once() -> int:
    """One CPU device runs a scan on one core, so the other cores get chunks of their own.

    A thread waits for XLA's own pool part of the time, so each core gets two.
    """
    return 2 * cpu_count() if jax.device_count() == 1 and jax.default_backend() == "cpu" else 1


def on_every_device(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree
) -> Callable[[PyTree], PyTree]:
    """`chunk -> function(shared, chunk)`, with the chunk's leading axis split over the devices.

    They are those of the caller's mesh, if there is one. Every host passes the whole chunk, and
    gets the whole result.
    """
    mesh = jax.sharding.get_mesh()
    if mesh.empty and jax.device_count() == 1:
        return lambda chunk: _on_one_device(function, shared, chunk)
    if mesh.empty:
        mesh = Mesh(np.array(jax.devices()), ("runs",))
    copies = _place(shared, NamedSharding(mesh, PartitionSpec()))

    def call(chunk: PyTree) -> PyTree:
        parts = _place(chunk, NamedSharding(mesh, PartitionSpec(mesh.axis_names)))
        results = _on_devices(function, copies, parts, mesh)
        if jax.process_count() == 1:
            return results
        from jax.experimental.multihost_utils import process_allgather

        return process_allgather(results, tiled=True)

    return call


def free_mesh() -> AbstractMesh | None:
    """The caller's mesh, unless a `shard_map` has already shared the work out."""
    mesh = jax.sharding.get_abstract_mesh()
    return None if mesh.empty or mesh.manual_axes else mesh


def map_devices(
    function: Callable, shared: PyTree, chunk: PyTree, mesh: Mesh | AbstractMesh
) -> PyTree:
    """`function(shared, part)`, for each device's part of the chunk."""
    arrays, rest = eqx.partition(shared, eqx.is_array)
    return jax.shard_map(
        lambda arrays, part: function(eqx.combine(arrays, rest), part),
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(mesh.axis_names)),
        out_specs=PartitionSpec(mesh.axis_names),
        check_vma=False,
    )(arrays, chunk)


_on_devices = eqx.filter_jit(map_devices)


@eqx.filter_jit
def _on_one_device(function: Callable, shared: PyTree, chunk: PyTree) -> PyTree:
    return function(shared, chunk)


def _device_count() -> int:
    mesh = jax.sharding.get_abstract_mesh()
    return jax.device_count() if mesh.empty else mesh.size


def _place(tree: PyTree, sharding: NamedSharding) -> PyTree:
    """Every host holds the whole tree, and hands its own devices their parts."""

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            data = place(jax.random.key_data(leaf))
            return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
        whole = np.asarray(leaf)
        return jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

    return jax.tree.map(place, tree)
