"""Losses for one recording, to use with `fit` or in a training loop of one's own."""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from asor_jax.checks import bounded, check_shape, mask_array
from asor_jax.gaussian.forward import forward
from asor_jax.gaussian.linalg import cholesky
from asor_jax.gaussian.sigma_points import Unscented
from asor_jax.gaussian.system import Marginals
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.outliers.mixture import fitted_log_density
from asor_jax.posterior import Posterior
from asor_jax.smoothing.prepare import as_recording, as_rule, build_system
from asor_jax.smoothing.smoother import smooth
from asor_jax.study.metrics import errors


def path_loss(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    truth: Any,
    states: Sequence[int] | None = None,
    **options: Any,
) -> Float[Array, ""]:
    """The mean squared distance of the smoothed path from a known one.

    Args:
        truth: (T, n), or just the columns in `states`. A NaN is an entry that is not known.
        states: the states to compare. None is all.
        options: as for `smooth`, `inputs` among them.
    """
    posterior = smooth(model, measurements, method, **options)
    error = errors(posterior.mean, truth, states, model.angular_state)
    known = jnp.isfinite(errors(jnp.zeros_like(posterior.mean), truth, states, None))
    return (jnp.where(known, error, 0) ** 2).sum() / known.any(-1).sum().astype(error.dtype)


def held_out_loss(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    held_out: Any = 0.25,
    key: PRNGKeyArray | None = None,
    inputs: PyTree = None,
    sigma_points: Unscented | str = "unscented",
    **options: Any,
) -> Float[Array, ""]:
    """How badly the path from the other readings predicts some that it never saw.

    This is their mean negative log-density under Gaussian noise mixed with Cauchy outliers. The
    outliers' rate and size are fitted to the held-out readings, so that R is left to describe the
    good ones alone. It needs no ground truth.

    Args:
        held_out: the share of readings to hold out at random, or a (T, m) mask of them.
        key: picks the readings. None picks the same ones every time.
        options: as for `smooth`.
    """
    measurements, inputs = as_recording(model, measurements, inputs)
    if jnp.ndim(jnp.asarray(held_out)):
        hidden = mask_array("held_out", held_out)
        check_shape("held_out", hidden.shape, {"(T, m)": measurements.shape})
    else:
        key = jax.random.key(0) if key is None else key
        draws = jax.random.uniform(key, measurements.shape, jnp.float32)
        hidden = draws < bounded("held_out", held_out, 0, 1)
    rest = jnp.where(hidden, jnp.nan, measurements)
    posterior = smooth(model, rest, method, inputs=inputs, sigma_points=sigma_points, **options)
    return _surprise(model, measurements, inputs, as_rule(sigma_points), posterior, hidden)


@eqx.filter_jit
def _surprise(
    model: Model,
    measurements: Float[Array, "time sensor"],
    inputs: PyTree,
    rule: Unscented,
    posterior: Posterior,
    hidden: Bool[Array, "time sensor"],
) -> Float[Array, ""]:
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, rule)
        path = Marginals(posterior.mean, jax.vmap(cholesky)(posterior.cov))
        residual, spread, _ = system.compare_all(path)
    scored, total = hidden & system.rows.seen, 1 + spread
    density = fitted_log_density(residual**2 / total, scored)
    surprise = jnp.log(system.rows.noise_std) + jnp.log(total) / 2 - density
    return jnp.where(scored, surprise, 0).sum() / jnp.maximum(scored.sum(), 1).astype(total.dtype)


def log_likelihood(
    model: Model,
    measurements: Any,
    *,
    inputs: PyTree = None,
    sigma_points: Unscented | str = "unscented",
) -> Float[Array, ""]:
    """ln p(measurements) by the Gaussian filter: exact for a linear model, and not robust."""
    return _log_likelihood(model, *as_recording(model, measurements, inputs), as_rule(sigma_points))


@eqx.filter_jit
def _log_likelihood(
    model: Model, measurements: Float[Array, "time sensor"], inputs: PyTree, rule: Unscented
) -> Float[Array, ""]:
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, rule)
        filtered = forward(system, lambda innovations, row, _: (row.seen, innovations.residual))
    rows = system.rows
    each = filtered.innovation**2 / 2 + jnp.log(math.sqrt(2 * math.pi) * rows.noise_std)
    return filtered.log_gain.sum() - jnp.where(rows.seen, each, 0).sum()
