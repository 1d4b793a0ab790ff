"""A while loop under `vmap` that finished runs leave, so that others can take their place.

Under `jax.vmap` alone, a while loop steps every run until the slowest has finished.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from asor_jax.backend.lanes import take_runs
from asor_jax.backend.meshes import on_mesh, steady
from asor_jax.backend.switch import accelerator_in_reach

State = TypeVar("State")
Stepping = tuple[PyTree, Bool[Array, " lane"]]  # each lane's state, and whether it is unfinished

_AXIS = "asor_jax_runs"
# With so many numbers in one row of all runs together, a sweep takes about as long to move its
# tables as to launch its kernels. Fewer runs would be no faster, and more would wait for one.
_ROW_NUMBERS = 350_000


class _Batch(NamedTuple):
    """The loop's functions for many runs. The first two also take what each run closes over."""

    unfinished: Callable[[PyTree, PyTree], Bool[Array, " run"]]
    step: Callable[[PyTree, PyTree], PyTree]
    whole: Callable[[PyTree, int], PyTree]  # so many runs' starts, from the parts that differ


class _Queue(NamedTuple):
    states: PyTree  # of the lanes
    busy: Bool[Array, " lane"]
    held: Int[Array, " lane"]  # the run in each
    served: Int[Array, ""]  # how many runs have been given one
    results: PyTree  # It is only written to, so XLA drops the parts that nobody reads.


def lanes_for(states: int, sensors: int) -> int:
    """How many runs a GPU should sweep at a time: a power of two."""
    return 1 << (max(_ROW_NUMBERS // (sensors + states**2), 128).bit_length() - 1)


def queued_vmap(function: Callable[[PyTree], PyTree]) -> Callable[[PyTree], PyTree]:
    """`jax.vmap(function)`, for runs that are known to lie on one device."""
    return jax.vmap(function, axis_name=_AXIS)


def while_loop(
    unfinished: Callable[[State], Array],
    step: Callable[[State], State],
    start: State,
    lanes: int | None,
) -> State:
    """`lax.while_loop`, or with `lanes` one whose result may lack a derivative.

    Under `vmap` on a GPU, that one steps no more than `lanes` runs at a time.
    """
    if lanes is None or not (accelerator_in_reach() and _on_one_device()):
        return lax.while_loop(unfinished, step, start)
    if on_mesh():  # A constant's type lacks the mesh, which the same value has after a step.
        start = jax.tree.map(lambda leaf: jnp.where(True, leaf, leaf), start)
    functions = [eqx.filter_closure_convert(function, start) for function in (unfinished, step)]
    given, rest = eqx.partition(functions, eqx.is_array)

    @custom_vmap
    def loop(given: PyTree, start: State) -> State:
        unfinished, step = map(partial, eqx.combine(given, rest))  # A loop hashes its functions.
        return lax.while_loop(unfinished, step, start)

    @loop.def_vmap
    def take_turns(runs: int, mapped: list, given: PyTree, start: State) -> tuple[State, PyTree]:
        (own, shared), (own_start, shared_start) = map(eqx.partition, (given, start), mapped)

        def for_runs(which: int) -> Callable:
            return jax.vmap(lambda own, state: eqx.combine(own, shared, rest)[which](state))

        def whole(own_start: PyTree, count: int) -> State:
            copies = jax.tree.map(lambda leaf: lax.broadcast(leaf, (count,)), shared_start)
            return eqx.combine(own_start, copies)

        batch = _Batch(for_runs(0), for_runs(1), whole)
        states = _work_off(batch, own, own_start, runs, lanes)
        return states, jax.tree.map(lambda _: True, states)

    return loop(*lax.stop_gradient((given, start)))


def _on_one_device() -> bool:
    """A caller's own `vmap` may be split over devices, and a queue would gather it again."""
    try:
        return bool(lax.axis_size(_AXIS))
    except NameError:
        return jax.device_count() == 1


def _work_off(batch: _Batch, own: PyTree, start: PyTree, runs: int, lanes: int) -> PyTree:
    """In each turn the idle lanes take the next runs, and all step until a quarter are idle.

    A straggler thus keeps its lane, and its steps go along with the first steps of later runs.
    """

    def advance(own: PyTree, begun: Stepping, fewest: Array | int) -> Stepping:
        def trip(last: Stepping) -> Stepping:
            states = _where(last[1], batch.step(own, last[0]), last[0])
            return states, last[1] & batch.unfinished(own, states)

        return lax.while_loop(lambda last: last[1].sum() > fewest, *steady(trip, begun))

    results = batch.whole(start, runs)
    wanting = batch.unfinished(own, results)
    if not isinstance(runs, int) or runs <= lanes:  # `jax.export` may leave the count open.
        return advance(own, (results, wanting), 0)[0]
    order, count = jnp.argsort(~wanting, stable=True), wanting.sum()

    def turn(last: _Queue) -> _Queue:
        place = last.served + jnp.cumsum(~last.busy) - 1
        fresh = ~last.busy & (place < count)
        held, served = jnp.where(fresh, order[place], last.held), last.served + fresh.sum()
        theirs, first = jax.tree.map(lambda table: take_runs(table, held), (own, start))
        begun = _where(fresh, batch.whole(first, lanes), last.states), last.busy | fresh
        states, busy = advance(theirs, begun, jnp.where(served < count, 3 * lanes // 4, 0))
        results = jax.tree.map(
            lambda table, new: table.at[held].set(new, mode="drop", unique_indices=True),
            last.results,
            states,
        )
        return _Queue(states, busy, held, served, results)

    # A lane that never gets a run holds a number that is out of range, so its result is dropped.
    spare = batch.whole(jax.tree.map(lambda table: table[:lanes], start), lanes)
    held = runs + jnp.arange(lanes)
    queue = _Queue(spare, jnp.zeros(lanes, bool), held, 0 * count, results)
    return lax.while_loop(lambda last: last.served < count, *steady(turn, queue)).results


def _where(chosen: Bool[Array, " lane"], states: PyTree, others: PyTree) -> PyTree:
    return jax.tree.map(partial(jax.vmap(jnp.where), chosen), states, others)
