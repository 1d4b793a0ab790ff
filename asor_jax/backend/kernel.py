"""Have a loop over small matrices compiled as one piece of machine code.

jaxlib 0.10 runs a loop's operations one by one, and on small matrices starting each costs more
than its arithmetic. 0.12 fuses such loops by itself. Every version but 0.10.2 gets the plain
computation, as every accelerator does.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jaxlib.version

Result = TypeVar("Result")

# XLA hands a sum over this many entries to a library, which no kernel can call.
LIBRARY_SUM = 4096


def kernels_help() -> bool:
    return (
        jaxlib.version.__version__ == "0.10.2"
        and jax.default_backend() == "cpu"
        # A program split over devices may gain collective operations, which no kernel can hold.
        and jax.device_count() == 1
        and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
    )


def fused(compute: Callable[[], Result]) -> Result:
    """`compute()`, with the same value and derivatives. Under `vmap` the kernel gains a loop."""
    if not kernels_help():
        return compute()
    from asor_jax.backend.primitive import bind  # written against that one version

    return bind(compute)


def fused_vmap(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jax.vmap(function)`, as one kernel that loops over the leading axis."""
    return jax.vmap(lambda *arguments: fused(lambda: function(*arguments)))
