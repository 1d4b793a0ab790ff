"""From the loop's estimate to a `Posterior`, and back for `start=`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from asor_jax.backend import fused_vmap, jit
from asor_jax.checks import check_range, check_shape, real_array
from asor_jax.kalman.lasting import Errors
from asor_jax.kalman.system import Comparison, Marginals, System
from asor_jax.linalg.dense import cholesky, safe_sqrt
from asor_jax.model import Model
from asor_jax.outliers.method import Method, sensor_weights
from asor_jax.posterior import EstimatedErrors, Posterior
from asor_jax.smoothing.estimate import Estimate, compare, start_from, sweep_with
from asor_jax.smoothing.options import Options
from asor_jax.smoothing.weighing import Site, Verdict, as_residuals
from asor_jax.smoothing.wide_angles import choose_beginning

Start = Posterior | Float[Array, "time state"] | None
# The median of a squared standard normal.
_MEDIAN_SQUARE = 0.455


def as_posterior(
    system: System,
    method: Method,
    estimate: Estimate,
    iterations: Int[Array, ""],
    settled: Bool[Array, ""],
    has_errors: bool,
) -> Posterior:
    path, verdict, _, lasting, log_q_scale, _ = estimate
    mean, cov, finite = fused_vmap(lambda row: row.moments(system.space))(path)
    errors = None
    if has_errors and lasting is not None:
        errors = EstimatedErrors(*lasting.errors, *map(safe_sqrt, lasting.variances))
    return Posterior(
        mean,
        cov,
        verdict.weight,
        verdict.outlier_prob,
        iterations,
        settled & finite.all(),
        method.report(verdict.state, verdict.outlier_prob, system.rows.seen),
        errors,
        None
        if log_q_scale is None
        else jnp.exp(jnp.concatenate([log_q_scale[:1], log_q_scale[:-1]])),
    )


def check_start(start: Any, model: Model, measurements: Shaped[Array, "time sensor"]) -> Start:
    """The start, with a plain path as an array."""
    if start is None:
        return None
    shape = len(measurements), len(model.initial_mean)
    if not isinstance(start, Posterior):
        path: Any = real_array("start, unless it is what smooth returns,", start)
        check_shape("start, as a plain path,", path.shape, {"(T, n)": shape})
        check_range("start", path)
        return path
    check_shape("start.mean", start.mean.shape, {"(T, n)": shape})
    check_shape("start.weights", start.weights.shape, {"(T, m)": measurements.shape})
    return start


def begin_at(
    system: System, method: Method, options: Options, start: Start
) -> tuple[System, Bool[Array, ""] | None]:
    """`choose_beginning`, unless no filter will begin at the prior."""
    if start is not None and options.linearize == "posterior":
        return system, None
    return choose_beginning(system, method)


@jit
def resume(
    system: System, method: Method, options: Options, start: Posterior | Float[Array, "time state"]
) -> Estimate:
    """One sweep from an earlier result, with its weights and whatever else of it fits the model."""
    start, seen = lax.stop_gradient(start), system.rows.seen
    if not isinstance(start, Posterior):
        return _from_path(system, method, options, start.astype(system.prior.mean.dtype))

    def taken(blank: Array, earlier: Array | None) -> Array:
        fits = earlier is not None and jnp.shape(earlier) == blank.shape
        return jnp.asarray(earlier, blank.dtype) if fits else blank

    mean, cov = (x.astype(system.prior.mean.dtype) for x in (start.mean, start.cov))
    path = Marginals(mean, fused_vmap(cholesky)(cov))
    last = start_from(system, method, options, path, jnp.zeros_like(system.next_steps))
    if last.lasting is not None and start.errors is not None:
        # A part that this model leaves out has no variance, and starts and stays at 0.
        earlier = Errors(*jax.tree.leaves(start.errors)[:4])
        errors = jax.tree.map(
            lambda blank, value, variance: (variance > 0) * taken(blank, value),
            last.lasting.errors,
            earlier,
            last.lasting.variances,
        )
        last = last._replace(lasting=last.lasting._replace(errors=errors))
    if last.log_q_scale is not None and start.dynamics_scale is not None:
        log_q_scale = jnp.log(jnp.append(start.dynamics_scale[1:], start.dynamics_scale[-1]))
        last = last._replace(log_q_scale=taken(last.log_q_scale, log_q_scale))

    comparison, blank = compare(system, last), last.verdict
    weight = seen * (taken(blank.weight, start.weights) if method.reweighs else blank.weight + 1)
    state = {name: taken(leaf, start.learned.get(name)) for name, leaf in blank.state.items()}
    site = Site(weight / comparison.noise_std**2, blank.site.push)
    verdict = Verdict(weight, seen * taken(blank.weight, start.outlier_prob), site, state)
    return sweep_with(system, last, comparison, verdict, options.sweep)[0]


def _from_path(
    system: System, method: Method, options: Options, mean: Float[Array, "time state"]
) -> Estimate:
    """One sweep, with f and h linearised at the path itself: as narrowly as rounding allows."""
    step = float(jnp.finfo(mean.dtype).eps) ** (1 / 3)
    scale = mean.std(0) + jnp.linalg.norm(lax.stop_gradient(system.prior.factor), axis=1)
    widths = step * jnp.where(scale > 0, scale, 1) + step**2 * jnp.abs(mean)
    path = Marginals(mean, jax.vmap(jnp.diag)(widths))
    last = start_from(system, method, options, path, jnp.zeros_like(system.next_steps))
    comparison, seen = compare(system, last), system.rows.seen
    weight = seen * (
        _rough_weights(comparison, seen) if method.reweighs else last.verdict.weight + 1
    )
    site = Site(weight / comparison.noise_std**2, last.verdict.site.push)
    verdict = last.verdict._replace(weight=weight, site=site)
    return sweep_with(system, last, comparison, verdict, options.sweep)[0]


def _rough_weights(
    comparison: Comparison, seen: Bool[Array, "time sensor"]
) -> Float[Array, "time sensor"]:
    """A plain path has no covariance, so each sensor's median residual says how far off it is."""
    squares = jnp.where(seen, lax.stop_gradient(comparison.residual) ** 2, jnp.nan)
    spread = jnp.nan_to_num(jnp.nanmedian(squares, 0) / _MEDIAN_SQUARE - 1).clip(0)
    return sensor_weights(as_residuals(comparison, seen)._replace(spread=spread), 3.0)
