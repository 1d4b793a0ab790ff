"""Where the sweeps meet the methods: residuals go one way, weights the other."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .checks import check_shape
from .gaussian.system import Comparison, Rows, System
from .outliers.method import Method, Residuals, State, Weights


def as_residuals(comparison: Comparison, rows: Rows) -> Residuals:
    return Residuals(comparison.residual, comparison.predicted.variance, rows.seen, rows.noise_std)


def blank_state(system: System, method: Method) -> State:
    dtype = system.prior.mean.dtype
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), method.init(system.rows.seen))


def reweigh(
    method: Method, comparison: Comparison, rows: Rows, state: State
) -> tuple[Weights, State]:
    """The method's verdict, with its site filled in and zeros where there is no reading."""
    dtype = comparison.residual.dtype
    weights, state = method.step(as_residuals(comparison, rows), state)
    if weights.site is None:
        weights = weights._replace(site=(weights.weight, jnp.zeros_like(weights.weight)))

    def keep_seen(table: Array) -> Array:
        label = f"Each array in the Weights from {type(method).__name__}.step"
        check_shape(label, jnp.shape(table), {"(T, m)": rows.seen.shape})
        return jnp.where(rows.seen, table, 0).astype(dtype)

    return jax.tree.map(keep_seen, weights), jax.tree.map(lambda x: jnp.asarray(x, dtype), state)
