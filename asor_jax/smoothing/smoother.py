"""The paper's Algorithm 1: sweep, weigh each reading by its residual, repeat."""

from functools import partial
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Shaped

from asor_jax.backend import jit
from asor_jax.backend.compiling import level_for
from asor_jax.kalman.sigma_points import Unscented
from asor_jax.kalman.sweep import lanes_of_sweep
from asor_jax.kalman.system import System
from asor_jax.layout import appended
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.doubts import Signs, signs_of_doubt, warn_of_doubts
from asor_jax.smoothing.estimate import Estimate, compare, first_estimate, weigh
from asor_jax.smoothing.fixed_point import Progress, fixed_point
from asor_jax.smoothing.options import (
    DEFAULT_MAX_ITERS,
    Options,
    as_method,
    as_options,
    cast_method,
)
from asor_jax.smoothing.prepare import as_recording, build_system
from asor_jax.smoothing.results import Start, as_posterior, begin_at, check_start, resume
from asor_jax.smoothing.rivals import each_explanation, mix
from asor_jax.smoothing.step import next_step
from asor_jax.smoothing.stopping import distance_left


def smooth(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    inputs: PyTree = None,
    linearize: Literal["filter", "posterior"] | None = None,
    sigma_points: Unscented | str = "unscented",
    tol: Any = None,
    max_iters: int = DEFAULT_MAX_ITERS,
    gradient: Literal["implicit", "unrolled"] = "implicit",
    parallel: bool = False,
    start: Posterior | Any = None,
) -> Posterior:
    """Estimate the path behind a recording in which any reading may be wrong.

    Args:
        model: the prior, the dynamics and the sensors.
        measurements: (T, m). NaN, inf or a masked entry is no reading.
        method: how outliers are treated. None is `Adaptive()`.
        inputs: a pytree of arrays with T rows. Row k goes to f, Q and h at row k.
        linearize: take the sigma points from each sweep's own "filter", as the paper does, or from
            the last sweep's "posterior". None is "filter" for `Gaussian`, `ASOR`, `SOR` and `ROR`,
            unless the model has lasting errors or manoeuvres.
        sigma_points: "unscented", "cubature", or `Unscented(alpha, beta, kappa)`.
        tol: stop when no mean moves more than this many posterior standard deviations. With 0,
            exactly `max_iters` sweeps run. None is 0.01, and lets the default method stop sooner,
            once the whole path is likely to be within that of its limit (docs/method.md).
        max_iters: the most sweeps to run, the first included.
        gradient: differentiate the fixed point ("implicit") or the sweeps as run ("unrolled").
        parallel: use associative scans over time, for long recordings on a GPU.
        start: an earlier result for the same rows and sensors, to go on from; or a plain path,
            (T, n), near which to look. It is no prior: it only picks among local optima.

    Outside `jit`, `vmap` and `grad`, a doubtful result gives a warning: see `diagnose`.

    Returns:
        The path, (T, n), its covariances, and each reading's weight and outlier probability.

    Examples:
        ```python
        posterior = asor.smooth(model, readings)
        print(posterior.mean[-1], posterior.std[-1], posterior.converged)
        ```
    """
    method = as_method(method)
    options = as_options(method, linearize, sigma_points, tol, max_iters, gradient, parallel, model)
    measurements, inputs = as_recording(model, measurements, inputs)
    start = check_start(start, model, measurements)
    posterior, signs = solve(model, measurements, inputs, method, options, start)
    warn_of_doubts(signs, posterior, model, options.tol, start is not None)
    return posterior


def _compiler_level(
    model: Model, measurements: Shaped[Array, "time sensor"], *_: Any
) -> int | None:
    """How hard XLA should optimise; None is its default. A large program then starts sooner."""
    if appended(model.errors):  # Only `calibrate` appends: see layout.py.
        return level_for(len(measurements), len(model.initial_mean), measurements.shape[1])
    return 1 if model.rotations else None


@partial(jit, level=_compiler_level)
def solve(
    model: Model,
    measurements: Shaped[Array, "time sensor"],
    inputs: PyTree,
    method: Method,
    options: Options,
    start: Start = None,
) -> tuple[Posterior, Signs]:
    """`smooth` on checked arguments, and what speaks against its result."""
    # GPUs would otherwise multiply float32 matrices in TF32, those in f and h included.
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, options.rule)
        method = cast_method(method, system.prior.mean.dtype)
        # With a wide prior on an angle: where to begin, and whether two headings fit equally well.
        system, two_ways = begin_at(system, method, options, start)

        def explain(system: System, slack: Any = 1) -> Posterior:
            # A rival's error enters the mixture by its probability, so it may stop sooner.
            loose = eqx.tree_at(lambda given: given.tol, options, slack * options.tol)
            estimate, iterations, change = iterate(system, method, loose, start)
            # Algorithm 1 ends on new weights. The posterior form saves that evaluation of h.
            if options.linearize == "filter" or options.max_iters == 1:
                verdict = weigh(system, method, estimate, compare(system, estimate))
                estimate = estimate._replace(verdict=verdict)
            counted = jnp.asarray(iterations), change < options.tol.astype(change.dtype)
            return as_posterior(system, method, estimate, *counted, bool(model.errors))

        if model.calibration is None:
            posterior = explain(system)
        else:  # It may have kept rivals to the model's own sizes.
            each, weights = each_explanation(explain, system, model.calibration)
            posterior = mix(each, weights, system.space)
        return posterior, signs_of_doubt(posterior, model, measurements, two_ways)


def iterate(
    system: System, method: Method, options: Options, start: Start = None
) -> Progress[Estimate]:
    """Algorithm 1: a first pass, and then `next_step` until the path settles."""
    dtype = system.prior.mean.dtype

    def begin() -> tuple[Estimate, Float[Array, ""]]:
        change = jnp.asarray(0 if options.one_sweep_is_final else jnp.inf, dtype)
        if start is not None:
            return resume(system, method, options, start), change
        return first_estimate(system, method, options), change

    def step(last: Estimate) -> Estimate:
        return next_step(system, method, options.sweep, last).estimate

    def distance(new: Estimate, old: Estimate) -> Float[Array, ""]:
        """In standard deviations: of the last step, or else of all that are to come."""
        moved = new.path.gaps(old.path, system.space)
        if options.stops_early and old.step_sizes is not None:
            return distance_left(moved, old.step_sizes, system.unpadded)
        return jnp.abs(moved).max()

    tol, limit = options.tol.astype(dtype), options.max_iters
    lanes = lanes_of_sweep(system, options.linearize, options.parallel)
    return fixed_point(
        begin, step, distance, tol, limit, options.unrolled, system.reverse_only, lanes
    )
