"""How far one corrupted row can move the posterior: the paper's posterior influence function."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from asor_jax.backend import jit, matmul, own_promotion
from asor_jax.batch.spread import map_runs, plan_runs
from asor_jax.checks import (
    check_choice,
    check_covariance,
    check_shape,
    float_array,
    is_traced,
    real_array,
)
from asor_jax.linalg.dense import cholesky, invert_lower
from asor_jax.linalg.states import Space
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.smoothing.options import Options, as_method, strict
from asor_jax.smoothing.prepare import as_recording, working_dtype
from asor_jax.smoothing.smoother import solve
from asor_jax.study.metrics import as_space


@own_promotion()
def kl_divergence(
    mean: Any,
    cov: Any,
    other_mean: Any,
    other_cov: Any,
    *,
    angular_state: Any = None,
    rotations: Any = None,
) -> Float[Array, "*batch"]:
    """KL(N(mean, cov) ‖ N(other_mean, other_cov)), in nats.

    Singular Gaussians are compared on their common support, and are infinitely far apart if their
    supports differ.

    Args:
        mean: (..., n). The leading axes of all four arrays broadcast.
        cov: (..., n, n).
        other_mean: (..., n).
        other_cov: (..., n, n).
        angular_state: (n,) bool, the states whose difference wraps.
        rotations: as in `Model`. The two are then compared in the second one's frame.

    Returns:
        One divergence for each pair, in the shape of the leading axes.

    Examples:
        ```python
        print(asor.kl_divergence([1.0, 0.0], np.eye(2), [0.0, 0.0], np.eye(2)))  # 0.5
        ```
    """
    first, second = _gaussian("", mean, cov), _gaussian("other_", other_mean, other_cov)
    n = first[0].shape[-1]
    check_shape("other_mean's last axis", second[0].shape[-1:], {"mean's": (n,)})
    return _divergences(*first, *second, as_space(angular_state, rotations, n))


@own_promotion()
def posterior_influence(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    row: Any,
    corruption: Any,
    direction: Literal["corrupted||clean", "clean||corrupted"] = "corrupted||clean",
    inputs: PyTree = None,
    **options: Any,
) -> Float[Array, "*batch"]:
    """The KL divergence between one row's smoothed marginals with and without a corruption.

    A method is robust if this stays bounded however large the corruption is. Values under about
    `tol`² are within the smoother's stopping error, and a run that went non-finite gives NaN.

    Args:
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        method: how outliers are treated. None is `Adaptive()`.
        row: the index of the row to corrupt. It may be traced; out of range, it then gives NaN.
        corruption: (..., m), added to that row's readings, in their units. NaN removes a reading.
        direction: the order of the divergence's arguments. The default is the paper's definition;
            its expansion uses the other.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        **options: as for `smooth`.

    Returns:
        One divergence for each corruption, in nats.

    Examples:
        ```python
        errors = np.array([1.0, 1e3, 1e6])[:, None] * np.ones(4)  # (3, m), in metres
        print(asor.posterior_influence(model, readings, asor.ASOR(), row=20, corruption=errors))
        ```
    """
    check_choice("direction", direction, ("corrupted||clean", "clean||corrupted"))
    method = as_method(method)
    measurements, inputs = as_recording(model, measurements, inputs)
    T, m = measurements.shape
    row, corruption = real_array("row", row), float_array("corruption", corruption)
    if row.ndim or row.dtype.kind not in "iu" or not (is_traced(row) or -T <= int(row) < T):
        raise ValueError(f"row must be one integer index into the {T} rows, got {row}.")
    if corruption.shape[-1:] != (m,):
        raise ValueError(
            f"corruption must have shape (..., m) with m = {m}, got {corruption.shape}."
        )

    # The clean run goes in the same batch, so the smoother is compiled once.
    dtype = working_dtype(model, measurements)
    shifts = jnp.pad(corruption.reshape(-1, m).astype(dtype), ((1, 0), (0, 0)))
    recording = jnp.asarray(measurements, dtype)
    shared = model, recording, inputs, method, Options(method, **strict(options), model=model), row
    plan = plan_runs(model, recording, len(shifts), shared)
    means, covs = map_runs(_marginal, shared, shifts, plan)
    pair = [(means[1:], covs[1:]), (means[0], covs[0])]
    first, second = pair if direction == "corrupted||clean" else pair[::-1]
    return _divergences(*first, *second, Space.of(model)).reshape(corruption.shape[:-1])


def _marginal(
    shared: tuple, shift: Float[Array, " sensor"]
) -> tuple[Float[Array, " state"], Float[Array, "state state"]]:
    model, measurements, inputs, method, options, row = shared
    posterior, _ = solve(model, measurements.at[row].add(shift), inputs, method, options, None)
    return posterior.mean.at[row].get(mode="fill"), posterior.cov[row]


def _gaussian(
    prefix: str, mean: Any, cov: Any
) -> tuple[Float[Array, "*batch state"], Float[Array, "*batch state state"]]:
    mean, cov = float_array(f"{prefix}mean", mean), float_array(f"{prefix}cov", cov)
    if not mean.ndim or not mean.shape[-1] or cov.shape[-2:] != 2 * mean.shape[-1:]:
        raise ValueError(
            f"{prefix}mean and {prefix}cov must have shapes (..., n) and (..., n, n), got "
            f"{mean.shape} and {cov.shape}."
        )
    # One lost run in a batch gives one NaN, not an error.
    if not is_traced(cov):
        finite = np.isfinite(cov).all((-2, -1), keepdims=True)
        check_covariance(f"{prefix}cov", np.where(finite, cov, 0))
    return mean, cov


@jit
def _divergences(
    mean: Array, cov: Array, other_mean: Array, other_cov: Array, space: Space
) -> Float[Array, "*batch"]:
    dtype = jnp.promote_types(jnp.result_type(mean, cov, other_mean, other_cov), jnp.float32)
    gap = space.minus(mean.astype(dtype), other_mean.astype(dtype))
    arrays = (array.astype(dtype) for array in (gap, mean, cov, other_cov))
    return jnp.vectorize(partial(_divergence, space), signature="(n),(n),(n,n),(n,n)->()")(*arrays)


def _divergence(
    space: Space,
    gap: Float[Array, " n"],
    mean: Float[Array, " n"],
    cov: Float[Array, "n n"],
    other_cov: Float[Array, "n n"],
) -> Float[Array, ""]:
    """A sum of terms that are each at least 0, so close Gaussians lose nothing to cancellation."""
    cov = space.carry_back(gap, space.carry_back(gap, cov).T).T
    factor, other = jax.vmap(cholesky)(jnp.stack([cov, other_cov]))
    difference = jnp.column_stack([factor - other, gap])
    whitened = matmul(invert_lower(other), difference)
    pivots, other_pivots = jnp.diagonal(factor), jnp.diagonal(other)
    fixed = other_pivots == 0
    ratio = jnp.where(fixed, 1, pivots / jnp.where(fixed, 1, other_pivots))
    divergence = (whitened**2).sum() / 2 + jnp.maximum(ratio - 1 - jnp.log(ratio), 0).sum()

    # Where the other Gaussian fixes a state, given those before it, this one must agree.
    eps = jnp.finfo(cov.dtype).eps
    outside = jnp.abs(difference - matmul(other, whitened)).max(1)
    size = matmul(jnp.abs(other), 1 + jnp.abs(whitened).max(1))
    apart = fixed & ((pivots != 0) | (outside > eps**0.5 * size + 16 * eps * jnp.abs(mean)))
    return divergence + jnp.where(apart.any(), jnp.inf, 0)
