"""What goes in: a state-space model with independent sensors."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float

from asor_jax.checks import (
    check_covariance,
    check_range,
    check_shape,
    float_array,
    mask_array,
)


class Model(eqx.Module):
    """x[k] = f(x[k−1]) + N(0, Q) and y[k] = h(x[k]) + N(0, diag R), with n states and m sensors.

    Args:
        initial_mean: (n,), the prior mean of the first row.
        initial_cov: (n, n), its covariance. It may be singular.
        dynamics: f, as `x -> x`, or `(x, u) -> x` when inputs are given.
        dynamics_cov: Q, as (n, n), (T, n, n) or `u -> (n, n)`. Entry k is the step into row k, so
            entry 0 is never used. It may be singular.
        measurement: h, as `x -> (m,)`, or `(x, u) -> (m,)` when inputs are given.
        measurement_var: R, the variance of a good reading: a number, (m,) or (T, m).
        angular: (m,) bool, the readings that are angles in radians.
        angular_state: (n,) bool, the states that are.
    """

    initial_mean: Float[Array, " state"]
    initial_cov: Float[Array, "state state"]
    dynamics: Callable[..., Float[Array, " state"]]
    dynamics_cov: Float[Array, "*time state state"] | Callable[[Any], Float[Array, "state state"]]
    measurement: Callable[..., Float[Array, " sensor"]]
    measurement_var: Float[Array, "..."]
    angular: Bool[Array, " sensor"] | None
    angular_state: Bool[Array, " state"] | None

    def __init__(
        self,
        initial_mean: Any,
        initial_cov: Any,
        dynamics: Callable[..., Any],
        dynamics_cov: Any,
        measurement: Callable[..., Any],
        measurement_var: Any,
        angular: Any = None,
        angular_state: Any = None,
    ) -> None:
        self.initial_mean = float_array("initial_mean", initial_mean)
        self.initial_cov = float_array("initial_cov", initial_cov)
        self.dynamics = _as_pytree("dynamics", dynamics)
        convert = _as_pytree if callable(dynamics_cov) else float_array
        self.dynamics_cov = convert("dynamics_cov", dynamics_cov)
        self.measurement = _as_pytree("measurement", measurement)
        self.measurement_var = float_array("measurement_var", measurement_var)
        self.angular = None if angular is None else mask_array("angular", angular)
        self.angular_state = (
            None if angular_state is None else mask_array("angular_state", angular_state)
        )
        check_model(self)


def check_model(model: Model) -> None:
    """Everything that can be checked without the data. `eqx.tree_at` bypasses the constructor."""
    if not isinstance(model, Model):
        raise TypeError(f"model must be an asor_jax.Model, got {type(model).__name__}.")
    mean = float_array("initial_mean", model.initial_mean)
    if mean.ndim != 1 or not mean.size:
        raise ValueError(f"initial_mean must have shape (n,) with n ≥ 1, got {mean.shape}.")
    n = len(mean)
    check_range("initial_mean", mean)
    check_shape("initial_cov", model.initial_cov.shape, {"(n, n)": (n, n)})
    check_covariance("initial_cov", model.initial_cov)
    if not callable(model.dynamics_cov):
        shape = model.dynamics_cov.shape
        if len(shape) > 3 or shape[-2:] != (n, n):
            raise ValueError(
                f"dynamics_cov must have shape (n, n) = {(n, n)} or (T, n, n), got {shape}."
            )
        check_covariance("dynamics_cov", model.dynamics_cov, first_row=1)
    if model.angular_state is not None:
        check_shape("angular_state", model.angular_state.shape, {"(n,)": (n,)})
    variance = float_array("measurement_var", model.measurement_var)
    check_range("measurement_var (one variance a sensor, not a matrix)", variance, 0)


def _as_pytree(name: str, function: Any) -> Any:
    """A bare function would be a leaf, which `jax.jit` and `jax.vmap` refuse."""
    if not callable(function):
        raise TypeError(
            f"{name} must be a function, got {type(function).__name__}. "
            "For a matrix M, pass `lambda x: M @ x`."
        )
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
