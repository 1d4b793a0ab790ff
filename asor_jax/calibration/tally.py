"""What one sweep says of each size: mostly its sum of squares and degrees of freedom."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.calibration.driven import batch_fit
from asor_jax.calibration.one_sided import drift_moments
from asor_jax.calibration.stencil import STENCIL
from asor_jax.kalman.chains import decay
from asor_jax.kalman.lasting import PerReading, stretch
from asor_jax.kalman.manoeuvres import ManoeuvrePrior, evidence_for_manoeuvres, manoeuvre_evidence
from asor_jax.kalman.noise_fit import NoiseFit
from asor_jax.kalman.system import Comparison, System
from asor_jax.linalg.dense import diagonal, over
from asor_jax.outliers.method import Residuals
from asor_jax.sensor_errors.result import Joint
from asor_jax.smoothing.site_evidence import site_corrections
from asor_jax.smoothing.weighing import Site


class Tally(NamedTuple):
    """What a sweep says of each size. Those of several recordings add up."""

    log_evidence: Float[Array, ""]
    log_overlap: Float[Array, ""]  # from `temper`
    motion: NoiseFit
    axes: NoiseFit  # the same, as matrices over the axes of space
    noises: NoiseFit  # the same, for each of Q's noises
    batches: NoiseFit  # the same, of sums over many steps
    prior: NoiseFit
    noise: NoiseFit  # by sensor
    offset: NoiseFit  # by group
    gain: NoiseFit  # by group
    bias: NoiseFit  # by sensor
    drift: NoiseFit  # by sensor: of its changes
    drift_level: NoiseFit  # by sensor: of its distance from zero
    drift_moments: Float[Array, "power sensor"]
    growth: Float[Array, "2 sensor"]  # the slope of the log-evidence, and its curvature
    # The log-evidence on the stencil: in the manoeuvres' spread and time, against an even Q; and in
    # the damping time and Q, against the present ones.
    manoeuvres: Float[Array, " point"]
    damping: Float[Array, " point"]


def tally(
    system: System,
    comparison: Comparison,
    left_out: Residuals,
    good: PerReading,
    site: Site,
    joint: Joint,
    log_q_scale: Float[Array, " time"] | None,
    robust: bool,
    axes: int,
) -> Tally:
    """`good` is the chance that a reading is not an outlier, judged from `left_out`."""
    lasting, errors, variances = system.lasting, joint.errors, joint.variances
    assert lasting is not None

    def fit_of(name: str) -> NoiseFit:
        size, mean = getattr(lasting, name), getattr(errors, name)
        if size is None:
            return NoiseFit(0 * mean, 0 * mean)
        left = over(getattr(variances, name), size**2)
        return NoiseFit(over(mean, size) ** 2, jnp.maximum((size > 0) - left, 0))

    def by_sensor(tables: NoiseFit, weight: PerReading | float = 1.0) -> NoiseFit:
        return NoiseFit(*((weight * table).sum(0) for table in tables))

    share = 1 / (1 + left_out.spread)
    noise = NoiseFit(jnp.where(good > 0, good * (share * left_out.value) ** 2, 0), good * share)
    # A repeat draws the path toward its first reading's error, which would pass for a small R. So
    # its residual and its leverage count, though it is no new draw of the noise.
    weight = (system.rows.seen & ~system.rows.fresh) * site.whitened(comparison.noise_std)[0]
    residual, explained = joint.fitted
    noise = NoiseFit(noise.sum_squares + weight * residual**2, noise.dof - weight * explained)
    log_size = system.rows.seen * lasting.log_size(
        comparison.predicted.value * comparison.noise_std / stretch(lasting, errors)
    )
    scaled = jax.tree.map(jnp.add, noise, joint.drift)
    slope = log_size * (scaled.sum_squares - scaled.dof)
    curvature = log_size**2 * (jnp.abs(scaled.sum_squares) + jnp.abs(scaled.dof))
    growth = jnp.stack([slope, curvature]).sum(1)
    # A repeat is no evidence: it would fit any R that is small enough.
    evidence = joint.log_gain
    evidence += site_corrections(system.rows.fresh, comparison, joint.fitted, site, robust)
    manoeuvres = nothing = jnp.zeros(len(STENCIL), joint.log_gain.dtype)
    if system.manoeuvres is not None and log_q_scale is not None:
        spread, time = jnp.exp(jnp.asarray(STENCIL.T, nothing.dtype))
        decays = decay(system.next_steps[:, None], system.manoeuvres.time * time)
        priors = ManoeuvrePrior(
            system.manoeuvres.spread * spread, system.manoeuvres.time * time, decays
        )
        manoeuvres = evidence_for_manoeuvres(priors, log_q_scale, joint.process.steps)
        evidence += manoeuvre_evidence(system.manoeuvres, log_q_scale, joint.process.steps)
    return Tally(
        evidence,
        joint.log_overlap,
        by_sensor(joint.process.steps),
        NoiseFit(*(_by_axes(matrix, axes) for matrix in joint.process.matrices)),
        NoiseFit(*map(diagonal, joint.process.matrices)),
        batch_fit(joint.process.shocks, system.unpadded_steps),
        joint.process.start,
        NoiseFit(*(jnp.maximum(total, 0) for total in by_sensor(noise))),
        fit_of("offset"),
        fit_of("gain"),
        fit_of("bias"),
        NoiseFit(*(jnp.maximum(total, 0) for total in by_sensor(joint.drift))),
        by_sensor(fit_of("drift"), _level_weights(system)),
        drift_moments(system, joint),
        growth,
        manoeuvres,
        nothing,
    )


def _by_axes(matrix: Float[Array, "state state"], axes: int) -> Float[Array, "axis axis"]:
    """The trace of each block. An axis has a block of states: its place and its derivatives."""
    order = len(matrix) // max(axes, 1)
    blocks = matrix[: axes * order, : axes * order].reshape(axes, order, axes, order)
    return jnp.trace(blocks, axis1=1, axis2=3)


def _level_weights(system: System) -> Float[Array, "time 1"] | float:
    """With these weights w, Σ w (E[u²] − 1) / 2 is the log-evidence's slope in ln(drift_time), for
    a drift u whose changes keep their size: w is Δt / drift_time, and ½ more at either end."""
    if system.lasting is None or system.lasting.decay is None:
        return 0.0
    steps, rows = system.unpadded_steps, jnp.arange(len(system.next_steps))
    each = steps * system.lasting.decay.renewed / 4
    ends = ((rows == 0) * 1 + (rows == steps.sum())).astype(each.dtype) / 2
    return (each + jnp.roll(each, 1) + ends)[:, None]
