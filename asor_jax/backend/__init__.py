"""All that depends on the device or on a release of JAX. None of it changes a result.

Each shortcut has a plain computation beside it. That runs when the shortcut does not apply, when
JAX lacks something that it needs, and when the environment has ASOR_JAX_SHORTCUTS=0.
"""

from asor_jax.backend.arctan import arctan2
from asor_jax.backend.forms import by_states, factorize, one_at_a_time, with_derivative_of
from asor_jax.backend.jitting import jit
from asor_jax.backend.kernel import fused, fused_vmap
from asor_jax.backend.lanes import runs_last, unfused
from asor_jax.backend.meshes import scan
from asor_jax.backend.products import diagonal, matmul, quadratic_forms, sum_rows
from asor_jax.backend.rows import each_row, rows_apart
from asor_jax.backend.settings import own_promotion
from asor_jax.backend.tracing import states_read

__all__ = [
    "arctan2",
    "by_states",
    "diagonal",
    "each_row",
    "factorize",
    "fused",
    "fused_vmap",
    "jit",
    "matmul",
    "one_at_a_time",
    "own_promotion",
    "quadratic_forms",
    "rows_apart",
    "runs_last",
    "scan",
    "states_read",
    "sum_rows",
    "unfused",
    "with_derivative_of",
]
