"""A `vmap` in which finished runs leave a loop, and others take their place.

Under `jax.vmap`, a while loop steps every run until the slowest has finished.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from asor_jax.backend.meshes import steady

State = TypeVar("State")
# Each run's state, whether it is unfinished, and how many turns it has had.
Queue = tuple[PyTree, Bool[Array, " run"], Int[Array, " run"]]

_AXIS = "asor_jax_runs"
# So many small runs keep a GPU busy. More would only take memory.
_WIDEST = 8192
# The last few runs go on in a narrow loop, once they would fill it at most this many times.
_LAST_TRIPS = 4


def queued_vmap(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`jax.vmap(function)`, in which each `while_loop` of this module keeps a queue."""
    return jax.vmap(function, axis_name=_AXIS)


def widths(runs: int) -> list[int]:
    """How many runs a trip takes, at first and at the end. Each width is compiled anew."""
    wide = min(-(-runs // 4), _WIDEST)
    return sorted({wide, -(-wide // 32)}, reverse=True)


def while_loop(
    unfinished: Callable[[State], Array], step: Callable[[State], State], start: State
) -> State:
    """`lax.while_loop`."""
    try:
        lax.axis_size(_AXIS)
    except NameError:
        return lax.while_loop(unfinished, step, start)
    functions = [eqx.filter_closure_convert(function, start) for function in (unfinished, step)]
    given, rest = eqx.partition(functions, eqx.is_array)

    @custom_vmap
    def loop(given: PyTree, start: State) -> State:
        unfinished, step = map(partial, eqx.combine(given, rest))  # A loop hashes its functions.
        return lax.while_loop(unfinished, step, start)

    @loop.def_vmap
    def take_turns(runs: int, mapped: list, given: PyTree, start: State) -> tuple[State, PyTree]:
        own, shared = eqx.partition(given, mapped[0])

        def for_runs(which: int) -> Callable:
            return jax.vmap(lambda own, state: eqx.combine(own, shared, rest)[which](state))

        states = jax.tree.map(
            lambda leaf, has_axis: leaf if has_axis else lax.broadcast(leaf, (runs,)),
            start,
            mapped[1],
        )
        states = _work_off(for_runs(0), for_runs(1), own, states)
        return states, jax.tree.map(lambda _: True, states)

    return loop(given, start)


def _work_off(unfinished: Callable, step: Callable, own: PyTree, states: State) -> State:
    """Each trip takes the unfinished runs that have had the fewest turns."""
    waiting = unfinished(own, states)
    runs = len(waiting)

    def drain(queue: Queue, width: int, left: int) -> Queue:
        def trip(queue: Queue) -> Queue:
            states, waiting, turns = queue
            taken = jnp.argsort(jnp.where(waiting, turns, jnp.iinfo(turns.dtype).max))[:width]
            theirs, before = jax.tree.map(lambda table: table[taken], (own, states))
            after = step(theirs, before)
            # A finished run only fills the trip up. Its place is out of range, so it is dropped.
            places = jnp.where(waiting[taken], taken, runs + taken)
            return jax.tree.map(
                lambda table, new: table.at[places].set(new, mode="drop", unique_indices=True),
                queue,
                (after, unfinished(theirs, after), turns[taken] + 1),
            )

        return lax.while_loop(lambda queue: queue[1].sum() > left, *steady(trip, queue))

    queue, sizes = (states, waiting, jnp.zeros(runs, jnp.int32)), widths(runs)
    for width, narrower in zip(sizes, [*sizes[1:], 0], strict=True):
        queue = drain(queue, width, _LAST_TRIPS * narrower)
    return queue[0]
