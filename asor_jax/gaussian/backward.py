"""The Rauch-Tung-Striebel backward pass."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import fused, fused_vmap, matmul, scan
from asor_jax.gaussian.linalg import cholesky
from asor_jax.gaussian.steps import Link, to_state
from asor_jax.gaussian.system import Marginals


def backward(predicted: Marginals, links: Link, parallel: bool) -> Marginals:
    """The smoothed marginals."""
    return fused_vmap(_marginal)(predicted, *smooth_whitened(links, parallel))


def smooth_whitened(
    links: Link, parallel: bool
) -> tuple[Float[Array, "time state *column"], Float[Array, "time state state"]]:
    """The smoothed mean and covariance of each row's z. The latter is a sum of positive terms."""
    n, dtype = links.shift.shape[1], links.shift.dtype
    # Nothing is read after the last row, so z there keeps its prior.
    end = Link(jnp.zeros_like(links.shift[0]), jnp.zeros((n, n), dtype), jnp.eye(n, dtype=dtype))
    if parallel:
        closed = jax.tree.map(lambda rows, last: jnp.concatenate([rows, last[None]]), links, end)
        chained = lax.associative_scan(jax.vmap(_chain), closed, reverse=True)
        return chained.shift[:-1], chained.cov[:-1]

    def step(later: Link, link: Link) -> tuple[Link, tuple[jax.Array, jax.Array]]:
        here = _chain(later, link)._replace(gain=end.gain)
        return here, (here.shift, here.cov)

    return fused(lambda: scan(step, end, links, reverse=True)[1])


def _marginal(
    predicted: Marginals, mean: Float[Array, " state"], cov: Float[Array, "state state"]
) -> Marginals:
    return to_state(predicted, Marginals(mean, cholesky(cov, definite=True)))


def _chain(later: Link, link: Link) -> Link:
    return Link(
        shift=link.shift + matmul(link.gain, later.shift),
        gain=matmul(link.gain, later.gain),
        cov=link.cov + matmul(matmul(link.gain, later.cov), link.gain.T),
    )
