"""The time over which a `DampedVelocity` is forgotten: the one size that is part of f."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.calibration.stencil import STENCIL
from asor_jax.kalman.sweep import filter_with_sites
from asor_jax.kalman.system import System
from asor_jax.linalg.dense import cholesky, invert_lower
from asor_jax.model import Model
from asor_jax.models.motion import DampedVelocity
from asor_jax.models.scaling import BlockScaledCov
from asor_jax.models.tracking import StepCov
from asor_jax.smoothing.estimate import corrected_rows
from asor_jax.smoothing.step import Step


def damped_motion(model: Model) -> DampedVelocity | None:
    motion = getattr(model.dynamics, "motion", None)
    return motion if isinstance(motion, DampedVelocity) else None


def with_damping_time(model: Model, time: Float[Array, ""]) -> dict[str, Any]:
    """The model's `dynamics` and `dynamics_cov` at another time, and the same density."""

    def retimed(owner: Any) -> Any:
        return eqx.tree_at(lambda x: x.motion.time, owner, time.astype(owner.motion.time.dtype))

    old: Any = model.dynamics
    new, cov = retimed(old), model.dynamics_cov
    if isinstance(cov, BlockScaledCov):
        inner = with_damping_time(model.replace(dynamics_cov=cov.function), time)
        return inner | {"dynamics_cov": BlockScaledCov(inner["dynamics_cov"], cov.factors)}
    if isinstance(cov, StepCov) and isinstance(cov.motion, DampedVelocity):
        cov = retimed(cov)
    elif not callable(cov) and old.dt is not None:
        # This maps the motion's old Q to its new one, and so keeps any factor that Q has had.
        change = cholesky(new.motion.cov(old.dt)) @ invert_lower(cholesky(old.motion.cov(old.dt)))
        cov = (change @ cov @ change.T).astype(cov.dtype)
    return {"dynamics": new, "dynamics_cov": cov}


def damping_evidence(
    system_at: Callable[[Float[Array, ""]], System], step: Step
) -> Float[Array, " point"]:
    """The log-evidence on the stencil in ln(time) and ln(Q), with the weights held as they are.

    `system_at` lays the recording out with ln(time) changed by its argument.
    """
    comparison = step.comparison
    precision, push = step.estimate.verdict.site.whitened(comparison.noise_std)
    levels = 0 if step.log_q_scale is None else step.log_q_scale

    def at(change: Float[Array, " 2"]) -> Float[Array, " time"]:
        system = system_at(change[0])
        system = replace(system, rows=corrected_rows(system, comparison))
        filtered = filter_with_sites(system.scale_noise(levels + change[1]), precision, push)
        error = filtered.innovation
        return filtered.log_gain - (error * (precision * error / 2 + push)).sum(1)

    by_row = lax.map(at, jnp.asarray(STENCIL, precision.dtype))
    return (by_row - by_row[0]).sum(1)
