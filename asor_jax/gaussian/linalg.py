"""Small dense algebra that accepts singular matrices and keeps finite derivatives.

LAPACK's Cholesky fails on a singular matrix, its QR has no derivative there, and inside a scan
either costs more to call than to run. Each routine here is one loop over columns, so its compile
time does not depend on the size. Every threshold is relative to its own row, so states may differ
in scale by any factor.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from asor_jax.backend import matmul, scan


def square(factor: Float[Array, "n k"]) -> Float[Array, "n n"]:
    """The covariance that a factor stands for."""
    return matmul(factor, factor.T)


def diagonal(matrix: Float[Array, "n n"]) -> Float[Array, " n"]:
    """As a slice, since `jnp.diagonal` gathers, and its gradient scatters."""
    return lax.slice(matrix.ravel(), (0,), (matrix.size,), (len(matrix) + 1,))


def safe_sqrt(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose derivative at zero is zero."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def over(value: Float[Array, "..."], size: Float[Array, "..."]) -> Float[Array, "..."]:
    """value / size, and 0 where the size is."""
    return jnp.where(size == 0, 0, value / jnp.where(size == 0, 1, size))


def wrap(
    value: Float[Array, "*batch n"], angular: Bool[Array, " n"] | None
) -> Float[Array, "*batch n"]:
    """Bring the entries that are angles into (−π, π]."""
    if angular is None:
        return value
    turns = jnp.ceil(lax.stop_gradient(value) * (0.5 / jnp.pi) - 0.5)
    return value - jnp.where(angular, 2 * jnp.pi * turns, 0)


def cholesky(cov: Float[Array, "n n"], *, definite: bool = False) -> Float[Array, "n n"]:
    """The lower factor of a positive semi-definite matrix; NaN if it is clearly indefinite.

    A pivot lost in rounding gives a zero column. With `definite` it is raised to the size of the
    rounding instead, which repairs a matrix that is known to be definite in exact arithmetic.
    """
    n = len(cov)
    eps = jnp.finfo(cov.dtype).eps

    def take_column(rest: Array, column: tuple[Array, Array]) -> tuple[Array, Array]:
        j, size = column
        pivot = rest[j, j]
        if definite:
            pivot = jnp.maximum(pivot, 4 * eps * size)
            scale = _inverse_root(pivot, 0.0)
            entries = jnp.where(_indices(n) == j, pivot, rest[j]) * scale
        else:
            scale = _inverse_root(pivot, 4 * eps * jnp.abs(size))
            entries = rest[j] * scale + jnp.where(pivot < -1e-3 * size, jnp.nan, 0)
        return rest - entries[:, None] * entries, entries

    _, columns = scan(take_column, (cov + cov.T) / 2, (_indices(n), diagonal(cov)))
    return jnp.tril(columns.T)


def triangularize(
    factor: Float[Array, "rows k"], n: int
) -> tuple[Float[Array, "rows n"], Float[Array, "rows k"]]:
    """Split factor·factorᵀ into L·Lᵀ + E·Eᵀ, with L's first n rows lower triangular and E's zero.

    This is modified Gram-Schmidt on the first n rows, whose triangular factor is as accurate as
    Householder's.
    """
    floors = (4 * jnp.finfo(factor.dtype).eps) ** 2 * (factor[:n] ** 2).sum(1)

    def project_out(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        j, floor = row
        products = matmul(rest, rest[j])
        scale = _inverse_root(products[j], floor)
        entries = products * scale
        return rest - entries[:, None] * (rest[j] * scale), entries

    rest, columns = scan(project_out, factor, (_indices(n), floors))
    return jnp.tril(columns.T), rest


def condition(
    information: Float[Array, "k k"], pull: Float[Array, "k *column"]
) -> tuple[Float[Array, "k *column"], Float[Array, "k k"]]:
    """Mean and lower factor of z ~ N(0, I) after a likelihood exp(pull·z − ½ z·information·z).

    Eliminating from the last variable makes the factor of the inverse come out lower triangular.
    """
    k = len(pull)
    identity = jnp.eye(k, dtype=pull.dtype)
    # No exact pivot is under 1; one under its rounding error says nothing.
    floors = jnp.maximum(0.5, 4 * jnp.finfo(pull.dtype).eps * diagonal(information))

    def eliminate(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        j, floor = row
        entries = rest[j] * lax.rsqrt(jnp.maximum(rest[j, j], floor))
        return rest - entries[:k, None] * entries, entries[k:]

    stacked = jnp.concatenate([identity + information, identity, pull.reshape(k, -1)], axis=1)
    _, rows = scan(eliminate, stacked, (_indices(k), floors), reverse=True)
    factor = rows[:, :k].T
    return matmul(factor, rows[:, k:].reshape(pull.shape)), factor


def invert_lower(factor: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a lower triangular matrix, with a zero row for each zero pivot."""
    n = len(factor)
    pivots = diagonal(factor)
    scales = over(jnp.ones_like(pivots), pivots)

    def substitute(rest: Array, column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        j, entries, scale = column
        row = rest[j] * scale
        return rest - entries[:, None] * row, row

    return scan(substitute, jnp.eye(n, dtype=factor.dtype), (_indices(n), factor.T, scales))[1]


def squared_distance(error: Float[Array, " n"], cov: Float[Array, "n n"]) -> Float[Array, ""]:
    """Mahalanobis's. Directions without variance are left out."""
    return (matmul(invert_lower(cholesky(cov)), error) ** 2).sum()


def _indices(n: int) -> Array:
    # Unsigned, so that indexing needs no test for a negative index.
    return jnp.arange(n, dtype=jnp.uint32)


def _inverse_root(value: Float[Array, ""], floor: Float[Array, ""] | float) -> Float[Array, ""]:
    usable = value > floor
    return jnp.where(usable, lax.rsqrt(jnp.where(usable, value, 1)), 0)
