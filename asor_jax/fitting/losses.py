"""Losses for one recording, to use with `fit` or in a training loop of one's own."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from asor_jax.backend import jit, own_promotion
from asor_jax.checks import bounded, check_shape, mask_array
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.outliers.mixture import fitted_log_density
from asor_jax.smoothing.estimate import compare, sweep_with
from asor_jax.smoothing.options import Options, as_method, cast_method, strict
from asor_jax.smoothing.prepare import as_recording, build_system
from asor_jax.smoothing.smoother import iterate, smooth
from asor_jax.smoothing.wide_angles import choose_beginning
from asor_jax.study.metrics import errors


@own_promotion()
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
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        method: how outliers are treated. None is `Adaptive()`.
        truth: (T, n), or just the columns in `states`. A NaN is an entry that is not known.
        states: the states to compare. None is all.
        **options: as for `smooth`, `inputs` among them.

    Examples:
        ```python
        print(asor.path_loss(model, readings, truth=run.states))
        ```
    """
    posterior = smooth(model, measurements, method, **strict(options))
    error = errors(posterior.mean, truth, states, model.angular_state, model.rotations)
    known = jnp.isfinite(
        errors(jnp.zeros_like(posterior.mean), truth, states, None, model.rotations)
    )
    return (jnp.where(known, error, 0) ** 2).sum() / known.any(-1).sum().astype(error.dtype)


@own_promotion()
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
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        method: how outliers are treated. None is `Adaptive()`.
        held_out: the share of readings to hold out at random, or a (T, m) mask of them.
        key: picks the readings. None picks the same ones every time.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        sigma_points: as for `smooth`.
        **options: likewise.

    Examples:
        ```python
        print(asor.held_out_loss(model, readings, held_out=0.2, key=key))
        ```
    """
    measurements, inputs = as_recording(model, measurements, inputs)
    if jnp.ndim(jnp.asarray(held_out)):
        hidden = mask_array("held_out", held_out)
        check_shape("held_out", hidden.shape, {"(T, m)": measurements.shape})
    else:
        key = jax.random.key(0) if key is None else key
        draws = jax.random.uniform(key, measurements.shape, jnp.float32)
        hidden = draws < bounded("held_out", held_out, 0, 1)
    method = as_method(method)
    settings = Options(method, sigma_points=sigma_points, **strict(options), model=model)
    return _surprise(model, measurements, inputs, method, settings, hidden)


@jit
def _surprise(
    model: Model,
    measurements: Float[Array, "time sensor"],
    inputs: PyTree,
    method: Method,
    options: Options,
    hidden: Bool[Array, "time sensor"],
) -> Float[Array, ""]:
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, options.rule)
        method, seen = cast_method(method, system.prior.mean.dtype), system.rows.seen
        rest = replace(system, rows=system.rows._replace(seen=seen & ~hidden))
        estimate = iterate(choose_beginning(rest, method)[0], method, options).state
        comparison = compare(system, estimate)
        if estimate.lasting is not None:
            # Only a sweep that sees a reading, if with no weight, knows its prediction's variance.
            estimate, _ = sweep_with(system, estimate, comparison, estimate.verdict, options.sweep)
            comparison = compare(system, estimate)
    scored, total = hidden & seen, 1 + comparison.spread
    density = fitted_log_density(comparison.residual**2 / total, scored, comparison.outlier_odds)
    surprise = jnp.log(comparison.noise_std) + jnp.log(total) / 2 - density
    return jnp.where(scored, surprise, 0).sum() / jnp.maximum(scored.sum(), 1).astype(total.dtype)
