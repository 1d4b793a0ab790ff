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
from asor_jax.backend.switch import accelerator_in_reach, as_on_accelerator, shortcuts_on

Result = TypeVar("Result")


def by_device(
    on_cpu: Callable[..., Result], on_accelerator: Callable[..., Result], *arguments: Any
) -> Result:
    """The choice is made when the program is compiled, so it follows the arrays."""
    if as_on_accelerator():
        return on_accelerator(*arguments)
    if not accelerator_in_reach():
        return on_cpu(*arguments)
    return lax.platform_dependent(*arguments, cpu=on_cpu, default=on_accelerator)


def by_entries(
    plain: Callable[..., Result], entrywise: Callable[..., Result], side: int, *arguments: Any
) -> Result:
    """`plain`, or for small matrices on a GPU `entrywise`, whose derivative is never compiled."""
    if side > ENTRYWISE_SIDE:
        return plain(*arguments)
    faster = jax.custom_jvp(entrywise)
    faster.defjvp(own_promotion()(partial(jax.jvp, plain)))
    return by_device(plain, faster, *vary(arguments, varying_axes(arguments)))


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

    # A matrix at a time keeps the branch a branch, and jaxlib's batched LAPACK calls can deadlock.
    @sequential_vmap
    def attempt(*matrices: Array) -> Result:
        result, sound = library(*matrices)
        return lax.cond(sound, lambda: result, lambda: rolled(*matrices))

    return by_device(attempt, rolled, *matrices)
