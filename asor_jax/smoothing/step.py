"""One pass of the loop: compare, weigh, sweep and damp. `smooth` and `calibrate` share it."""

from typing import NamedTuple

from jaxtyping import Array, Float

from asor_jax.backend import jit
from asor_jax.kalman.system import Comparison, System
from asor_jax.outliers.method import Method
from asor_jax.sensor_errors.result import Joint
from asor_jax.smoothing.damping import damp_path, damp_sites
from asor_jax.smoothing.estimate import Estimate, compare, sweep_with, weigh
from asor_jax.smoothing.options import SweepOptions


class Step(NamedTuple):
    """The new estimate, and what `calibrate` learns from on the way to it."""

    estimate: Estimate
    comparison: Comparison  # against the last estimate
    joint: Joint | None
    log_q_scale: Float[Array, " time"] | None  # before damping


@jit
def next_step(system: System, method: Method, options: SweepOptions, last: Estimate) -> Step:
    system, last = system.with_runs_last(), system.runs_last(last)
    comparison = compare(system, last)
    verdict = damp_sites(last, weigh(system, method, last, comparison))
    new, joint = sweep_with(system, last, comparison, verdict, options)
    damped = system.runs_last(damp_path(system, last, new, joint))
    return Step(damped, comparison, joint, new.log_q_scale)
