"""Join the pilots of all recordings into the state that the rounds start from."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.calibration.first_sizes import Pilot, run_pilot
from asor_jax.calibration.objective import Setting
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.rounds import Problem, Round, Run, unstarted
from asor_jax.calibration.sizes import OWN_H, Baseline, every_part
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.smoothing.estimate import start_from
from asor_jax.smoothing.weighing import blank_verdict


def start_from_pilots(
    problem: Problem,
    baseline: Baseline,
    priors: Priors,
    offset: Float[Array, " group"],
    shape: Float[Array, " entry"],
) -> tuple[Round, Setting]:
    """From a pilot of each recording, which assumes these offsets and this shape of Q."""
    # A wide start needs the narrowing, and its rivals, that only some methods have.
    robust = problem.method if problem.method.narrows else Adaptive()
    parts, given = every_part(offset.dtype), baseline.zeros()._replace(dynamics_shape=shape)

    def pilot(run: dict[str, Any]) -> Pilot:
        system = problem.system(run, baseline, given, parts, start=offset)
        return run_pilot(baseline, priors, system, robust)

    pilots = lax.map(pilot, problem.each)
    readings = pilots.readings
    # A recording has a say in the first sizes as far as it has readings.
    counts = readings.sum(1).astype(offset.dtype)
    sizes, setting = jax.tree.map(
        lambda each: jnp.tensordot(counts / counts.sum().clip(1), each, 1),
        (pilots.sizes, pilots.setting),
    )
    sizes = sizes._replace(dynamics_shape=shape)
    setting = setting._replace(distances=setting.distances.round(), driven=setting.driven.round())
    if OWN_H in baseline.learned:
        parts = parts._replace(gain=0 * parts.gain)
    levels = pilots.levels + (pilots.sizes.dynamics_scale - sizes.dynamics_scale)[:, None]

    def begin(given: tuple) -> Run:
        system = problem.system(given[0], baseline, sizes, parts, priors.trust, offset)
        estimate = start_from(system, problem.method, problem.options, *given[1:])
        return Run(estimate, blank_verdict(system, Adaptive()))

    # A recording that hardly hears a sensor shows too coarse a step, so the finest counts.
    floor = jnp.where((readings > 0) | ~readings.any(0), pilots.setting.floor, jnp.inf).min(0)
    runs = lax.map(begin, (problem.each, pilots.path, levels))
    setting = setting._replace(floor=floor, duration=setting.duration * len(counts))
    return unstarted(runs, sizes), setting
