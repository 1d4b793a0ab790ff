"""One round of `calibrate`: a sweep of each recording, and a step up the objective."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from asor_jax.calibration.ascent import ascend
from asor_jax.calibration.damping_time import damping_evidence
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.one_sided import log_bayes_factor
from asor_jax.calibration.shape import shape_factor
from asor_jax.calibration.sizes import Baseline, Parts, Sizes
from asor_jax.calibration.tally import Tally, tally
from asor_jax.kalman.system import System
from asor_jax.model import Model
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.outliers.method import Method
from asor_jax.sensor_errors.many_sensors import EXACT_SENSORS
from asor_jax.smoothing.damping import adapt_step_sizes, damp_path, damp_sites
from asor_jax.smoothing.estimate import Estimate, StepSizes, advance, compare, weigh
from asor_jax.smoothing.options import Options
from asor_jax.smoothing.prepare import build_system, with_learned_shape
from asor_jax.smoothing.weighing import Verdict, judge, left_out

# No size changes by more than this in one round, so that the path can keep up.
_LONGEST_STEP = 2.5
# A size that creeps takes up to this many times its step.
_MOST_BOOST = 4.0
# No variance needs to be known to better than a tenth, however long the recording.
_MOST_INFORMATION = 100.0


class Problem(NamedTuple):
    """The recordings: what all runs share, and what has an axis of runs."""

    shared: dict[str, Any]
    each: dict[str, Any]
    options: Options

    @property
    def method(self) -> Method:
        return self.shared["method"]

    @property
    def model(self) -> Model:
        """The one that the runs share, or one a run."""
        return eqx.combine(self.shared["model"], self.each["model"])

    def with_models(self, change: Callable[[Model], Model]) -> "Problem":
        many = bool(jax.tree.leaves(self.each["model"]))
        changed = (eqx.filter_vmap(change) if many else change)(self.model)
        each, shared = eqx.partition(changed, eqx.is_array if many else False)
        return Problem(self.shared | {"model": shared}, self.each | {"model": each}, self.options)

    def system(
        self,
        run: dict[str, Any],
        baseline: Baseline,
        sizes: Sizes,
        parts: Parts,
        trust: Float[Array, ""] | None = None,
        start: Float[Array, " group"] | None = None,
    ) -> System:
        run = eqx.combine(self.shared, run)
        model, readings = baseline.sized(run["model"], sizes, parts), run["measurements"]
        system = build_system(model, readings, run["inputs"], self.options.rule)
        assert system.lasting is not None
        lasting = system.lasting._replace(trust=trust, start=start)
        system = with_learned_shape(replace(system, lasting=lasting), run["model"])
        if axes := baseline.axes:
            shape = shape_factor(sizes.dynamics_shape, axes)
            system = replace(system.shape_noise(shape, axes), axes=axes)
        # Among many sensors the path absorbs too little of each one's errors to bias the sizes.
        return system if readings.shape[1] <= EXACT_SENSORS else replace(system, patterns=0)


class Run(NamedTuple):
    estimate: Estimate
    referee: Verdict  # what tells good readings from outliers, for the sake of R


class Round(NamedTuple):
    runs: Run
    sizes: Sizes
    variances: Sizes  # of the sizes
    step_sizes: StepSizes  # of each size
    value: Float[Array, ""]  # of the objective, before the last step
    rise: Float[Array, ""]  # its change in the last round
    change: Float[Array, ""]  # the longest last step in standard errors, or the rise if more
    for_manoeuvres: Float[Array, ""]  # ln of their Bayes factor against an even Q
    for_one_sided: Float[Array, ""]  # likewise, of one-sided drifts


class _MeanLevel(NamedTuple):
    """1ᵀK⁻¹λ and 1ᵀK⁻¹1. Their ratio is the mean of the steps' ln(scale of Q), λ ~ N(mean, K)."""

    total: Float[Array, ""]
    weight: Float[Array, ""]


def next_round(problem: Problem, objective: Objective, parts: Parts, last: Round) -> Round:
    def sweep_one(given: tuple[dict[str, Any], Run]) -> tuple[Run, tuple[Tally, _MeanLevel]]:
        def system_at(change: Float[Array, ""] | float) -> System:
            sizes = last.sizes._replace(damping_time=last.sizes.damping_time + change)
            return problem.system(given[0], objective.baseline, sizes, parts, trust)

        damped = system_at if "damping_time" in objective.baseline.learned else None
        return _sweep(system_at(0.0), damped, problem.method, problem.options, given[1])

    trust = objective.trust
    runs, found = lax.map(sweep_one, (problem.each, last.runs))
    new = _resize(objective, last._replace(runs=runs), *jax.tree.map(lambda x: x.sum(0), found))
    # The first sweep has no weighed readings to tally, so that R would seem settled.
    weighed = last.runs.estimate.verdict.site.precision.any()
    return new._replace(change=jnp.where(weighed, new.change, jnp.inf))


def _sweep(
    system: System,
    damped: Callable[[Float[Array, ""]], System] | None,
    method: Method,
    options: Options,
    run: Run,
) -> tuple[Run, tuple[Tally, _MeanLevel]]:
    last, referee = run
    comparison = compare(system, last)
    verdict = weigh(system, method, last, comparison)
    residuals = left_out(comparison, system.rows.seen, last.verdict.site, last.cavity)
    bad = verdict.outlier_prob
    if method.reweighs and not method.leaves_out:
        # Such a method takes weight from good readings too, and R would shrink without end.
        referee = judge(Adaptive(), residuals, referee)
        bad = referee.outlier_prob
    new, joint = advance(system, last, comparison, damp_sites(last, verdict), options)
    assert joint is not None
    good = (system.rows.fresh & (last.verdict.site.precision > 0)) * (1 - bad)
    site, levels = new.verdict.site, last.log_q_scale
    found = tally(system, comparison, residuals, good, site, joint, levels, method.reweighs)
    if damped is not None:
        found = found._replace(damping=damping_evidence(damped, new, comparison))
    return Run(damp_path(system, last, new, joint), referee), (found, _mean_level(system, new))


def _mean_level(system: System, estimate: Estimate) -> _MeanLevel:
    if system.manoeuvres is None or estimate.log_q_scale is None:
        return _MeanLevel(*jnp.zeros(2, system.next_steps.dtype))
    levels, kept = estimate.log_q_scale, system.manoeuvres.decay.kept[:-1]
    counted = system.unpadded_steps[1:]
    total = levels[0] + (counted * (levels[1:] - kept * levels[:-1]) / (1 + kept)).sum()
    return _MeanLevel(total, 1 + (counted * system.manoeuvres.decay.draws[:-1]).sum())


def _resize(objective: Objective, last: Round, found: Tally, level: _MeanLevel) -> Round:
    """Step toward better sizes: farther along those that creep, less along those that swing."""
    now, unravel = ravel_pytree(last.sizes)
    wanted, variance, _ = ascend(objective, last.sizes, found)
    wanted = ravel_pytree(objective.within_limits(unravel(now + wanted)))[0] - now
    variance = lax.stop_gradient(variance)
    precision = lax.rsqrt(objective.trust * variance + 1 / _MOST_INFORMATION)
    # A size that is hardly known must not swing unnoticed either.
    step_sizes = adapt_step_sizes(
        last.step_sizes, lax.stop_gradient(wanted * precision.clip(0.3))[:, None], 1.5
    )
    # The derivative's series repeats one step, and a boosted one could overshoot every time.
    plain = jnp.minimum(step_sizes.size, 1) * wanted
    step = plain + lax.stop_gradient(step_sizes.size * wanted - plain)
    sizes = objective.within_limits(unravel(now + jnp.clip(step, -_LONGEST_STEP, _LONGEST_STEP)))

    runs = last.runs
    if runs.estimate.log_q_scale is not None:
        # Q's scale and the manoeuvres' mean are one thing, which their prior would settle slowly.
        mean = objective.free.dynamics_scale * level.total / level.weight
        estimate = runs.estimate._replace(log_q_scale=runs.estimate.log_q_scale - mean)
        runs = runs._replace(estimate=estimate)
        sizes = sizes._replace(dynamics_scale=sizes.dynamics_scale + mean)
    sizes = jax.tree.map(_held_apart, objective.free, sizes, objective.baseline.zeros())
    value = objective.value(last.sizes, found)
    rise = value - last.value
    change = jnp.maximum(jnp.abs(plain * precision).max(), rise)
    factors = (
        found.manoeuvres[0],
        log_bayes_factor(found.drift_moments * objective.setting.checked, objective.priors),
    )
    return Round(
        runs,
        sizes,
        unravel(variance),
        step_sizes,
        *lax.stop_gradient((value, rise, change, *factors)),
    )


def _held_apart(free: Array, size: Array, given: Array) -> Array:
    """A held size takes its derivative from the user's model. One that it handed from round to
    round would never die away, and the implicit derivative's series would not end."""
    return jnp.where(free > 0, size, lax.stop_gradient(size) + (given - lax.stop_gradient(given)))


def unstarted(runs: Run, sizes: Sizes) -> Round:
    zeros = jnp.zeros_like(ravel_pytree(sizes)[0])
    step_sizes, zero = StepSizes(zeros + 1, zeros + _MOST_BOOST, zeros[:, None]), zeros[0]
    return Round(runs, sizes, sizes, step_sizes, zero, zero, zero + jnp.inf, zero, zero)
