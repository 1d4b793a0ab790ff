"""Newton's step up the objective, from what one sweep has worked out (docs/derivation.md).

For a Gaussian noise, the log-evidence has the slope (sum_squares − dof) / 2 in ln(variance): see
`NoiseFit`. With the logarithmic mean of the two, halved, as its curvature, Newton's step multiplies
the variance by sum_squares / dof. That is MacKay's update. The priors and the limits join it in one
small solve.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from asor_jax.backend import scan
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.shape import shape_factor
from asor_jax.calibration.sizes import Sizes
from asor_jax.calibration.stencil import derivatives
from asor_jax.calibration.tally import Tally
from asor_jax.kalman.noise_fit import NoiseFit
from asor_jax.linalg.dense import cholesky, diagonal, invert_lower, over
from asor_jax.sensor_errors.many_sensors import EXACT_SENSORS

# A limit holds with this many times the curvature that the sizes at it have.
_STIFF = 100.0
# The curvature that a size with no evidence and no prior still has, so that it stays put.
_INERTIA = 0.01


class Term(NamedTuple):
    """A part of F, near the present sizes, as a parabola in each entry of `of(sizes)`."""

    of: Callable[[Sizes], Float[Array, "..."]]
    slope: Float[Array, "..."]
    curvature: Float[Array, "..."]


class Ascent(NamedTuple):
    step: Float[Array, " size"]
    variance: Float[Array, " size"]  # of each size, by Laplace's approximation


def ascend(objective: Objective, sizes: Sizes, found: Tally) -> Ascent:
    now, unravel = ravel_pytree(sizes)
    free = ravel_pytree(objective.free)[0]

    def linearised(function: Callable[[Sizes], object]) -> Float[Array, "entry size"]:
        return free * jax.jacfwd(lambda flat: ravel_pytree(function(unravel(flat)))[0])(now)

    terms = _evidence_terms(objective, sizes, found)
    slopes = ravel_pytree([term.slope for term in terms])[0]
    curvatures = ravel_pytree([term.curvature for term in terms])[0]
    distances = jnp.concatenate(objective.distances(sizes))
    precisions = objective.prior_precisions(sizes)
    rows = linearised(
        lambda sizes: ([term.of(sizes) for term in terms], objective.distances(sizes))
    )
    slope = jnp.nan_to_num(jnp.concatenate([slopes, -precisions * distances])) @ rows
    # The curvature sets how fast the sizes settle, but not where.
    curvatures = jnp.nan_to_num(jnp.concatenate([curvatures, precisions]))
    curvature = lax.stop_gradient(rows.T @ (curvatures[:, None] * rows))
    curvature += jnp.diag(_INERTIA + 1e3 * jnp.finfo(now.dtype).eps * jnp.diag(curvature))

    # A limit that the free step would cross holds as an equality in a second solve.
    least, most = objective.bounds()
    margins = jnp.concatenate([objective.margins(sizes), now - least, most - now])
    limits = jnp.vstack([linearised(objective.margins), jnp.diag(free), -jnp.diag(free)])

    def solve(last: Ascent, _: None) -> tuple[Ascent, Ascent]:
        crossed = margins + limits @ last.step < 0
        stiffness = _STIFF * crossed * (limits**2 @ jnp.diag(curvature))
        total = curvature + limits.T @ (stiffness[:, None] * limits)
        root = invert_lower(cholesky(total, definite=True))
        step = root.T @ (root @ (slope - (stiffness * jnp.where(crossed, margins, 0)) @ limits))
        new = Ascent(step, free * (root**2).sum(0))
        return new, new

    both = scan(solve, Ascent(0 * slope, 0 * slope), length=2)[1]
    return Ascent(both.step[1], both.variance[0])


def _evidence_terms(objective: Objective, now: Sizes, found: Tally) -> list[Term]:
    trust, members, kinds = objective.trust, objective.baseline.members, objective.baseline.kinds
    drifts = "drift" in objective.baseline.learned

    def variance(of: Callable[[Sizes], Array], fit: NoiseFit, weight: Any = trust) -> Term:
        return Term(of, weight * (fit.sum_squares - fit.dof) / 2, _curvature(fit, weight))

    def parabola(of: Callable[[Sizes], Array], slope: Array, curvature: Array) -> Term:
        """Its step is at most 1, as a stencil says nothing of what lies farther."""
        return Term(of, trust * slope, trust * jnp.maximum(curvature, jnp.abs(slope)))

    # Two sizes on one stencil: the second at its best for the first, and then the first alone.
    manoeuvres, damping = derivatives(found.manoeuvres), derivatives(found.damping)
    widening = NoiseFit(
        found.prior.sum_squares, found.prior.dof + 2 * objective.priors.widening / trust
    )

    def process(s: Sizes) -> Array:
        return s.dynamics_scale - damping.along * s.damping_time

    # Q's fit is shared out between the axes of space, if their shape is learned, and the rest.
    rest = jax.tree.map(lambda a, b: jnp.maximum(a - jnp.trace(b), 0), found.motion, found.axes)
    motion, of_axes = variance(process, rest), process
    axes, blocks = objective.baseline.axes, np.array(objective.baseline.blocks)
    if blocks.size:
        first = axes and len(blocks) // axes * axes
        shares = (blocks[first:, None] == np.arange(blocks.max() + 1)).astype(members.dtype)
        rest = NoiseFit(*(jnp.maximum(each[first:] @ shares, 0) for each in found.noises))
        motion = variance(lambda s: process(s) + s.dynamics_blocks, rest)
        of_axes = lambda s: process(s) + s.dynamics_blocks[blocks[0]]  # noqa: E731
    return [
        motion,
        *([_axes_term(of_axes, now, found.axes, trust)] if axes else []),
        parabola(lambda s: s.damping_time, *damping.first),
        parabola(lambda s: s.manoeuvre_time - manoeuvres.along * s.manoeuvres, *manoeuvres.second),
        parabola(lambda s: s.manoeuvres, *manoeuvres.first),
        variance(lambda s: s.initial_cov, widening),
        variance(objective.baseline.log_factors, found.noise),
        parabola(lambda s: members @ s.growth, *found.growth),
        # The sweep has tempered these three already.
        variance(lambda s: s.offset, found.offset, 1.0),
        variance(lambda s: s.gain, found.gain, 1.0),
        variance(
            lambda s: kinds @ s.bias, found.bias, 1.0 if len(members) <= EXACT_SENSORS else trust
        ),
        # A drift's changes show its variance over its time, and its level then shows the time.
        variance(
            lambda s: kinds @ s.drift + drifts * s.measurement_var - s.drift_time, found.drift
        ),
        variance(lambda s: 0 * members[:, 0] + s.drift_time, found.drift_level),
    ]


def _curvature(fit: NoiseFit, weight: Any) -> Float[Array, "..."]:
    """Half the logarithmic mean of the two sums, (a − b) / ln(a / b)."""
    a, b = (weight * jnp.maximum(part, 0) + 1e-6 for part in fit)
    ratio = jnp.log(a / b)
    return jnp.where(jnp.abs(ratio) > 1e-3, over(a - b, ratio), b) / 2


def _axes_term(
    log_scale: Callable[[Sizes], Array], now: Sizes, fit: NoiseFit, trust: Float[Array, ""]
) -> Term:
    """The matrix form of a variance's term. If Q's shape goes from A₀² to A₀ (I + Y) A₀, the
    log-evidence rises by tr Y (sum_squares − dof) / 2."""
    axes = len(fit.dof)
    root = invert_lower(cholesky(shape_factor(now.dynamics_shape, axes), definite=True))

    def change(sizes: Sizes) -> Float[Array, "axis axis"]:
        relative = root.T @ root @ shape_factor(sizes.dynamics_shape, axes)
        return log_scale(sizes) * jnp.eye(axes, dtype=root.dtype) + relative @ relative.T

    own = _curvature(NoiseFit(*map(diagonal, fit)), trust)
    slope = trust * (fit.sum_squares - fit.dof) / 2
    # With the mean of two axes' curvatures between them, no entry of Y steps much beyond 1.
    return Term(change, slope, (own + own[:, None]) / 2)
