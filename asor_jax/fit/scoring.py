"""The step toward the sizes of greatest evidence (docs/errors.md derives it).

Each variance is multiplied by effort / freedom, which is MacKay's update. It needs no step size
and no derivative, only what a sweep has already worked out.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from asor_jax.fit.sizes import Baseline, Sizes
from asor_jax.gaussian.lasting import Table, stretch
from asor_jax.gaussian.linalg import over
from asor_jax.gaussian.manoeuvres import Usage, spell_usage
from asor_jax.gaussian.system import Comparison, Joint, System
from asor_jax.outliers.method import Residuals

# Until the data say otherwise, a lasting error has this share of the noise's standard deviation.
_USUAL = {"offset": 2.0, "bias": 0.5, "drift": 0.5}
# The first row's prior is widened only if it is off by more than this many standard deviations.
_PRIOR_SLACK = 2.0
_MOST_GROWTH = 1.5
_MOST_SKEW = 30.0
_SIGNIFICANT = 4.0  # standard errors
# A drift's swings are measured over this share of its time.
_SWING = 0.1
# Beside a drift the noise keeps this share of its size, so that outliers still have a unit.
_LEAST_NOISE = 0.05
# A spell lasts while the path spends this many degrees of freedom: enough to show its size.
_SPELL_FREEDOM = 10.0


class Tally(NamedTuple):
    """What a sweep says of each size. Those of several recordings add up."""

    motion: Usage
    prior: Usage
    noise: Usage  # by sensor
    offset: Usage  # by group
    gain: Usage  # by group
    bias: Usage  # by sensor
    drift: Usage  # by sensor: of its changes
    drift_swings: Usage  # by sensor: of its changes over a longer time
    drift_level: Usage  # by sensor: of its distance from zero
    drift_moments: Float[Array, "power sensor"]  # its sums of powers 0, 2 and 3 about its mean
    growth: Usage  # by sensor: the score, and the information
    manoeuvres: Usage


def tally(
    system: System,
    comparison: Comparison,
    left_out: Residuals,
    good: Table,
    joint: Joint,
    log_factor: Float[Array, " time"] | None,
) -> Tally:
    """`good` is the chance that a reading is not an outlier, judged from `left_out`."""
    lasting, errors, variances = system.lasting, joint.errors, joint.variances
    assert lasting is not None

    def usage(name: str) -> Usage:
        size, mean = getattr(lasting, name), getattr(errors, name)
        if size is None:
            return Usage(0 * mean, 0 * mean)
        left = over(getattr(variances, name), size**2)
        return Usage(over(mean, size) ** 2, jnp.maximum((size > 0) - left, 0))

    def by_sensor(tables: Usage, weight: Table | float = 1.0) -> Usage:
        return Usage(*((weight * table).sum(0) for table in tables))

    share = 1 / (1 + left_out.spread)
    noise = Usage(jnp.where(good > 0, good * (share * left_out.value) ** 2, 0), good * share)
    lapses = 0 if lasting.decay is None else lasting.decay.renewed[:, None] / 2
    log_size = system.rows.seen * lasting.log_size(
        comparison.predicted.value * comparison.noise_std / stretch(lasting, errors)
    )
    scaled = jax.tree.map(jnp.add, noise, joint.drift)
    growth = Usage(
        (log_size * (scaled.effort - scaled.freedom)).sum(0),
        (log_size**2 * (jnp.abs(scaled.effort) + jnp.abs(scaled.freedom))).sum(0),
    )
    spells = Usage(0 * joint.log_gain, 0 * joint.log_gain)
    if system.spells is not None and log_factor is not None:
        spells = spell_usage(system.spells, log_factor, joint.motion)
    return Tally(
        by_sensor(joint.motion),
        joint.prior,
        by_sensor(noise),
        usage("offset"),
        usage("gain"),
        by_sensor(Usage(*(table[None] for table in usage("bias")))),
        Usage(*(jnp.maximum(total, 0) for total in by_sensor(joint.drift))),
        _drift_swings(system, joint),
        by_sensor(usage("drift"), lapses),
        _drift_moments(system, joint),
        growth,
        spells,
    )


def _drift_swings(system: System, joint: Joint) -> Usage:
    """The drift's squared changes over a part of its time, and the number of such changes."""
    lasting, seen = system.lasting, system.rows.seen
    if lasting is None or lasting.drift is None or lasting.decay is None:
        return Usage(0 * joint.errors.bias, 0 * joint.errors.bias)
    age = jnp.pad(jnp.cumsum(-jnp.log(lasting.decay.kept[:-1].clip(1e-3))), (1, 0))
    later = jnp.searchsorted(age, age + _SWING)
    counted = seen & (later < len(age))[:, None]
    later = later.clip(0, len(age) - 1)
    lapse = -2 * jnp.expm1(age - age[later])
    drift = over(joint.errors.drift, lasting.drift)
    weight = counted * jnp.minimum(2 * lasting.decay.draws / _SWING, 1)[:, None]
    return Usage((weight * over((drift[later] - drift) ** 2, lapse[:, None])).sum(0), weight.sum(0))


def _drift_moments(system: System, joint: Joint) -> Float[Array, "power sensor"]:
    lasting = system.lasting
    if lasting is None or lasting.drift is None or lasting.decay is None:
        return jnp.zeros((3, len(joint.errors.bias)), joint.errors.bias.dtype)
    known = jnp.maximum((lasting.drift > 0) - over(joint.variances.drift, lasting.drift**2), 0)
    weight, drift = lasting.decay.draws[:, None] * known, over(joint.errors.drift, lasting.drift)
    drift -= over((weight * drift).sum(0), weight.sum(0))
    return jnp.stack([(weight * drift**power).sum(0) for power in (0, 2, 3)])


class Setting(NamedTuple):
    """What the pilots found, which stays as it is while the sizes are learned."""

    first: Sizes
    redundancy: Float[Array, " sensor"]
    revisit: Float[Array, ""]
    duration: Float[Array, ""]  # of all recordings together
    runs: Float[Array, ""]


def score(baseline: Baseline, setting: Setting, sizes: Sizes, found: Tally) -> tuple[Sizes, Sizes]:
    """Better sizes, and the degrees of freedom that each rests on."""
    first, members = setting.first, baseline.members

    def by_group(usage: Usage) -> Usage:
        return Usage(usage.effort @ members, usage.freedom @ members)

    def centre(name: str) -> Array | float:
        if name not in _USUAL or baseline.was_given(name):
            return 0.0
        return sizes.measurement_scale + 2 * math.log(_USUAL[name])

    usages = {
        "dynamics_scale": _with_prior(found.motion, sizes.dynamics_scale - first.dynamics_scale),
        "measurement_scale": _with_prior(
            by_group(found.noise), sizes.measurement_scale - first.measurement_scale
        ),
        "bias": _with_prior(by_group(found.bias), sizes.bias - centre("bias")),
        "manoeuvres": _with_prior(found.manoeuvres, sizes.manoeuvres),
    }
    # A drift that no other sensor contradicts could only be told from the path by the motion model.
    # That is never quite right, so the drift would take over whatever it fits badly.
    checked = jnp.clip(4 * setting.redundancy - 0.1, 0, 1)
    # Real errors are often smoother than a Gauss-Markov process, so that their changes from one
    # reading to the next understate them. Their swings set a floor, less a standard error.
    swings = over(
        found.drift_swings.effort,
        found.drift_swings.freedom + jnp.sqrt(2 * found.drift_swings.freedom),
    )
    changes = found.drift._replace(
        effort=jnp.maximum(found.drift.effort, swings * found.drift.freedom)
    )
    changes, level = (Usage(*(checked * x for x in u)) for u in (changes, found.drift_level))
    usages["drift"] = _with_prior(by_group(changes), sizes.drift - centre("drift"))
    steps = {name: _log_ratio(usage) for name, usage in usages.items()}
    freedom = {name: usage.freedom for name, usage in usages.items()}
    new = {name: getattr(sizes, name) + step for name, step in steps.items()}
    for name in ("offset", "gain"):
        usage, size = getattr(found, name), getattr(sizes, name)
        new[name] = _present_or_not(usage, size, centre(name), setting.runs)
        freedom[name] = jnp.minimum(usage.freedom, setting.runs - usage.freedom)

    # The changes fix variance / time, and the level fixes the variance.
    level = _with_prior(by_group(level), sizes.drift - centre("drift"))
    level = Usage(level.effort / jnp.exp(steps["drift"]), level.freedom)
    level = _with_prior(Usage(*map(jnp.sum, level)), sizes.drift_time - first.drift_time)
    limits = jnp.log(setting.revisit), jnp.log(setting.duration)
    new["drift_time"] = jnp.clip(sizes.drift_time + _log_ratio(level), *limits)
    freedom["drift_time"] = level.freedom
    if "drift_time" in baseline.learned:
        new["drift"] += new["drift_time"] - sizes.drift_time

    own = (
        found.noise
        if "drift" not in baseline.learned
        else jax.tree.map(jnp.add, found.noise, changes)
    )
    own = Usage(own.effort + 1, own.freedom + 1)
    wanted = sizes.measurement_var + _log_ratio(own) - members @ _log_ratio(by_group(own))
    # A variance from n normal readings has information n / 2. Real ones have heavier tails.
    shared, new["measurement_var"] = shrink_to_groups(baseline, wanted, own.freedom / 4)
    freedom["measurement_var"] = own.freedom / 4
    if "measurement_var" in baseline.learned:
        shared *= baseline.mean(jnp.abs(new["measurement_var"])) > 0
        new["measurement_scale"] += shared
        new["drift"] += shared

    new["drift_skew"] = _drift_skew(found.drift_moments * checked)
    freedom["drift_skew"] = 4 / (1 + sizes.drift_skew**2) ** 2

    if {"drift", "measurement_scale"} <= baseline.learned and not baseline.was_given("drift"):
        least = new["drift"] + 2 * math.log(_LEAST_NOISE)
        new["measurement_scale"] = jnp.maximum(new["measurement_scale"], least)

    # The exponent has a normal prior about 0 of standard deviation 1/2.
    slope, information = by_group(found.growth)
    step = (slope - 4 * sizes.growth) / (information + 4)
    new["growth"] = jnp.clip(sizes.growth + step, 0, _MOST_GROWTH)
    freedom["growth"] = 2 * information

    off = Usage(found.prior.effort / _PRIOR_SLACK**2 + 1e-3, found.prior.freedom + 1e-3)
    new["initial_cov"] = jnp.maximum(sizes.initial_cov + _log_ratio(off), 0)
    freedom["initial_cov"] = found.prior.freedom
    spell = _SPELL_FREEDOM * setting.duration / (found.motion.freedom + 1)
    new["spell_time"] = jnp.clip(jnp.log(spell), *limits)
    freedom["spell_time"] = jnp.ones_like(spell)
    return baseline.keep_unlearned(Sizes(**new)), Sizes(**freedom)


def _drift_skew(moments: Float[Array, "power sensor"]) -> Float[Array, ""]:
    """The shape of the skew-normal that is as lopsided as the drifts, unless that is chance."""
    draws, second, third = moments
    # A third moment forgets three times as fast as the level. Taking out each sensor's mean biases
    # both moments as it would those of a sample of that size.
    size = jnp.maximum(3 * draws, 3)
    second = over(second.sum(), (draws * (1 - 1 / size)).sum())
    third = over(third.sum(), (draws * (1 - 1 / size) * (1 - 2 / size)).sum())
    skewness = over(third, second**1.5)
    # A drift that keeps nearer its mean than its size allows comes back sooner than its time says.
    error = jnp.sqrt(2 * jnp.clip(second, 0.1, 1) / (draws.sum() + 1e-9))
    trust = jnp.clip(jnp.abs(skewness) / error - _SIGNIFICANT, 0, 1)
    root = (jnp.abs(skewness) + 1e-9) ** (2 / 3)
    lean = math.pi / 2 * root / (root + (2 - math.pi / 2) ** (2 / 3))
    return trust * jnp.sign(skewness) * jnp.sqrt(lean / jnp.maximum(1 - lean, _MOST_SKEW**-2))


def _present_or_not(
    found: Usage, log_variance: Array, log_usual: Array | float, runs: Array
) -> Array:
    """ln of the variance of an error that is either nil or has about its usual size, at even odds.

    A single number says too little of its own size for effort / freedom, which would leave it
    free to trade against the path when it is plainly nil. This variance shrinks its estimate as
    much as the mixture of the two cases does.
    """
    known = jnp.clip(found.freedom / runs, 1e-5, 1 - 1e-5)
    noise = jnp.exp(log_variance - log_usual) * (1 - known) / known
    squares = found.effort / (runs * known * (1 - known))
    slab = 2 + jnp.maximum(squares - 1, 0) * noise * known
    log_odds = runs * (squares * slab / (slab + noise) - jnp.log1p(slab / noise)) / 2
    absent = jax.nn.sigmoid(-log_odds)
    return (
        log_usual
        + jax.nn.log_sigmoid(log_odds).clip(-10)
        + jnp.log(slab * noise / (slab * absent + noise))
    )


def _with_prior(usage: Usage, log_excess: Float[Array, "..."]) -> Usage:
    """Add a half-Cauchy prior on the standard deviation, for a variance this far over its scale.

    With no data the size stays at that scale. It is never driven to zero, only to the limit of
    what the data can show, and one clear error is enough to raise it to any height.
    """
    return Usage(usage.effort + 1, usage.freedom + 2 * jax.nn.sigmoid(log_excess))


def _log_ratio(usage: Usage) -> Float[Array, "..."]:
    return jnp.log(usage.effort + 1e-9) - jnp.log(usage.freedom + 1e-9)


def shrink_to_groups(
    baseline: Baseline, values: Float[Array, " sensor"], information: Float[Array, " sensor"]
) -> tuple[Float[Array, " group"], Float[Array, " sensor"]]:
    """Each group's mean, and of each sensor's distance from it the part that is not chance.

    The true spread within a group is DerSimonian and Laird's estimate.
    """
    members = baseline.members

    def mean(weights: Array) -> Array:
        return over((weights * values) @ members, weights @ members)

    total = information @ members
    scatter = (information * (values - members @ mean(information)) ** 2) @ members
    excess = jnp.maximum(scatter - ((information > 0) @ members - 1), 0)
    spread = members @ over(excess, total - over(information**2 @ members, total))
    weights = information / (1 + spread * information)
    centre = mean(weights)
    return centre, spread * weights * (values - members @ centre)
