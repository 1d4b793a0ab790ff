"""What a smoothed path says of Q, as a disturbance smoother finds it.

A step adds L w to the state, for a factor L of its Q and a standard normal w. Let z be the next
row's state in units of its prediction, whose factor is S, and B = S⁻¹ L. Given the readings,

    E[w] = Bᵀ E[z],    I − Cov[w] = Bᵀ (I − Cov[z]) B.

The traces of E[w] E[w]ᵀ and of the second matrix are the step's `NoiseFit`.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.backend import fused_vmap, matmul
from asor_jax.kalman.noise_fit import NoiseFit
from asor_jax.linalg.dense import invert_lower
from asor_jax.sensor_errors.result import ProcessFit


def fit_process(
    prior_factor: Float[Array, "state state"],
    step_noises: Float[Array, "time state noise"],
    factors: Float[Array, "time augmented augmented"],
    means: Float[Array, "time augmented"],
    covs: Float[Array, "time augmented augmented"],
    shared: Float[Array, "time augmented constant"],
    intercepts: Float[Array, "time state"],
) -> tuple[ProcessFit, Float[Array, ""]]:
    """The fit, and the steps' sum of squares as the linearisation sees it.

    The latter is Σ E[w] · w₀, where w₀ is the same for the path that was linearised about.

    Args:
        prior_factor, step_noises: the first row's factor, and each row's next L.
        factors: each row's S.
        means, covs, shared: E[z], and Cov[z] = covs + shared · sharedᵀ.
        intercepts: by how much f of each of that path's rows misses its next row.
    """
    _, n, k = step_noises.shape

    def one_row(
        factor: Array, mean: Array, cov: Array, shared: Array, noise: Array, intercept: Array
    ) -> tuple[NoiseFit, NoiseFit, Array, Array]:
        whiten = invert_lower(factor)[:, :n]
        B = matmul(whiten, noise)
        w = matmul(B.T, mean)
        known = B - matmul(cov, B) - matmul(shared, matmul(shared.T, B))
        crossed = -(matmul(whiten, intercept) * mean).sum()
        whole = NoiseFit((w**2).sum(), jnp.maximum((B * known).sum(), 0))
        return whole, NoiseFit(w[:, None] * w, matmul(B.T, known)), w, crossed

    # The first row's prior takes the place of a step into it.
    both = prior_factor[None], step_noises[:-1]
    noises = jnp.concatenate([_widened(each, max(n, k)) for each in both])
    intercepts = jnp.pad(intercepts[:-1], ((1, 0), (0, 0)))
    tables = factors, means, covs, shared, noises, intercepts
    whole, matrices, shocks, crossed = fused_vmap(one_row)(*tables)
    fit = ProcessFit(
        start=NoiseFit(*(each[0] for each in whole)),
        steps=NoiseFit(*(jnp.pad(each[1:], (0, 1)) for each in whole)),
        matrices=NoiseFit(*(each[1:, :k, :k].sum(0) for each in matrices)),
        shocks=jnp.pad(shocks[1:, :k], ((0, 1), (0, 0))),
    )
    return fit, crossed.sum()


def _widened(
    factors: Float[Array, "time state k"], columns: int
) -> Float[Array, "time state column"]:
    more = columns - factors.shape[2]
    return jnp.pad(factors, ((0, 0), (0, 0), (0, more))) if more else factors
