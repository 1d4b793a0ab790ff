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
from asor_jax.calibration.driven import batch_ratio
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.one_sided import log_bayes_factor
from asor_jax.calibration.shape import shape_factor
from asor_jax.calibration.sizes import OWN_F, Baseline, Parts, Sizes
from asor_jax.calibration.tally import Tally, tally
from asor_jax.kalman.system import System
from asor_jax.model import Model
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.outliers.method import Method
from asor_jax.sensor_errors.many_sensors import EXACT_SENSORS
from asor_jax.smoothing.damping import adapt_step_sizes
from asor_jax.smoothing.estimate import Estimate, StepSizes
from asor_jax.smoothing.options import Options
from asor_jax.smoothing.prepare import build_system, with_learned_shape
from asor_jax.smoothing.step import Step, next_step
from asor_jax.smoothing.weighing import Verdict, judge, left_out

# No size changes by more than this in one round, so that the path can keep up.
_LONGEST_STEP = 2.5
# A size that creeps takes up to this many times its step.
_MOST_BOOST = 4.0
# No variance needs to be known to better than a tenth, however long the recording.
_MOST_INFORMATION = 100.0


class Problem(NamedTuple):
    """The recordings: what all runs share, and what has an axis of runs.

    Both have the keys model, measurements, method and inputs, with None for the other's arrays.
    """

    shared: dict[str, Any]
    each: dict[str, Any]
    options: Options
    differentiable: bool = False  # The search needs no derivative, and is quicker without.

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
        system = build_system(
            model, readings, run["inputs"], self.options.rule, self.differentiable
        )
        assert system.lasting is not None
        start = jnp.zeros_like(sizes.offset) if start is None else start
        lasting = system.lasting._replace(trust=trust, start=start)
        # An earlier calibration's shape of Q still holds, but `sized` has left it out.
        system = with_learned_shape(replace(system, lasting=lasting), run["model"])
        if axes := baseline.axes:
            shape = shape_factor(sizes.dynamics_shape, axes)
            system = system.shape_noise(shape, axes)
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
    batch_ratio: Float[Array, ""]  # by which the noise of many steps together exceeds their Q


class _MeanLevel(NamedTuple):
    """1ᵀK⁻¹λ and 1ᵀK⁻¹1. Their ratio is the mean of the steps' ln(scale of Q), λ ~ N(mean, K)."""

    total: Float[Array, ""]
    weight: Float[Array, ""]


def next_round(problem: Problem, objective: Objective, parts: Parts, last: Round) -> Round:
    baseline, method = objective.baseline, problem.method

    def sweep_one(given: tuple[dict[str, Any], Run]) -> tuple[Run, tuple[Tally, _MeanLevel]]:
        recording, run = given

        def system_at(damping_change: Float[Array, ""] | float) -> System:
            sizes = last.sizes._replace(damping_time=last.sizes.damping_time + damping_change)
            return problem.system(recording, baseline, sizes, parts, objective.trust)

        system = system_at(0.0)
        step = next_step(system, method, problem.options.sweep, run.estimate)
        referee, found = _take_stock(system, method, baseline, run, step)
        if "damping_time" in baseline.learned:
            found = found._replace(damping=damping_evidence(system_at, step))
        return Run(step.estimate, referee), (found, _mean_level(system, step.log_q_scale))

    runs, each = lax.map(sweep_one, (problem.each, last.runs))
    return _resize(objective, last, runs, *jax.tree.map(lambda x: x.sum(0), each))


def _take_stock(
    system: System, method: Method, baseline: Baseline, run: Run, step: Step
) -> tuple[Verdict, Tally]:
    """The referee's new verdict, and what a recording's step says of the sizes."""
    (last, referee), (new, comparison, joint, _) = run, step
    assert joint is not None
    residuals = left_out(comparison, system.rows.seen, last.verdict.site, last.cavity)
    bad = new.verdict.outlier_prob
    if method.reweighs and not method.leaves_out:
        # Such a method takes weight from good readings too, and R would shrink without end.
        referee = judge(Adaptive(), residuals, referee)
        bad = referee.outlier_prob
    good = (system.rows.fresh & (last.verdict.site.precision > 0)) * (1 - bad)
    site, levels = new.verdict.site, last.log_q_scale
    return referee, tally(
        system, comparison, residuals, good, site, joint, levels, method.reweighs, baseline.axes
    )


def _mean_level(system: System, levels: Float[Array, " time"] | None) -> _MeanLevel:
    if system.manoeuvres is None or levels is None:
        return _MeanLevel(*jnp.array([0, 1], system.next_steps.dtype))
    kept, counted = system.manoeuvres.decay.kept[:-1], system.unpadded_steps[1:]
    total = levels[0] + (counted * (levels[1:] - kept * levels[:-1]) / (1 + kept)).sum()
    return _MeanLevel(total, 1 + (counted * system.manoeuvres.decay.draws[:-1]).sum())


def _resize(objective: Objective, last: Round, runs: Run, found: Tally, level: _MeanLevel) -> Round:
    """Step toward better sizes: farther along those that creep, less along those that swing."""
    now, unravel = ravel_pytree(last.sizes)
    wanted, variance = ascend(objective, last.sizes, found)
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

    # Q's scale and the manoeuvres' mean are one thing, which their prior would settle slowly.
    mean = objective.free.dynamics_scale * level.total / level.weight
    sizes = sizes._replace(dynamics_scale=sizes.dynamics_scale + mean)
    if (levels := runs.estimate.log_q_scale) is not None:
        runs = runs._replace(estimate=runs.estimate._replace(log_q_scale=levels - mean))
    flat = (ravel_pytree(each)[0] for each in (objective.free, sizes, objective.baseline.zeros()))
    sizes = unravel(_held_apart(*flat))
    value = objective.value(last.sizes, found)
    rise = value - last.value
    change = jnp.maximum(jnp.abs(plain * precision).max(), rise)
    # The first sweep has no weighed readings to tally, so that R would seem settled.
    change = jnp.where(last.runs.estimate.verdict.site.precision.any(), change, jnp.inf)
    factors = (
        found.manoeuvres[0],
        log_bayes_factor(found.drift_moments * objective.setting.checked, objective.priors),
        batch_ratio(found.batches) if OWN_F in objective.baseline.learned else last.batch_ratio,
    )
    scores = lax.stop_gradient((value, rise, change, *factors))
    return Round(runs, sizes, unravel(variance), step_sizes, *scores)


def _held_apart(free: Array, size: Array, given: Array) -> Array:
    """A held size takes its derivative from the user's model. One that it handed from round to
    round would never die away, and the implicit derivative's series would not end."""
    return jnp.where(free > 0, size, lax.stop_gradient(size) + (given - lax.stop_gradient(given)))


def unstarted(runs: Run, sizes: Sizes) -> Round:
    zeros = jnp.zeros_like(ravel_pytree(sizes)[0])
    step_sizes, zero = StepSizes(zeros + 1, zeros + _MOST_BOOST, zeros[:, None]), zeros[0]
    return Round(runs, sizes, sizes, step_sizes, zero, zero, zero + jnp.inf, zero, zero, zero + 1)
