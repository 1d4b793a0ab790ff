"""Questions about tracing that JAX's stable interface does not answer."""

from collections.abc import Callable
from typing import Any

import jax

# What JAX raises once a module, a name, a parameter or a signature of its insides has gone.
GONE = (ImportError, AttributeError, LookupError, TypeError)


def under_transformation() -> bool:
    """Whether jit, vmap or grad is at work, even on nothing but what a function closes over.

    True if JAX will not say, since code that can be traced is right in either case.
    """
    try:
        from jax.extend.core import get_opaque_trace_state

        here = get_opaque_trace_state()
        with jax.core.eval_context():
            return here != get_opaque_trace_state()
    except GONE:
        return True


def holds_custom_vjp(compute: Callable[[], Any]) -> bool:
    """Judging by its printed program, which names one however deep it lies."""
    return "custom_vjp_call" in str(jax.make_jaxpr(compute)())


def program_of(traced: Any) -> Any:
    """The `Jaxpr` that `jax.make_jaxpr` made. Older releases wrap it; newer ones return it bare."""
    from jax.extend.core import Jaxpr

    return traced if isinstance(traced, Jaxpr) else traced.jaxpr
