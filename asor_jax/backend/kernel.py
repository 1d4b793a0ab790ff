"""Have a loop over small matrices compiled as one piece of machine code.

jaxlib 0.10 runs a loop's operations one by one, and on small matrices starting each costs more
than its arithmetic. 0.12 fuses such loops by itself. Every version but 0.10.2 gets the plain
computation, as every accelerator does.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jaxlib.version

from asor_jax.backend.meshes import on_mesh
from asor_jax.backend.switch import cpu_shortcuts_on
from asor_jax.backend.tracing import GONE

Result = TypeVar("Result")


def kernels_help() -> bool:
    return (
        cpu_shortcuts_on()
        and jaxlib.version.__version__ == "0.10.2"
        # A program split over devices may gain collective operations, which no kernel can hold.
        and jax.device_count() == 1
        and not on_mesh()
        and not getattr(jax.config, "jax_disable_jit", False)
    )


def fused(compute: Callable[[], Result]) -> Result:
    """`compute()`, with the same value and derivatives. Under `vmap` the kernel gains a loop."""
    bind = _binder() if kernels_help() else None
    return compute() if bind is None else bind(compute)


def fused_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.vmap(function)`, as one kernel that loops over the leading axis."""
    return jax.vmap(lambda *arguments: fused(lambda: function(*arguments)))


@functools.cache
def _binder() -> Callable[[Callable[[], Any]], Any] | None:
    """None unless JAX has all that the primitive needs, also later, to transform and lower it."""
    try:
        from asor_jax.backend.primitive import bind
    except GONE:
        return None
    return bind
