"""Run a loop over rows as one Pallas kernel, with a thread for each run (docs/gpu.md).

The kernel is written for one run, on the entries of its tables. Whether it or its plain twin runs
is settled when the program is lowered: only then are the device and the number of runs known.
"""

import functools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, PyTree, Shaped

from asor_jax.backend.meshes import on_mesh
from asor_jax.backend.settings import own_promotion
from asor_jax.backend.switch import accelerator_in_reach, as_on_accelerator, tracing_for
from asor_jax.backend.tracing import GONE

Result = TypeVar("Result")

_VARIABLE = "ASOR_JAX_PALLAS"
# Mosaic GPU works on warpgroups of so many threads, which Hopper (9) and Blackwell (10) have.
_THREADS, _GENERATIONS = 128, ("9", "10")
# Idle threads have tables too. A few very long recordings must not fill the card with theirs.
_MOST_IDLE_NUMBERS = 2**28


class Table:
    """An array with a row for each time, as one thread sees it: `table[k]` holds traced numbers."""

    def __init__(self, memory: Any, lanes: Any) -> None:
        self._memory, self._lanes, self._shape = memory, lanes, memory.shape[:-2]

    def __len__(self) -> int:
        return self._memory.shape[-2]

    def __getitem__(self, row: Int[Array, ""] | int) -> Shaped[np.ndarray, "..."]:
        numbers = (self._memory[(*at, row, self._lanes)] for at in np.ndindex(self._shape))
        return np.fromiter(numbers, object).reshape(self._shape)

    def __setitem__(self, row: Int[Array, ""], numbers: Shaped[np.ndarray, "..."]) -> None:
        for at in np.ndindex(self._shape):
            self._memory[(*at, row, self._lanes)] = numbers[at]


class _Job(NamedTuple):
    """For one run. The functions take flat lists of tables."""

    kernel: Callable[..., None]  # of those that it reads, and then those that it writes
    plain: Callable[..., list[Array]]
    results: tuple[jax.ShapeDtypeStruct, ...]
    scratch: tuple[jax.ShapeDtypeStruct, ...]


def has_kernels(dtype: Any) -> bool:
    """Whether they are wanted, and this JAX and this card can compile them."""
    wanted = os.environ.get(_VARIABLE) or None
    if wanted not in (None, "0", "1"):
        raise ValueError(f"{_VARIABLE} must be 0 or 1, if it is set, got {wanted!r}.")
    if wanted == "0" or dtype != np.float32 or not accelerator_in_reach():
        return False
    if on_mesh() or jax.device_count() > 1:  # XLA cannot split a kernel over devices.
        return False
    generation = getattr(jax.devices()[0], "compute_capability", "").split(".")[0]
    if wanted is None:  # Only where it has run on a card, and agreed with plain XLA.
        suits = generation == "9" and jax.__version_info__ >= (0, 11)
    else:
        suits = generation in _GENERATIONS or jax.default_backend() == "cpu"
    return suits and _binder() is not None


def as_kernel(
    kernel: Callable[[PyTree, PyTree], None],
    plain: Callable[..., Result],
    results: Result,
    scratch: PyTree,
) -> Callable[..., Result]:
    """`plain(*tables)`, which on a card is `kernel(tables, (results, scratch))` on `Table`s.

    `results` and `scratch` give the shapes of what it writes. It has no derivative. Under
    ASOR_JAX_SHORTCUTS=gpu a CPU runs the kernel too, in Pallas's interpreter.
    """
    written = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (results, scratch))

    def call(*tables: PyTree) -> Result:
        given, both = jax.tree.structure(tables), jax.tree.structure((tables, written))
        job = _Job(
            lambda *seen: kernel(*jax.tree.unflatten(both, seen)),
            lambda *leaves: jax.tree.leaves(plain(*jax.tree.unflatten(given, leaves))),
            *(tuple(jax.tree.leaves(part)) for part in written),
        )
        found = _binder()(*jax.tree.leaves(tables), job=job, batch=())
        return jax.tree.unflatten(jax.tree.structure(written[0]), found)

    return call


def _run_plain(*tables: Array, job: _Job, batch: tuple) -> list[Array]:
    plain = job.plain
    for _ in batch:
        plain = jax.vmap(plain)
    with own_promotion(), tracing_for(True):
        return plain(*tables)


def _run_kernel(*tables: Array, job: _Job, batch: tuple, interpret: bool) -> list[Array]:
    from jax.experimental import pallas
    from jax.experimental.pallas import mosaic_gpu

    runs = math.prod(batch)
    blocks = -(-runs // _THREADS)

    def to_lanes(table: Array) -> Array:
        table = jnp.moveaxis(table.reshape(runs, *table.shape[len(batch) :]), (0, 1), (-1, -2))
        return jnp.pad(table, [(0, 0)] * (table.ndim - 1) + [(0, -runs % _THREADS)])

    def from_lanes(table: Array) -> Array:
        table = jnp.moveaxis(table[..., :runs], (-1, -2), (0, 1))
        return table.reshape(*batch, *table.shape[1:])

    def block(*memories: Any) -> None:
        index = pallas.program_id(0) if interpret else lax.axis_index("block")
        job.kernel(*(Table(memory, pallas.ds(index * _THREADS, _THREADS)) for memory in memories))

    shapes = [
        jax.ShapeDtypeStruct((*x.shape[1:], x.shape[0], blocks * _THREADS), x.dtype)
        for x in job.results + job.scratch
    ]
    if interpret:
        launch = pallas.pallas_call(block, shapes, grid=(blocks,), interpret=True)
    else:
        options = mosaic_gpu.CompilerParams(lowering_semantics=mosaic_gpu.LoweringSemantics.Lane)
        launch = mosaic_gpu.kernel(
            block, out_type=shapes, grid=(blocks,), grid_names=("block",), compiler_params=options
        )
    with own_promotion():
        return [*map(from_lanes, launch(*map(to_lanes, tables))[: len(job.results)])]


@functools.cache
def _binder() -> Any:
    """A primitive that runs a `_Job`; None if this JAX lacks what that needs."""
    try:
        from jax.core import ShapedArray
        from jax.experimental.pallas import mosaic_gpu  # noqa: F401
        from jax.extend.core import Primitive
        from jax.interpreters.batching import primitive_batchers
        from jax.interpreters.mlir import lower_fun, register_lowering
    except GONE:
        return None

    def shapes(*_: Any, job: _Job, batch: tuple) -> list[Any]:
        return [ShapedArray((*batch, *x.shape), x.dtype) for x in job.results]

    def add_axis(tables: Sequence[Array], axes: Sequence[Any], *, job: _Job, batch: tuple) -> Any:
        pairs = [*zip(tables, axes, strict=True)]
        size = next(x.shape[at] for x, at in pairs if at is not None)
        moved = (
            lax.broadcast(x, (size,)) if at is None else jnp.moveaxis(x, at, 0) for x, at in pairs
        )
        return launch.bind(*moved, job=job, batch=(size, *batch)), [0] * len(job.results)

    def lower(context: Any, *tables: Any, job: _Job, batch: tuple) -> Any:
        # Pallas is experimental, and what a later release refuses must not stop the program.
        with suppress(*GONE, NotImplementedError):
            module = context.module_context
            on_card = tuple(module.platforms) == ("cuda",)
            interpret = not on_card and as_on_accelerator()
            # An exported program may be run on any card.
            if (on_card or interpret) and not module.lowering_parameters.for_export:
                each = sum(x.size for x in job.results + job.scratch)
                if -math.prod(batch) % _THREADS * each < _MOST_IDLE_NUMBERS:
                    run = functools.partial(_run_kernel, job=job, batch=batch, interpret=interpret)
                    return lower_fun(run)(context, *tables)
        return lower_fun(functools.partial(_run_plain, job=job, batch=batch))(context, *tables)

    launch = Primitive("pallas_or_plain")
    launch.multiple_results = True
    launch.def_impl(_run_plain)
    launch.def_abstract_eval(shapes)
    primitive_batchers[launch] = add_axis
    register_lowering(launch, lower)
    return launch.bind
