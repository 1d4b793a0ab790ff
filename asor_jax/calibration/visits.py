"""How often the target comes back to a place (docs/derivation.md).

An antenna's pattern, a reflection or a wrong height gives the same error on each visit. The model
takes every visit for fresh evidence, so the likelihood is tempered by their number.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from asor_jax.calibration.priors import Priors
from asor_jax.linalg.states import Space

# The places whose visits are counted. Their mean needs no more.
_PLACES = 32


def count_visits(
    path: Float[Array, "time state"],
    unpadded: Bool[Array, " time"],
    metric: Float[Array, "state state"],
    space: Space,
    priors: Priors,
) -> Float[Array, ""]:
    """The mean number of times that the path enters the place of one of its rows: 1 or more.

    A move d changes a usual reading by √(dᵀ · metric · d) times its noise. At the distance r from a
    place's centre, in units of the place's size, the target is in it to the degree exp(−r⁴). Each
    visit takes that from 0 to 1 and back, so the visits are half its total variation.
    """
    count = unpadded.sum()
    centres = path[((jnp.arange(_PLACES) + 0.5) / _PLACES * count).astype(int)]

    def squared_distances(centre: Float[Array, " state"]) -> Float[Array, " time"]:
        moves = space.minus(path, centre)
        return ((moves @ metric) * moves).sum(1)

    squares = lax.map(squared_distances, centres)
    size = priors.place**2 * squares.mean(where=unpadded) + priors.least_place**2
    inside = jnp.where(unpadded, jnp.exp(-((squares / size) ** 2)), 0)
    visits = jnp.abs(jnp.diff(inside, prepend=0, append=0)).sum(1).mean() / 2
    return jnp.where(visits > 1, visits, 1)  # and not NaN, if the path is
