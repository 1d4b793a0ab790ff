"""The Rauch-Tung-Striebel backward pass."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import by_states, fused, fused_vmap, matmul, runs_last, scan
from asor_jax.kalman.steps import Link, to_state
from asor_jax.kalman.system import Marginals
from asor_jax.linalg.dense import cholesky
from asor_jax.linalg.states import PLAIN, Space


def backward(predicted: Marginals, links: Link, parallel: bool, space: Space = PLAIN) -> Marginals:
    """The smoothed marginals. A linear model's changes are plain, whatever its states are."""
    return fused_vmap(partial(_marginal, space))(predicted, *smooth_whitened(links, parallel))


def smooth_whitened(
    links: Link, parallel: bool
) -> tuple[Float[Array, "time state *column"], Float[Array, "time state state"]]:
    """The smoothed mean and covariance of each row's z. The latter is a sum of positive terms."""
    if parallel:
        closed = jax.tree.map(lambda rows, last: jnp.vstack([rows, last[None]]), links, _end(links))
        chained = lax.associative_scan(jax.vmap(chain), closed, reverse=True)
        return chained.shift[:-1], chained.cov[:-1]
    if links.shift.ndim > 2:
        return _scan_links(links)
    return by_states(_scan_links, _scan_in_lanes, links.shift.shape[1], links)


def _scan_links(links: Link) -> tuple[jax.Array, jax.Array]:
    end = _end(links)

    def step(later: Link, link: Link) -> tuple[Link, tuple[jax.Array, jax.Array]]:
        here = chain(later, link)._replace(gain=end.gain)
        return here, (here.shift, here.cov)

    return fused(lambda: scan(step, end, links, reverse=True)[1])


def _scan_in_lanes(links: Link) -> tuple[jax.Array, jax.Array]:
    """For a GPU, with `chain` as a single sum, and so a single kernel:

    [cov mean] ← [link.cov link.shift] + gain · [cov mean] · diag(gainᵀ, 1)
    """
    n, end = links.shift.shape[1], _end(links)
    corner = np.diag(np.arange(n + 1) == n)

    def step(later: Float[Array, "state column"], link: Link) -> tuple[Array, Array]:
        later, link = runs_last((later, link))
        right = runs_last(jnp.pad(link.gain, (0, 1)) + corner)
        terms = runs_last(link.gain[:, None, :, None] * later * right[:, None])
        here = runs_last(jnp.column_stack([link.cov, link.shift]) + terms.sum((2, 3)))
        return here, here

    start = jnp.column_stack([end.cov, end.shift])
    table = runs_last(scan(step, start, links, reverse=True, unroll=5)[1], tables=True)
    return table[..., n], table[..., :n]


def _end(links: Link) -> Link:
    """Nothing is read after the last row, so z there keeps its prior."""
    identity = jnp.eye(links.shift.shape[1], dtype=links.shift.dtype)
    return Link(jnp.zeros_like(links.shift[0]), jnp.zeros_like(identity), identity)


def _marginal(
    space: Space,
    predicted: Marginals,
    mean: Float[Array, " state"],
    cov: Float[Array, "state state"],
) -> Marginals:
    return to_state(predicted, Marginals(mean, cholesky(cov, definite=True)), space)


def chain(later: Link, link: Link) -> Link:
    """The link across both steps. From one with no gain, that is the smoothed z."""
    return Link(
        shift=link.shift + matmul(link.gain, later.shift),
        gain=matmul(link.gain, later.gain),
        cov=link.cov + matmul(matmul(link.gain, later.cov), link.gain.T),
    )
