"""Keep a batch's runs on the last axis in a GPU's memory, so that each thread has one run.

`vmap` puts the runs first, and XLA then gives neighbouring threads the entries of one small matrix.
They take different branches and leave most of a warp idle. The functions here change no value and
no shape. They tell XLA how to lay some arrays out, and the work between those arrays follows.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int, Shaped

from asor_jax.backend.limits import ENTRYWISE_SIDE
from asor_jax.backend.switch import accelerator_in_reach
from asor_jax.backend.tracing import GONE

Tree = TypeVar("Tree")


def runs_last(tree: Tree, states: int = 0, *, tables: bool = False) -> Tree:
    """The same arrays. Under `vmap` on a GPU, they and their derivatives have the runs last.

    In memory an array's own axes come first, then time if they are `tables`, and then those of
    each `vmap` from the inside out. A model with many `states` is left to XLA, whose libraries
    want whole matrices.
    """
    if states > ENTRYWISE_SIDE or not accelerator_in_reach():
        return tree
    return jax.tree.map(lambda leaf: _lay_out(leaf, int(tables)), tree)


def unfused(arrays: Tree) -> Tree:
    """The same arrays. On a GPU, no kernel holds both the work on them and that on the originals.

    XLA joins whatever reads one array. A kernel with even one sum in it has few threads and few
    registers for each, and took an H100 five times as long to evaluate h.
    """
    return lax.optimization_barrier(arrays) if accelerator_in_reach() else arrays


def take_runs(table: Shaped[Array, "run ..."], runs: Int[Array, " lane"]) -> Array:
    """`table[runs]`, copied a whole run at a time.

    Left to itself XLA would read straight into the lanes, a number from each run's memory in turn.
    """
    return lax.optimization_barrier(_lay_out(table.at[runs].get(mode="clip"), 0))


def _lay_out(leaf: Any, outer: int) -> Any:
    """With its first `outer` axes last in memory, in reverse."""
    plain = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype) and leaf.shape
    return bind(leaf, outer=outer) if plain and (bind := _binder()) else leaf


@functools.cache
def _binder() -> Callable[..., Array] | None:
    """The identity as a primitive of its own; None if this JAX lacks what that needs.

    JAX's `with_layout_constraint` alone would not do: `vmap` adds its axis as the slowest, and
    `jax.export` refuses it.
    """
    try:
        from jax.experimental.layout import Layout, with_layout_constraint
        from jax.extend.core import Primitive
        from jax.interpreters.ad import deflinear2
        from jax.interpreters.batching import primitive_batchers
        from jax.interpreters.mlir import lower_fun, register_lowering
    except GONE:
        return None

    def batch(arrays: tuple[Array], axes: tuple[int], *, outer: int) -> tuple[Array, int]:
        return identity.bind(jnp.moveaxis(*arrays, *axes, 0), outer=outer + 1), 0

    def lower(context: Any, operand: Any, *, outer: int) -> Any:
        try:
            module, rank = context.module_context, context.avals_in[0].ndim
            wanted = "cpu" not in module.platforms and not module.lowering_parameters.for_export
        except GONE:
            wanted = False
        if not wanted or rank < 2:
            return [operand]
        order = Layout((*range(outer, rank), *reversed(range(outer))))
        return lower_fun(lambda array: [with_layout_constraint(array, order)])(context, operand)

    identity = Primitive("runs_last")
    identity.def_impl(lambda array, **_: array)
    identity.def_abstract_eval(lambda form, **_: form)
    deflinear2(identity, lambda pulled, _, *, outer: [_lay_out(pulled, outer)])
    primitive_batchers[identity] = batch
    register_lowering(identity, lower)
    return identity.bind
