"""Products and sums of small matrices, in the forms that XLA runs fastest."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend.kernel import LIBRARY_SUM, fused_vmap

# XLA splits a longer sum into stages, which are slower than a product of matrix and vector.
_SHORT_SUM = 32


def matmul(a: Float[Array, "i j"], b: Float[Array, "j *k"]) -> Float[Array, "i *k"]:
    """a @ b at full precision, in a form that `fused` can hold."""
    if len(b) <= _SHORT_SUM and len(a) * b.size < LIBRARY_SUM:
        return (a * b).sum(1) if b.ndim == 1 else (a[:, :, None] * b).sum(1)
    if b.ndim == 1:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return fused_vmap(lambda row: jnp.matmul(b.T, row, precision=lax.Precision.HIGHEST))(a)


def sum_rows(a: Float[Array, "i j"]) -> Float[Array, " j"]:
    """`a.sum(0)`, likewise."""
    return a.sum(0) if a.size < LIBRARY_SUM else matmul(a.T, jnp.ones(len(a), a.dtype))
