"""All that passes from one sweep to the next, and the sweep that suits the model."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.kalman.lasting import Errors, PerReading, drift_sites, no_errors
from asor_jax.kalman.manoeuvres import rescale
from asor_jax.kalman.sweep import filter_with_sites, sweep
from asor_jax.kalman.system import Comparison, Marginals, Rows, System
from asor_jax.linalg.dense import over
from asor_jax.outliers.method import Method
from asor_jax.sensor_errors.augmented import LastEstimate
from asor_jax.sensor_errors.joint import joint_sweep
from asor_jax.sensor_errors.result import Joint, LogDetGradient
from asor_jax.smoothing.first_sweep import first_sweep
from asor_jax.smoothing.hypotheses import LEAST_SPACING
from asor_jax.smoothing.options import Options, SweepOptions
from asor_jax.smoothing.weighing import (
    Cavity,
    Verdict,
    as_residuals,
    blank_verdict,
    judge,
    leave_out,
    left_out,
)


class LastingEstimate(NamedTuple):
    """The lasting errors as the last sweep left them."""

    errors: Errors
    variances: Errors
    explained: PerReading  # the variance of each reading's linear prediction, in its own units
    log_det: LogDetGradient
    own_factor: Float[Array, "time state state"] | None  # for `linearised_at`


class StepSizes(NamedTuple):
    """For each row: its step size, the most that may be, and its last step before damping."""

    size: Float[Array, " time"]
    ceiling: Float[Array, " time"]
    full_step: Float[Array, "time state"]


class Estimate(NamedTuple):
    path: Marginals
    verdict: Verdict  # the one that gave this path
    cavity: Cavity | None  # if a method, or `calibrate`, will want it
    lasting: LastingEstimate | None
    log_q_scale: Float[Array, " time"] | None  # on each row's next Q
    step_sizes: StepSizes | None  # None if every step is taken whole


def start_from(
    system: System, method: Method, options: Options, path: Marginals, levels: Float[Array, " time"]
) -> Estimate:
    """A path that no reading has been judged by, with the lasting errors at their prior."""
    lasting, ones, errors = system.lasting, jnp.ones_like(path.mean[:, 0]), None
    if lasting is not None:
        zeros = no_errors(lasting, len(ones))
        sizes = (getattr(lasting, name) for name in Errors._fields)
        variances = (
            x if size is None else x + size**2 for x, size in zip(zeros, sizes, strict=True)
        )
        errors = LastingEstimate(
            zeros
            if lasting.start is None
            else zeros._replace(offset=(lasting.offset > 0) * lasting.start),
            Errors(*variances),
            zeros.drift + lasting.variance,
            LogDetGradient(0 * path.mean, zeros.gain, zeros.drift),
            None if lasting.trust is None else path.factor,
        )
    damped = method.leaves_out or lasting is not None
    linear = options.linearize == "posterior" or lasting is not None
    verdict = blank_verdict(system, method)
    return Estimate(
        path,
        verdict,
        Cavity(*verdict.site) if damped and linear else None,
        errors,
        None if system.manoeuvres is None else levels,
        StepSizes(ones, ones, jnp.zeros_like(path.mean)) if damped else None,
    )


def grown_noise(system: System) -> PerReading:
    """The noise's standard deviation before there is a path: the readings stand in for h."""
    rows = system.rows
    if system.lasting is None:
        return rows.noise_std
    return jnp.clip(system.lasting.scale(rows.readings), 0.1, 10) * rows.noise_std


def first_readings(system: System) -> PerReading:
    """The readings less the offsets that the model starts from."""
    rows, lasting = system.rows, system.lasting
    if lasting is None or lasting.start is None:
        return rows.readings
    return rows.readings - rows.seen * lasting.by_sensor(lasting.start)


def first_estimate(system: System, method: Method, options: Options) -> Estimate:
    plain, hidden = errors_as_noise(system)
    path, levels = first_sweep(plain, method, options)
    if system.manoeuvres is not None:
        # Too small a Q loses the track, so start a level up, and by as much as the noise can hide.
        levels = jnp.where(system.manoeuvring, levels + LEAST_SPACING + hidden, 0)
    return start_from(system, method, options, path, levels)


def errors_as_noise(system: System) -> tuple[System, Float[Array, ""]]:
    """What the first sweep sees, which knows no lasting errors; and ln of the factor on R."""
    rows, hidden = system.rows, jnp.zeros_like(system.next_steps[0])
    if system.lasting is not None:
        inflation = 1 + system.lasting.variance / rows.noise_std**2
        noise_std = grown_noise(system) * jnp.sqrt(inflation)
        rows = rows._replace(readings=first_readings(system), noise_std=noise_std)
        hidden = over(
            (rows.fresh * jnp.log(inflation)).sum(), rows.fresh.astype(hidden.dtype).sum()
        )
    return replace(system.without_lasting(), rows=rows), hidden


def linearised_at(estimate: Estimate) -> Marginals:
    """The Gaussians that the next sweep regresses f and h on.

    What a regression leaves unexplained counts as white noise, but an uncertain offset moves all
    rows alike. Tempering makes that part large, so a tempered model is regressed without it.
    """
    factor = estimate.lasting and estimate.lasting.own_factor
    return estimate.path if factor is None else estimate.path._replace(factor=factor)


def compare(system: System, estimate: Estimate) -> Comparison:
    """The readings against the path and the lasting errors."""
    if estimate.lasting is None:
        return system.compare_all(estimate.path)
    comparison = system.compare_all(linearised_at(estimate), estimate.lasting.errors)
    explained = system.rows.seen * estimate.lasting.explained / comparison.noise_std**2
    return comparison._replace(spread=explained + comparison.unexplained)


def weigh(system: System, method: Method, last: Estimate, comparison: Comparison) -> Verdict:
    if method.leaves_out:
        residuals = left_out(comparison, system.rows.seen, last.verdict.site, last.cavity)
    else:
        residuals = as_residuals(comparison, system.rows.seen)
    return judge(method, residuals, last.verdict)


def sweep_with(
    system: System, last: Estimate, comparison: Comparison, verdict: Verdict, options: SweepOptions
) -> tuple[Estimate, Joint | None]:
    """One sweep with the verdict's sites: a plain one, or with lasting errors a joint one."""
    if last.lasting is not None:
        return _sweep_jointly(system, last, comparison, verdict, options)
    site = verdict.site.whitened(comparison.noise_std)
    path, fitted = sweep(system, last.path, comparison, *site, options.linearize, options.parallel)
    # None unless there are both.
    cavity = last.cavity and fitted and leave_out(comparison, fitted, verdict.site)
    return last._replace(path=path, verdict=verdict, cavity=cavity), None


def _sweep_jointly(
    system: System, last: Estimate, comparison: Comparison, verdict: Verdict, options: SweepOptions
) -> tuple[Estimate, Joint]:
    assert last.lasting is not None and system.lasting is not None
    errors, variances, _, log_det, own_factor = last.lasting
    barrier = drift_sites(system.lasting, errors, variances, log_det.drift)
    around = LastEstimate(linearised_at(last), errors, barrier, log_det.path)
    if (log_q_scale := last.log_q_scale) is not None:
        system = system.scale_noise(log_q_scale)
    if options.linearize == "filter":
        corrected = replace(system, rows=corrected_rows(system, comparison))
        filtered = filter_with_sites(corrected, *verdict.site.whitened(comparison.noise_std))
        around = around._replace(path=filtered.predicted)
        comparison = system.compare_all(around.path, errors)

    site = verdict.site.whitened(comparison.noise_std)
    joint = joint_sweep(system, around, comparison, site, options.parallel)
    if system.manoeuvres is not None and log_q_scale is not None:
        log_q_scale = rescale(system.manoeuvres, log_q_scale, joint.process.steps)
    explained = joint.fitted.explained * comparison.noise_std**2
    own_factor = None if own_factor is None else joint.own_factor
    lasting = LastingEstimate(joint.errors, joint.variances, explained, joint.log_det, own_factor)
    cavity = leave_out(comparison, joint.fitted, verdict.site)
    return Estimate(joint.path, verdict, cavity, lasting, log_q_scale, last.step_sizes), joint


def corrected_rows(system: System, comparison: Comparison) -> Rows:
    """With the readings less their lasting errors."""
    corrected = (comparison.predicted.value + comparison.residual) * comparison.noise_std
    return system.rows._replace(readings=corrected, noise_std=comparison.noise_std)
