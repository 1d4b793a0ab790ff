"""The paper's Algorithm 1: sweep, weigh each reading by its residual, repeat."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, Shaped

from asor_jax.backend import fused_vmap
from asor_jax.gaussian.sigma_points import Unscented
from asor_jax.gaussian.sweep import sweep
from asor_jax.gaussian.system import Marginals, System
from asor_jax.model import Model
from asor_jax.outliers.method import Method
from asor_jax.posterior import Posterior
from asor_jax.smoothing.first_sweep import first_sweep
from asor_jax.smoothing.fixed_point import fixed_point
from asor_jax.smoothing.options import (
    DEFAULT_MAX_ITERS,
    DEFAULT_TOL,
    Options,
    as_method,
    cast_method,
)
from asor_jax.smoothing.prepare import as_recording, build_system
from asor_jax.smoothing.weighing import Verdict, blank_verdict, judge


class Estimate(NamedTuple):
    path: Marginals
    verdict: Verdict


def smooth(
    model: Model,
    measurements: Any,
    method: Method | None = None,
    *,
    inputs: PyTree = None,
    linearize: Literal["filter", "posterior"] | None = None,
    sigma_points: Unscented | str = "unscented",
    tol: Any = DEFAULT_TOL,
    max_iters: int = DEFAULT_MAX_ITERS,
    gradient: Literal["implicit", "unrolled"] = "implicit",
    parallel: bool = False,
) -> Posterior:
    """Estimate the path behind a recording in which any reading may be wrong.

    Args:
        model: the prior, the dynamics and the sensors.
        measurements: (T, m). NaN, inf or a masked entry is no reading.
        method: how outliers are treated. None is `Adaptive()`.
        inputs: a pytree of arrays with T rows. Row k goes to f, Q and h at row k.
        linearize: take the sigma points from each sweep's own "filter", as the paper does, or from
            the last sweep's "posterior". None is "filter" for `Gaussian`, `ASOR`, `SOR` and `ROR`.
        sigma_points: "unscented", "cubature", or `Unscented(alpha, beta, kappa)`.
        tol: stop when no mean moves more than this many posterior standard deviations. With 0,
            exactly `max_iters` sweeps run.
        max_iters: the most sweeps to run, the first included.
        gradient: differentiate the fixed point ("implicit") or the sweeps as run ("unrolled").
        parallel: use associative scans over time, for long recordings on a GPU.
    """
    method = as_method(method)
    options = Options(method, linearize, sigma_points, tol, max_iters, gradient, parallel)
    return solve(model, *as_recording(model, measurements, inputs), method, options)


@eqx.filter_jit
def solve(
    model: Model,
    measurements: Shaped[Array, "time sensor"],
    inputs: PyTree,
    method: Method,
    options: Options,
) -> Posterior:
    """`smooth` on checked arguments."""
    # GPUs would otherwise multiply float32 matrices in TF32, those in f and h included.
    with jax.default_matmul_precision("highest"):
        system = build_system(model, measurements, inputs, options.rule)
        return _iterate(system, cast_method(method, system.prior.mean.dtype), options)


def _iterate(system: System, method: Method, options: Options) -> Posterior:
    dtype = system.prior.mean.dtype

    def start() -> tuple[Estimate, Float[Array, ""]]:
        path = first_sweep(system, method, options)
        change = jnp.asarray(0 if options.one_sweep_is_final else jnp.inf, dtype)
        return Estimate(path, blank_verdict(system, method)), change

    def step(last: Estimate) -> Estimate:
        comparison, site, verdict = judge(system, method, last.path, last.verdict)
        path = sweep(system, last.path, comparison, *site, options.linearize, options.parallel)
        return Estimate(path, verdict)

    def distance(new: Estimate, old: Estimate) -> Float[Array, ""]:
        return new.path.distance(old.path, system.angular_state)

    tol = options.tol.astype(dtype)
    (path, verdict), iterations, change = fixed_point(
        start, step, distance, tol, options.max_iters, options.unrolled
    )
    # Algorithm 1 ends on new weights. The posterior form saves that evaluation of h.
    if options.linearize == "filter" or options.max_iters == 1:
        *_, verdict = judge(system, method, path, verdict)
    mean, cov, finite = fused_vmap(lambda row: row.moments(system.angular_state))(path)
    converged = (change < tol) & finite.all()
    learned = method.report(verdict.state, verdict.outlier_prob, system.rows.seen)
    return Posterior(
        mean, cov, verdict.weight, verdict.outlier_prob, iterations, converged, learned
    )
