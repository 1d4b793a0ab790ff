"""The marginal likelihood of a recording (docs/derivation.md has the robust one's derivation)."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from asor_jax.backend import jit
from asor_jax.checks import under_transformation
from asor_jax.kalman import linear
from asor_jax.kalman.backward import backward
from asor_jax.kalman.forward import forward
from asor_jax.kalman.manoeuvres import manoeuvre_evidence
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.kalman.system import Comparison, Fitted, System
from asor_jax.model import Model, without_odds
from asor_jax.outliers.gaussian import Gaussian
from asor_jax.outliers.method import Method, check_takes_odds
from asor_jax.posterior import Posterior
from asor_jax.smoothing.doubts import DoubtfulResult
from asor_jax.smoothing.estimate import Estimate, compare, sweep_with
from asor_jax.smoothing.options import Options, as_method, cast_method, strict
from asor_jax.smoothing.prepare import as_recording, build_system
from asor_jax.smoothing.results import Start, begin_at, check_start
from asor_jax.smoothing.site_evidence import LOG_ROOT_TWO_PI, site_corrections
from asor_jax.smoothing.smoother import iterate


def log_likelihood(
    model: Model,
    measurements: Any,
    *,
    inputs: PyTree = None,
    sigma_points: Unscented | str = "unscented",
) -> Float[Array, ""]:
    """ln p(measurements) with no outliers: exact for a linear model, and not robust.

    Args:
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        inputs: a pytree of arrays with T rows, for f, Q and h.
        sigma_points: as for `smooth`.

    Examples:
        ```python
        print(asor.log_likelihood(model, run.without_outliers().measurements))
        ```
    """
    model = without_odds(model)
    return log_evidence(model, measurements, Gaussian(), inputs=inputs, sigma_points=sigma_points)


def log_evidence(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    inputs: PyTree = None,
    start: Posterior | Any = None,
    **options: Any,
) -> Float[Array, ""]:
    """ln p(measurements) with outliers allowed for, by expectation propagation's formula.

    A reading is Gaussian noise or a Cauchy outlier, at the rate and scale that suit the recording.
    The model's `outlier_odds` scale that rate's odds for each reading.

    The method only sets the weights at which the path is integrated out, so the values for any two
    methods compare. With `Gaussian()` there are no outliers, and this is `log_likelihood`.

    Args:
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        method: how outliers are treated. None is `Adaptive()`.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        start: an earlier result for the same recording, or a plain path, as for `smooth`.
        **options: as for `smooth`. The linearisation is "posterior", but for a plain `Gaussian()`.

    Examples:
        ```python
        noisy = model.replace(measurement_var=100 * model.measurement_var)
        print(asor.log_evidence(model, readings) - asor.log_evidence(noisy, readings))  # above 0
        ```
    """
    method, options = as_method(method), strict(options)
    settings = Options(method, **options, model=model)
    if not settings.one_sweep_is_final:
        options["linearize"] = "posterior"
        settings = Options(method, **options)
    measurements, inputs = as_recording(model, measurements, inputs)
    start = check_start(start, model, measurements)
    check_takes_odds(method, model.outlier_odds)
    value, settled = _log_evidence(model, measurements, inputs, method, settings, start)
    if not under_transformation() and not settled and float(settings.tol):
        warnings.warn(
            f"The smoother behind log_evidence did not converge in {settings.max_iters} sweeps, so "
            "the value may be too low. Raise max_iters, or pass a converged posterior as start.",
            DoubtfulResult,
            stacklevel=2,
        )
    return value


@jit
def _log_evidence(
    model: Model,
    measurements: Float[Array, "time sensor"],
    inputs: PyTree,
    method: Method,
    options: Options,
    start: Start,
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, options.rule)
        method = cast_method(method, system.prior.mean.dtype)
        system, _ = begin_at(system, method, options, start)
        if options.one_sweep_is_final:
            return _by_filter(system), jnp.array(True)
        estimate, _, change = iterate(system, method, options, start)
        comparison = compare(system, estimate)
        log_gain, fitted = _integral(system, estimate, comparison, options)
        each = site_corrections(
            system.rows.seen, comparison, fitted, estimate.verdict.site, method.reweighs
        )
        return log_gain + each, change < options.tol.astype(change.dtype)


def _by_filter(system: System) -> Float[Array, ""]:
    filtered = forward(system, lambda innovations, row, _: (row.seen, innovations.residual))
    each = filtered.innovation**2 / 2 + jnp.log(system.rows.noise_std) + LOG_ROOT_TWO_PI
    return filtered.log_gain.sum() - jnp.where(system.rows.seen, each, 0).sum()


def _integral(
    system: System, estimate: Estimate, comparison: Comparison, options: Options
) -> tuple[Float[Array, ""], Fitted]:
    """ln of the sites' average over the prior, from one more sweep, and what that sweep fits."""
    if estimate.lasting is not None:
        _, joint = sweep_with(system, estimate, comparison, estimate.verdict, options.sweep)
        assert joint is not None
        log_gain = joint.log_gain
        if system.manoeuvres is not None and estimate.log_q_scale is not None:
            log_gain += manoeuvre_evidence(
                system.manoeuvres, estimate.log_q_scale, joint.process.steps
            )
        return log_gain, joint.fitted
    precision, push = estimate.verdict.site.whitened(comparison.noise_std)
    force = precision * comparison.residual + push
    to_watched, rows = linear.linearize(system, estimate.path, comparison, precision, force)
    prior = linear.prior_change(system, estimate.path)
    predicted, links = linear.filter_rows(prior, rows, options.parallel)
    change = backward(predicted, links, options.parallel)
    return linear.log_gains(predicted, rows).sum(), linear.refit(comparison, to_watched, change)
