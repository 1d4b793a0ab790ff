"""What comes out."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from asor_jax.linalg.dense import safe_sqrt


class EstimatedErrors(eqx.Module):
    """The sensors' lasting errors, as in `Posterior.errors`. A part that was left out is 0.

    Attributes:
        offset: (groups,), in the readings' units.
        gain: (groups,); 0.01 is 1 %.
        bias: (m,).
        drift: (T, m), before it is scaled by the growth.
        offset_std: (groups,), the standard deviation of `offset`.
        gain_std: (groups,), that of `gain`.
        bias_std: (m,), that of `bias`.
        drift_std: (T, m), that of `drift`.
    """

    offset: Float[Array, "*run group"]
    gain: Float[Array, "*run group"]
    bias: Float[Array, "*run sensor"]
    drift: Float[Array, "*run time sensor"]
    offset_std: Float[Array, "*run group"]
    gain_std: Float[Array, "*run group"]
    bias_std: Float[Array, "*run sensor"]
    drift_std: Float[Array, "*run time sensor"]


class Posterior(eqx.Module):
    """The smoothed path, and the verdict on each reading. A batch has a leading axis of runs.

    Attributes:
        mean: (T, n), the state at each row. No angle and no rotation is beyond a half turn.
        cov: (T, n, n), its covariance. A rotation's is in the body's frame.
        weights: (T, m). A reading counts as if its variance were R / weight. 0 where there is no
            reading.
        outlier_prob: (T, m), the chance that a reading is an outlier. 0 where there is no reading.
        iterations: the sweeps that were run, the first included.
        converged: false if the run hit `max_iters` or went non-finite.
        learned: what the method learned about the outliers, by name.
        errors: the lasting errors, if the model has any. `cov` covers them.
        dynamics_scale: (T,), the factor on the Q of the step into each row, if the model has
            manoeuvres.

    Under `linearize="filter"`, `weights` and `outlier_prob` are computed from the last sweep, as in
    the paper. Under "posterior" they are those that it used.

    Examples:
        ```python
        low, high = posterior.mean - 2 * posterior.std, posterior.mean + 2 * posterior.std
        rows, sensors = np.nonzero(posterior.outlier_prob > 0.5)
        ```
    """

    mean: Float[Array, "*run time state"]
    cov: Float[Array, "*run time state state"]
    weights: Float[Array, "*run time sensor"]
    outlier_prob: Float[Array, "*run time sensor"]
    iterations: Int[Array, "*run"]
    converged: Bool[Array, "*run"]
    learned: dict[str, Float[Array, "..."]] = eqx.field(default_factory=dict)
    errors: EstimatedErrors | None = None
    dynamics_scale: Float[Array, "*run time"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle of layout 1 lacks the last two fields."""
        vars(self).update({"errors": None, "dynamics_scale": None} | state)

    @property
    def std(self) -> Float[Array, "*run time state"]:
        """The standard deviation of each state."""
        return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


class RowEstimate(eqx.Module):
    """What `Online` knows of the row `lag` rows back.

    Attributes:
        mean: (n,), the state.
        cov: (n, n), its covariance.
        weights: (m,), as one row of a `Posterior`'s.
        outlier_prob: (m,), likewise.
        row: its number, from 0. It is negative in the first `lag` steps, in which `mean` and `cov`
            describe row 0 as far as it is known.
        learned: what the method has learned from the latest readings.
    """

    mean: Float[Array, "*time state"]
    cov: Float[Array, "*time state state"]
    weights: Float[Array, "*time sensor"]
    outlier_prob: Float[Array, "*time sensor"]
    row: Int[Array, "*time"]
    learned: dict[str, Float[Array, "..."]]

    @property
    def std(self) -> Float[Array, "*time state"]:
        """The standard deviation of each state."""
        return safe_sqrt(jnp.diagonal(self.cov, axis1=-2, axis2=-1))


def _let_export(kind: type) -> None:
    """Every field is a child, so all instances share what else JAX keeps of their structure."""
    blank = kind(*(None for _ in dataclasses.fields(kind)))
    _, shared = jax.tree.structure(blank).node_data()  # type: ignore[attr-defined]
    jax.export.register_pytree_node_serialization(
        kind,
        serialized_name=f"asor_jax.{kind.__name__}",
        serialize_auxdata=lambda _: b"",
        deserialize_auxdata=lambda _: shared,
    )


for _kind in (EstimatedErrors, Posterior, RowEstimate):
    _let_export(_kind)
