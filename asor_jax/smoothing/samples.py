"""Whole paths from the posterior."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from asor_jax.backend import jit
from asor_jax.calibrated import KEPT
from asor_jax.checks import check_count, check_key
from asor_jax.kalman import linear
from asor_jax.kalman.draws import Scatter, draw_deviations, scatter_of
from asor_jax.kalman.sweep import filter_with_sites
from asor_jax.kalman.system import System
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.doubts import Signs, signs_of_doubt, warn_of_doubts
from asor_jax.smoothing.estimate import Estimate, compare, sweep_with, weigh
from asor_jax.smoothing.options import Options, as_method, cast_method
from asor_jax.smoothing.prepare import as_recording, build_system
from asor_jax.smoothing.results import Start, as_posterior, begin_at, check_start
from asor_jax.smoothing.rivals import each_explanation, mix
from asor_jax.smoothing.smoother import iterate


def sample_paths(
    key: PRNGKeyArray,
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    count: int,
    inputs: PyTree = None,
    start: Posterior | Any = None,
    **options: Any,
) -> Float[Array, "draw time state"]:
    """`count` paths, (count, T, n), from the distribution whose moments `smooth` returns.

    They have its correlation over time, that which lasting sensor errors cause included. The
    readings' weights and the manoeuvres are held at their estimates. If a calibrated model has
    rival explanations, each path comes from one of them. For a given key the paths are
    differentiable in all that `smooth` is.

    Args:
        key: a JAX random key.
        model: the prior, the dynamics and the sensors.
        measurements: (T, m).
        method: how outliers are treated. None is `Adaptive()`.
        count: how many paths to draw.
        inputs: a pytree of arrays with T rows, for f, Q and h.
        start: an earlier result for the same recording, or a plain path, as for `smooth`.
        **options: as for `smooth`.

    Examples:
        ```python
        paths = asor.sample_paths(key, model, readings, count=100)
        lengths = jnp.linalg.norm(jnp.diff(paths, axis=1), axis=2).sum(1)
        print(lengths.mean(), lengths.std())
        ```
    """
    check_key(key)
    check_count("count", count)
    method = as_method(method)
    settings = Options(method, **options, model=model)
    measurements, inputs = as_recording(model, measurements, inputs)
    start = check_start(start, model, measurements)
    paths, posterior, signs = _sample(
        key, model, measurements, inputs, method, settings, start, int(count)
    )
    warn_of_doubts(signs, posterior, model, settings.tol, start is not None)
    return paths


@jit
def _sample(
    key: PRNGKeyArray,
    model: Model,
    measurements: Shaped[Array, "time sensor"],
    inputs: PyTree,
    method: Method,
    options: Options,
    start: Start,
    count: int,
) -> tuple[Float[Array, "draw time state"], Posterior, Signs]:
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, options.rule)
        method = cast_method(method, system.prior.mean.dtype)
        system, two_ways = begin_at(system, method, options, start)

        def explain(system: System, *_: Any) -> tuple[Array, Posterior]:
            estimate, iterations, change = iterate(system, method, options, start)
            # The first sweep keeps no weights, and the loop may have ended with it.
            if options.max_iters == 1 or options.one_sweep_is_final:
                verdict = weigh(system, method, estimate, compare(system, estimate))
                estimate = estimate._replace(verdict=verdict)
            scatter = _scatter(system, estimate, options)
            deviations = draw_deviations(key, scatter, count, options.parallel)
            settled = change < options.tol.astype(change.dtype)
            posterior = as_posterior(system, method, estimate, iterations, settled, False)
            return system.space.plus(estimate.path.mean[None], deviations), posterior

        if (calibration := model.calibration) is None:
            paths, posterior = explain(system)
        else:
            (paths, posteriors), weights = each_explanation(explain, system, calibration)
            chosen = jax.random.choice(jax.random.fold_in(key, 1), KEPT, (count,), p=weights)
            paths = paths[chosen, jnp.arange(count)]
            posterior = mix(posteriors, weights, system.space)
        signs = signs_of_doubt(posterior, model, measurements, two_ways)
        return system.space.wrap(paths), posterior, signs


def _scatter(system: System, estimate: Estimate, options: Options) -> Scatter:
    """From one more forward pass with the estimate's own sites."""
    comparison = compare(system, estimate)
    if estimate.lasting is not None:
        _, joint = sweep_with(system, estimate, comparison, estimate.verdict, options.sweep)
        assert joint is not None
        return joint.scatter
    precision, push = estimate.verdict.site.whitened(comparison.noise_std)
    if options.linearize == "filter":
        predicted, links, *_ = filter_with_sites(system, precision, push)
        change = system.space.minus(estimate.path.mean, predicted.mean)
        return scatter_of(jax.vmap(system.space.carry)(change, predicted.factor), links)
    _, rows = linear.linearize(system, estimate.path, comparison, precision, 0 * push)
    prior = linear.prior_change(system, estimate.path)
    predicted, links = linear.filter_rows(prior, rows, options.parallel)
    return scatter_of(predicted.factor, links)
