"""The default method, told that a wrong range is more often too long than too short."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.outliers.adaptive import Adaptive


class Skewed(Adaptive):
    """In a sparse log, that is often all that says which of two readings is the wrong one.

    Attributes:
        skew: The share of the outliers that are too long, less the share that are too short.
    """

    skew: Float[Array, ""]

    def _side_odds(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return 1 + self.skew * jnp.clip(distance, -1, 1)
