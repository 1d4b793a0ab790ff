"""Choose between forms of one computation, by its size and by the device that will run it."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from asor_jax.backend.limits import ENTRYWISE_SIDE, LAPACK_SIDE, UNROLLED_SIDE
from asor_jax.backend.meshes import vary, varying_axes
from asor_jax.backend.settings import own_promotion
from asor_jax.backend.switch import (
    accelerator_in_reach,
    as_on_accelerator,
    shortcuts_on,
    tracing_for,
)

Result = TypeVar("Result")


def by_device(
    on_cpu: Callable[..., Result], on_accelerator: Callable[..., Result], *arguments: Any
) -> Result:
    """The choice is made when the program is compiled, so it follows the arrays."""
    if as_on_accelerator():
        return on_accelerator(*arguments)
    if not accelerator_in_reach():
        return on_cpu(*arguments)

    def branch(accelerator: bool, *arguments: Any) -> Result:
        with tracing_for(accelerator):
            return (on_accelerator if accelerator else on_cpu)(*arguments)

    return lax.platform_dependent(
        *arguments, cpu=partial(branch, False), default=partial(branch, True)
    )


def by_states(
    general: Callable[..., Result], few: Callable[..., Result], states: int, *arguments: Any
) -> Result:
    """`general`, or for a few states on a GPU `few`."""
    if states > ENTRYWISE_SIDE:
        return general(*arguments)
    return by_device(general, few, *vary(arguments, varying_axes(arguments)))


def with_derivative_of(
    plain: Callable[..., Result], faster: Callable[..., Result]
) -> Callable[..., Result]:
    """`faster`, whose derivative is never compiled."""
    function = jax.custom_jvp(faster)

    # Under `vmap`, JAX takes for granted that a rule puts the batch on the same axes as its
    # function does. Only calling the function for the values makes sure of that.
    @function.defjvp
    @own_promotion()
    def both(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
        return function(*primals), jax.jvp(plain, primals, tangents)[1]

    return function


def one_at_a_time(library: Callable[..., Result]) -> Callable[..., Result]:
    """A call to LAPACK that `vmap` makes a loop of, on a CPU.

    jaxlib shares a batched one among XLA's threads, and blocks one of them until it is done. When
    as many programs do so at once as there are threads, none is left to do the work.
    """
    in_turn = sequential_vmap(lambda *matrices: library(*matrices))  # It would trace the defaults.
    return with_derivative_of(library, lambda *matrices: by_device(in_turn, library, *matrices))


def factorize(
    loop: Callable[..., Result],
    library: Callable[..., tuple[Result, Array]],
    entrywise: Callable[..., Result] | None,
    side: int,
    *matrices: Array,
) -> Result:
    """`loop(*matrices, unroll=...)`, or another form where that is faster, and sound."""
    rolled = partial(loop, unroll=False)
    if entrywise is not None and side <= ENTRYWISE_SIDE:
        return by_device(rolled, entrywise, *matrices)
    if side <= UNROLLED_SIDE:
        return by_device(rolled, partial(loop, unroll=True), *matrices)
    if side < LAPACK_SIDE or not shortcuts_on():
        return rolled(*matrices)

    # A matrix at a time keeps the branch a branch, and cannot deadlock: see `one_at_a_time`.
    @sequential_vmap
    def attempt(*matrices: Array) -> Result:
        result, sound = library(*matrices)
        return lax.cond(sound, lambda: result, lambda: rolled(*matrices))

    return by_device(attempt, rolled, *matrices)
