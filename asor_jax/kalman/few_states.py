"""The filter for a few states on a GPU, where each run has a thread (docs/gpu.md).

There a loop over rows costs what its kernels take to launch. So the loop does only what the next
row waits for, entry by entry, and the links are made afterwards for all rows at once.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from asor_jax.backend import own_promotion, runs_last, scan, sum_rows, with_derivative_of
from asor_jax.kalman.steps import LinearRows, Link, filter_step, to_state, update
from asor_jax.kalman.system import Marginals
from asor_jax.linalg import entries
from asor_jax.linalg.dense import cholesky, orthogonalize, square
from asor_jax.linalg.entries import Entries, on_entries, tril, unpack


class Moved(NamedTuple):
    """A row after its readings and its dynamics. The next row's factor is that of [moved noise]."""

    z: Marginals
    mean: Float[Array, " state"]
    moved: Float[Array, "state state"]
    noise: Float[Array, "state k"]


def narrow_noise(noise: Float[Array, "state k"]) -> Float[Array, "state state"]:
    """A triangular factor. Q itself came as a covariance, so squaring this loses nothing."""
    return cholesky(square(noise), definite=True)


def filter_in_lanes(
    advance: Callable[[Marginals, PyTree], tuple[Moved, PyTree]], prior: Marginals, rows: PyTree
) -> tuple[Marginals, Link, PyTree]:
    """Each row's prediction, its link, and what else `advance` gives. Its noise must be narrow."""
    n, dtype = len(prior.mean), prior.mean.dtype
    start, unravel = ravel_pytree(prior)

    # Each array that a row hands on takes a kernel, so it hands on two.
    def step(numbers: Float[Array, " entry"], row: PyTree) -> tuple[Array, tuple[Array, PyTree]]:
        numbers, row = runs_last((numbers, row))
        (z, mean, moved, noise), more = advance(unravel(numbers), row)
        factor, basis = with_derivative_of(_next_factor, on_entries(next_factor))(moved, noise)
        later = ravel_pytree(Marginals(mean, factor))[0]
        return runs_last((later, (ravel_pytree((later, z, basis))[0], more)))

    def linked(stored: Float[Array, " entry"]) -> tuple[Marginals, Link]:
        predicted, z, basis = ravel_pytree((prior, prior, np.zeros((n, 2 * n), dtype)))[1](stored)
        # An entry here is a whole column, so there is a thread for each row of the link too.
        columns = np.fromiter(jnp.unstack(z.factor, axis=1), object)[None]
        gain, rest = project(columns, unpack(basis))
        cov = sum_rows([column[:, None] * column for column in rest[0]])
        return runs_last((predicted, Link(z.mean, jnp.stack(list(gain[0]), 1), cov)), n)

    stored, more = scan(step, start, rows)[1]
    later, links = jax.vmap(linked)(runs_last(stored, tables=True))
    predicted = jax.tree.map(lambda x, rest: jnp.concatenate([x[None], rest[:-1]]), prior, later)
    return predicted, links, more


def next_factor(moved: Entries, noise: Entries) -> tuple[Entries, Entries]:
    """The first rows of `predict_factor`'s triangularisation: [moved noise] = factor · basis."""
    return entries.orthogonalize(np.hstack([moved, tril(noise)]))


def _next_factor(moved: Array, noise: Array) -> tuple[Array, Array]:
    factor, _, basis = orthogonalize(jnp.hstack([moved, noise]), len(moved))
    return factor, basis


def project(spread: Entries, basis: Entries) -> tuple[Entries, Entries]:
    """Its other rows: [spread 0] = gain · basis + rest. The link's covariance is rest · restᵀ."""
    n = len(basis)
    directions = np.hstack([basis[:, :n], tril(basis[:, n:])])
    return entries.project(np.hstack([spread, entries.zeros(len(spread), n)]), directions)


def advance_linear(watched: int, predicted: Marginals, row: LinearRows) -> Moved:
    """`filter_step` up to its triangularisation, on entries. h reads only the leading states."""
    n, k = len(predicted.mean), watched
    predicted = predicted._replace(factor=tril(predicted.factor))
    z = Marginals(entries.zeros(n), entries.identity(n))
    z.mean[:k], z.factor[:k, :k] = update(
        Marginals(predicted.mean[:k], predicted.factor[:k, :k]),
        row._replace(information=row.information[:k, :k], pull=row.pull[:k]),
    )
    mean, factor = to_state(predicted, z)
    return Moved(z, row.transition @ mean + row.intercept, row.transition @ factor, row.noise)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def filter_linear(watched: int, prior: Marginals, rows: LinearRows) -> tuple[Marginals, Link]:
    """What scanning `filter_step` gives."""

    def advance(predicted: Marginals, row: LinearRows) -> tuple[Moved, None]:
        z, mean, moved = on_entries(lambda *given: advance_linear(watched, *given)[:3])(
            predicted, row
        )
        return Moved(z, mean, moved, row.noise), None

    rows = rows._replace(noise=jax.vmap(narrow_noise)(rows.noise))
    return filter_in_lanes(advance, prior, runs_last(rows, len(prior.mean), tables=True))[:2]


@filter_linear.defjvp
@own_promotion()
def _filter_linear_jvp(watched: int, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """With p a row's prediction, dp[k+1] = ∂step/∂p · dp[k] + ∂step/∂row · d row[k].

    Every p is known by now. So both terms' factors are found for all rows at once, and the loop is
    left with one product a row, in reverse mode too.
    """
    predicted, links = filter_linear(watched, *primals)
    n, unravel = predicted.mean.shape[1], ravel_pytree(jax.tree.map(lambda x: x[0], links))[1]

    def packed(state: Marginals) -> Float[Array, " entry"]:
        return jnp.concatenate([state.mean, *(state.factor[i, : i + 1] for i in range(n))])

    def unpacked(numbers: Float[Array, " entry"]) -> Marginals:
        mean, *rows = jnp.split(numbers, n + np.cumsum(range(n)))
        return Marginals(mean, jnp.stack([jnp.pad(row, (0, n - len(row))) for row in rows]))

    def step(numbers: Float[Array, " entry"], row: LinearRows) -> tuple[Array, Array]:
        later, (_, link) = filter_step(runs_last(unpacked(numbers), n), row)
        return runs_last((packed(later), ravel_pytree(link)[0]), n)

    def add_row(change: Float[Array, " entry"], row: tuple[Array, Array]) -> tuple[Array, Array]:
        change, (slope, direct) = runs_last((change, row), n)
        return runs_last((slope * change).sum(1) + direct, n), change

    at = jax.vmap(packed)(predicted)
    slopes = runs_last(jax.vmap(jax.jacfwd(step))(at, primals[1]), n, tables=True)
    direct = jax.jvp(partial(jax.vmap(step), at), primals[1:], tangents[1:])[1]
    changes = scan(add_row, packed(tangents[0]), (slopes[0], direct[0]))[1]
    of_links = runs_last((slopes[1] * changes[:, None]).sum(2) + direct[1], n, tables=True)
    return (predicted, links), (jax.vmap(unpacked)(changes), jax.vmap(unravel)(of_links))
