"""The Rauch-Tung-Striebel backward pass."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.backend import fused, fused_vmap, matmul
from asor_jax.gaussian.linalg import cholesky
from asor_jax.gaussian.steps import Link, to_state
from asor_jax.gaussian.system import Marginals


def backward(predicted: Marginals, links: Link, parallel: bool) -> Marginals:
    """The smoothed marginals. Each covariance is a sum of positive terms."""
    n, dtype = links.shift.shape[1], links.shift.dtype
    # Nothing is read after the last row, so z there keeps its prior.
    end = Link(jnp.zeros(n, dtype), jnp.zeros((n, n), dtype), jnp.eye(n, dtype=dtype))
    if parallel:
        closed = jax.tree.map(lambda rows, last: jnp.concatenate([rows, last[None]]), links, end)
        chained = lax.associative_scan(jax.vmap(_chain), closed, reverse=True)
        mean, cov = chained.shift[:-1], chained.cov[:-1]
    else:

        def step(later: Link, link: Link) -> tuple[Link, tuple[jax.Array, jax.Array]]:
            here = _chain(later, link)._replace(gain=end.gain)
            return here, (here.shift, here.cov)

        mean, cov = fused(lambda: lax.scan(step, end, links, reverse=True)[1])
    return fused_vmap(_marginal)(predicted, mean, cov)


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
