"""What comes out."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from asor_jax.gaussian.linalg import safe_sqrt


class Posterior(eqx.Module):
    """The smoothed path, and the verdict on each reading.

    Attributes:
        mean: the state at each row. Angular states lie in (−π, π].
        cov: its covariance.
        weights: a reading counts as if its variance were R / weight. 0 where there is no reading.
        outlier_prob: the chance that a reading is an outlier. 0 where there is no reading.
        iterations: the sweeps that were run, the first included.
        converged: false if the run hit `max_iters` or went non-finite.
        learned: what the method learned about the outliers, by name.
    """

    mean: Float[Array, "*run time state"]
    cov: Float[Array, "*run time state state"]
    weights: Float[Array, "*run time sensor"]
    outlier_prob: Float[Array, "*run time sensor"]
    iterations: Int[Array, "*run"]
    converged: Bool[Array, "*run"]
    learned: dict[str, Float[Array, "..."]] = eqx.field(default_factory=dict)

    @property
    def std(self) -> Float[Array, "*run time state"]:
        """The standard deviation of each state."""
        return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))
