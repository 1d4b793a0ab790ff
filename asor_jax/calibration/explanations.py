"""From where the starts ended to the explanations that a calibrated model keeps."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from asor_jax.calibrated import KEPT, MOST_AXES, Calibration, Variant
from asor_jax.calibration.damping_time import damped_motion
from asor_jax.calibration.distances import SAME, distance
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.rounds import Round
from asor_jax.calibration.search import Outcome
from asor_jax.calibration.shape import shape_factor
from asor_jax.calibration.sizes import OWN_H, Baseline, Parts, Sizes, every_part
from asor_jax.linalg.states import Space

# An explanation with lower odds against the best is not worth a smoothing.
_NEGLIGIBLE = 0.01
# A rival that is at least this likely gets a warning, if it lies far off.
_LIKELY = 0.1


def conclude(
    objective: Objective, best: Round, outcomes: Outcome
) -> tuple[Sizes, Parts, Calibration]:
    """The best explanation, and the record of its rivals. Each has the probability exp(F)."""
    baseline, value, whole = objective.baseline, outcomes.value, outcomes.candidate.whole
    paths, space = outcomes.paths, Space.of(baseline.model)
    distances = lax.map(lambda one: distance(one, paths, space), paths)
    order = jnp.argsort(-value, stable=True)
    rank = jnp.argsort(order)
    repeated = (whole & whole[:, None] & (distances < SAME) & (rank < rank[:, None])).any(1)
    odds = jnp.where(repeated | (value == -jnp.inf), 0, jnp.exp(value - value.max()))
    # With too few starts, the best fills the places that are left.
    kept = jnp.append(order[0], jnp.argsort(-odds.at[order[0]].set(-1), stable=True))
    kept = jnp.resize(kept, (KEPT,))
    rivals = jnp.where((kept[1:] != kept[0]) & (odds[kept[1:]] > _NEGLIGIBLE), odds[kept[1:]], 0)
    weights = rivals / (1 + rivals.sum())
    kept = kept.at[1:].set(jnp.where(weights > 0, kept[1:], kept[0]))
    outcomes = jax.tree.map(lambda table: table[kept], outcomes)

    sizes = expected(objective, best.sizes, best.variances, best.batch_ratio)
    each = jax.vmap(lambda o: expected(objective, o.sizes, o.variances, o.batch_ratio))(outcomes)
    variants = jax.vmap(lambda *other: _variant(baseline, sizes, *other))(
        each, outcomes.candidate.parts
    )
    parts = jax.tree.map(lambda table: table[0], outcomes.candidate.parts)
    axes, identity = baseline.axes, jnp.eye(MOST_AXES, dtype=weights.dtype)
    shape = identity.at[:axes, :axes].set(shape_factor(sizes.dynamics_shape, axes))
    gain = (OWN_H in baseline.learned) * _variant(baseline, sizes, sizes, parts).gain
    calibration = Calibration(
        rival_weights=weights,
        apart=jnp.where(weights > _LIKELY, distances[kept[0], kept[1:]], 0).max(),
        unsettled=1 - outcomes.settled[0].astype(weights.dtype),
        discount=1 - objective.trust,
        rivals=jax.tree.map(lambda table: table[1:], variants),
        starts=_first_offsets(objective, sizes, outcomes),
        guess=_variant(baseline, sizes, baseline.zeros(), every_part(parts.gain.dtype)),
        guessed_motion=_guessed_motion(baseline),
        axes=jnp.asarray(axes, weights.dtype),
        dynamics_shape=shape,
        gain=gain,
        excess=_excess(objective, best.sizes, best.batch_ratio),
        block_scales=sizes.dynamics_blocks,
    )
    return sizes, parts, lax.stop_gradient(calibration)._replace(dynamics_shape=shape, gain=gain)


def expected(
    objective: Objective, sizes: Sizes, variances: Sizes, batch_ratio: Float[Array, ""]
) -> Sizes:
    """With each lasting error's variance at its posterior mean, rather than its likeliest value.

    What such an error adds to the path's covariance is largely the part that looks like a move,
    and that is linear in the variance. For ln σ² ~ N(θ, v), the mean is exp(θ + v / 2).

    Q then grows by its `_excess`. The drifts and biases were measured against a path that was too
    sure by that factor, and grow with it, so that the mean stays about where it is.
    """
    raised = {
        name: getattr(sizes, name)
        + lax.stop_gradient(jnp.minimum(getattr(variances, name), objective.width**2)) / 2
        for name in ("offset", "gain", "bias", "drift")
    }
    log_excess = jnp.log(_excess(objective, sizes, batch_ratio))
    raised["dynamics_scale"] = sizes.dynamics_scale
    raised |= {name: raised[name] + log_excess for name in ("dynamics_scale", "bias", "drift")}
    return sizes._replace(**raised)


def _excess(objective: Objective, sizes: Sizes, batch_ratio: Float[Array, ""]) -> Float[Array, ""]:
    """The factor by which a driven f's lasting errors exceed the Q of its single steps.

    Where they pass for the sensors' drifts, the batches hide them. So a Q under the user's guess is
    believed only as far as the tempering would: it returns toward the guess by up to 1 / β.
    """
    toward_guess = jnp.minimum(jnp.exp(-sizes.dynamics_scale), 1 / objective.trust)
    excess = jnp.maximum(batch_ratio, toward_guess).clip(1)
    return jnp.where(objective.setting.driven > 0, excess, 1)


def _first_offsets(
    objective: Objective, sizes: Sizes, outcomes: Outcome
) -> Float[Array, "kept group"]:
    """What each explanation's first sweep is to assume, so that `smooth` finds it again.

    That is what its pilot assumed, which leads into the same basin. But from farther off than an
    unusual offset is large, the sweeps may lose the track on their way to the one that was found.
    """
    unit, assumed = objective.baseline.errors.offset, outcomes.assumed_offset
    if unit is None:
        return assumed
    log_variance = objective.usual(sizes)["offset"] + objective.width**2 / 2 + objective.width
    far = jnp.abs(outcomes.found_offset - assumed) > unit * jnp.exp(log_variance / 2)
    return jnp.where(far, outcomes.found_offset, assumed)


def _variant(baseline: Baseline, best: Sizes, sizes: Sizes, parts: Parts) -> Variant:
    errors = baseline.sized(baseline.model, sizes, parts).errors
    group, sensor = 0 * best.offset, 0 * best.measurement_var

    def size(name: str, zeros: Array) -> Array:
        return zeros if (value := getattr(errors, name)) is None else zeros + value

    gap = jax.tree.map(jnp.subtract, sizes, best)
    return Variant(
        gap.dynamics_scale,
        baseline.log_factors(gap),
        size("offset", group),
        size("gain", group),
        size("bias", sensor),
        size("drift", sensor),
        size("drift_time", group[0]),
        size("drift_skew", group[0]),
        size("growth", group),
    )


def _guessed_motion(baseline: Baseline) -> Float[Array, " 3"]:
    damped, varied = damped_motion(baseline.model), baseline.model.manoeuvres
    time = 0 if damped is None else damped.time
    return jnp.array([time, *((0, 0) if varied is None else (varied.spread, varied.time))])
