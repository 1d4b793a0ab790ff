"""Shorten the steps of the rows that oscillate.

Where a few readings decide their own row, they can reject and accept each other by turns, and
near a sensor the linearisation can overshoot. Neither fault is the whole path's, so each row has
a step size of its own. It changes no fixed point.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from asor_jax.kalman.system import Marginals, System
from asor_jax.sensor_errors.result import Joint
from asor_jax.smoothing.estimate import Estimate, StepSizes
from asor_jax.smoothing.weighing import Verdict

_LEAST_SIZE = 1 / 32
# Steps shorter than this many standard deviations may turn back without being an oscillation.
_NOTICEABLE = 0.03
# The rows to either side that `_smooth_envelope` averages over.
_REACH = 4


def damp_sites(last: Estimate, verdict: Verdict) -> Verdict:
    """Before a sweep."""
    if last.step_sizes is None:
        return verdict
    size = last.step_sizes.size[:, None]
    site = jax.tree.map(lambda old, new: old + size * (new - old), last.verdict.site, verdict.site)
    return verdict._replace(site=site)


def damp_path(system: System, last: Estimate, new: Estimate, joint: Joint | None) -> Estimate:
    """After one. This moves the next Q and the point of linearisation; the cavity is known.

    The constant errors take their whole step, so all rows follow them at once. If some lagged, a
    mere turn of the path would bend it, and the constants would swing without end.
    """
    if last.step_sizes is None:
        return new
    before = last.path
    if joint is not None:
        before = before._replace(mean=system.space.plus(before.mean, joint.shared_step))
    step = lax.stop_gradient(new.path.gaps(before, system.space))
    step_sizes = adapt_step_sizes(last.step_sizes, step)
    # The first step only undoes the first pass, so to turn back from it is no oscillation.
    step_sizes = step_sizes._replace(
        full_step=jnp.where(last.verdict.site.precision.any(), step, 0)
    )
    new = new._replace(step_sizes=step_sizes)
    if new.log_q_scale is not None and last.log_q_scale is not None:
        change = step_sizes.size * (new.log_q_scale - last.log_q_scale)
        new = new._replace(log_q_scale=last.log_q_scale + change)
    if new.cavity is None:
        return new
    held = 1 - step_sizes.size[:, None]
    if joint is not None:
        held = jnp.maximum(held, _smooth_envelope(system.unpadded * held[:, 0])[:, None])
    mean = system.space.toward(new.path.mean, before.mean, held)

    def damped(factor: Array, earlier: Any) -> Array:
        return factor - held[..., None] * (factor - earlier)

    if new.lasting and last.lasting and new.lasting.own_factor is not None:
        own_factor = damped(new.lasting.own_factor, last.lasting.own_factor)
        new = new._replace(lasting=new.lasting._replace(own_factor=own_factor))
    return new._replace(path=Marginals(mean, damped(new.path.factor, last.path.factor)))


def _smooth_envelope(held: Float[Array, " time"]) -> Float[Array, " time"]:
    """A curve that is nowhere under `held`, and changes little from row to row.

    Beside a drift the noise may be far finer than the path's uncertainty. If one row's point of
    linearisation then lags behind its neighbours', their slopes of h differ, and that passes for
    geometry. A whole stretch moves in answer, more rows are held back, and it swings without end.
    """
    width = 2 * _REACH + 1

    def windows(curve: Float[Array, " row"]) -> Float[Array, "shift start"]:
        return jnp.stack([curve[i : len(curve) - width + 1 + i] for i in range(width)])

    taper = np.hanning(width + 2)[1:-1, None].astype(held.dtype)
    highest = windows(jnp.pad(lax.stop_gradient(held), width - 1)).max(0)
    return (taper / taper.sum() * windows(highest)).sum(0)


def adapt_step_sizes(
    last: StepSizes, step: Float[Array, "time state"], growth: float = 1.3
) -> StepSizes:
    """Halve the step size after a step that turned back, and raise it after one that went on.

    That is Rprop's rule. A row that spirals does both by turns, so each turn lowers its ceiling.
    """
    along, length = (step * last.full_step).sum(1), (last.full_step**2).sum(1)
    turned = (along < -0.15 * length) & (length > _NOTICEABLE**2)
    ceiling = jnp.maximum(jnp.where(turned, 0.75, 1) * last.ceiling, _LEAST_SIZE)
    change = jnp.where(turned, 0.5, jnp.where(along > 0.5 * length, growth, 1))
    return StepSizes(jnp.clip(change * last.size, _LEAST_SIZE, ceiling), ceiling, step)
