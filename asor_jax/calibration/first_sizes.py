"""Where `calibrate` starts: at sizes taken from the recording, on the wide side.

A noise that is too small rejects the very readings that would show it to be, so the user's own
numbers serve only as units.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int

from asor_jax.backend import scan
from asor_jax.calibration.driven import is_driven
from asor_jax.calibration.kinds import are_distances
from asor_jax.calibration.objective import Setting
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.roughness import Roughness, quantile, roughness
from asor_jax.calibration.sizes import OWN_F, OWN_H, Baseline, Sizes
from asor_jax.calibration.visits import count_visits
from asor_jax.kalman.chains import decay
from asor_jax.kalman.manoeuvres import ManoeuvrePrior
from asor_jax.kalman.system import Marginals, System
from asor_jax.linalg.dense import over
from asor_jax.outliers.method import Method
from asor_jax.smoothing.estimate import first_readings, grown_noise
from asor_jax.smoothing.first_sweep import ends_of_repeats, follow
from asor_jax.smoothing.hypotheses import History, best_history
from asor_jax.smoothing.wide_angles import choose_beginning

# The first search for the motion has this spread, which covers 20 decades of Q. Each later one is
# centred on what the last found.
_FIRST_SPREAD, _SEARCHES = 7.5, 3


class Pilot(NamedTuple):
    """What one recording shows before anything is learned."""

    sizes: Sizes
    path: Marginals
    levels: Float[Array, " time"]  # ln of the factor on each row's next Q
    setting: Setting
    readings: Int[Array, " sensor"]  # how many each has


class _Survey(NamedTuple):
    """What the recording shows before there is a path."""

    system: System  # under `sizes`
    searched: System  # the same, as a first sweep sees it
    sizes: Sizes
    rough: Roughness
    duration: Float[Array, ""]
    lasting_time: Float[Array, ""]  # the usual one of a drift or a manoeuvre


class _Motion(NamedTuple):
    """ln of each step's factor on Q is `centre` plus its level."""

    centre: Float[Array, ""]
    spread: Float[Array, ""]
    levels: Float[Array, " time"]
    path: Marginals
    misfit: Float[Array, " kind"]  # the typical residual, in units of the noise


def run_pilot(baseline: Baseline, priors: Priors, system: System, method: Method) -> Pilot:
    """`system` is the recording under the baseline's own sizes."""
    survey, first = _survey(baseline, priors, system)

    def search_again(last: _Motion, _: None) -> tuple[_Motion, None]:
        tried = choose_beginning(_around(baseline, survey, last), method)[0]
        explanation = best_history(tried, method)
        path = follow(tried, method, explanation, False)[0]
        return _recentred(baseline, survey.searched, last, explanation, path), None

    return _conclude(baseline, priors, survey, scan(search_again, first, length=_SEARCHES)[0])


def _survey(baseline: Baseline, priors: Priors, system: System) -> tuple[_Survey, _Motion]:
    """And where the first search for the motion starts."""
    sizes = baseline.zeros()
    system = replace(system, rows=system.rows._replace(noise_std=grown_noise(system)))
    times = jnp.pad(jnp.cumsum(system.next_steps[:-1]), (1, 0))
    rough = roughness(system, times)
    revisit = rough.revisit
    duration = jnp.maximum((system.unpadded * times).max(), revisit)
    lasting_time = jnp.minimum(priors.lasting * revisit, duration)
    shared, own = _split_noise(baseline, rough)
    sizes = sizes._replace(measurement_scale=shared.clip(max=priors.highest_scale))
    sizes = baseline.at_least(
        sizes._replace(measurement_var=own), rough.floor(0.0, priors.highest_scale)
    )
    factor = jnp.exp(baseline.log_factors(sizes) / 2)
    noise_std, readings = factor * system.rows.noise_std, first_readings(system)
    system = replace(system, rows=system.rows._replace(readings=readings, noise_std=noise_std))

    if "initial_cov" in baseline.learned:
        sizes = sizes._replace(initial_cov=_prior_widening(system))
        prior = system.prior._replace(factor=jnp.exp(sizes.initial_cov / 2) * system.prior.factor)
        system = replace(system, prior=prior)
    zero, levels = 0 * duration, 0 * times
    nowhere = jax.tree.map(lambda x: jnp.zeros((len(times), *x.shape), x.dtype), system.prior)
    first = _Motion(zero, zero + _FIRST_SPREAD, levels, nowhere, 0 * baseline.kinds[0])
    system = system.without_lasting()
    return _Survey(system, ends_of_repeats(system), sizes, rough, duration, lasting_time), first


def _around(baseline: Baseline, survey: _Survey, last: _Motion) -> System:
    """For a search of each step's level, by predictive likelihood, around the last one's."""
    system, time = survey.searched, survey.lasting_time
    # What the last path left unexplained may be a lasting error, which counts as noise here.
    noise_std = system.rows.noise_std * jnp.sqrt(1 + baseline.kinds @ last.misfit**2)
    prior = ManoeuvrePrior(last.spread, time, decay(system.next_steps, time))
    system = replace(system, rows=system.rows._replace(noise_std=noise_std), manoeuvres=prior)
    return system.scale_noise(last.centre)


def _recentred(
    baseline: Baseline, system: System, last: _Motion, found: History, path: Marginals
) -> _Motion:
    unpadded = system.unpadded_steps.astype(last.centre.dtype)

    def mean(values: Float[Array, " time"]) -> Float[Array, ""]:
        return over((unpadded * values).sum(), unpadded.sum())

    shift = ("dynamics_scale" in baseline.learned) * mean(found.level)
    levels = found.level - shift
    misfit = quantile(jnp.abs(system.compare_all(path).residual), system.rows.fresh, 0.5)
    misfit, spread = jnp.sqrt(baseline.mean(misfit**2)), jnp.sqrt(mean(levels**2) + 1)
    return _Motion(last.centre + shift, spread, levels, path, misfit)


def _conclude(baseline: Baseline, priors: Priors, survey: _Survey, motion: _Motion) -> Pilot:
    system, _, sizes, rough, duration, lasting_time = survey
    centre = motion.centre + 1 + jnp.log1p(motion.misfit**2).mean(where=baseline.kinds.any(0))
    driven = is_driven(system) if OWN_F in baseline.learned else jnp.array(False)
    # Without manoeuvres, one Q must cover every step.
    even = (driven & (not baseline.was_given("manoeuvres"))) | (system.manoeuvres is None)
    mean_level = logsumexp(motion.levels, where=system.unpadded) - jnp.log(system.unpadded.sum())
    centre += jnp.where(even, mean_level, 0).astype(centre.dtype)

    wide = sizes.measurement_scale + jnp.log(motion.misfit**2 + 1 / 4)
    starts = {
        "offset": baseline.of_groups(wide),
        "gain": 0 * sizes.gain + 2 * jnp.log(priors.large_gain),
        "bias": wide,
        "drift": wide - math.log(4),
        "drift_time": jnp.log(lasting_time),
    }
    sizes = sizes._replace(
        dynamics_scale=centre,
        manoeuvres=jnp.log(motion.spread),
        manoeuvre_time=jnp.log(lasting_time),
        **{name: size for name, size in starts.items() if not baseline.was_given(name)},
    )
    sizes = baseline.keep_unlearned(sizes)
    levels = motion.levels + centre - sizes.dynamics_scale
    slopes, stds = _slopes(system, motion.path)
    # In full from a redundancy of about a quarter, as with three ranges in a plane.
    checked = jnp.clip(4 * _redundancy(slopes.sum(0)) - 0.1, 0, 1)
    # An unchecked sensor's lasting errors stay at their priors, however often the target returns.
    metric = _metric(checked * slopes, stds) / system.rows.seen.sum().clip(1).astype(stds.dtype)
    visits = count_visits(motion.path.mean, system.unpadded, metric, system.space, priors)
    distances = jnp.ones_like(visits)
    if OWN_H in baseline.learned:
        one_kind = ((baseline.kinds[:, 0] > 0) == baseline.scalable).all()
        in_units = over(slopes, stds[: slopes.shape[1], None]) * system.rows.noise_std[:, None]
        distances *= one_kind & are_distances(in_units, system.rows.fresh & baseline.scalable)
    own = distances, driven.astype(visits.dtype)
    floor = rough.floor(checked, priors.highest_scale)
    setting = Setting(floor, checked, rough.revisit, duration, visits, *own)
    return Pilot(sizes, motion.path, levels, setting, system.rows.seen.sum(0))


def _split_noise(
    baseline: Baseline, rough: Roughness
) -> tuple[Float[Array, " kind"], Float[Array, " sensor"]]:
    """ln(factor on R): each kind's mean, and what of each sensor's own stands out from chance."""
    # A low quantile of n distances has about the information n / 16 on ln(variance).
    values, information, kinds = 2 * jnp.log(rough.noise), rough.readings / 16, baseline.kinds
    shared = over((information * values) @ kinds, information @ kinds)
    apart = values - kinds @ shared
    return shared, apart * jnp.maximum(1 - 4 / (information * apart**2 + 1e-9), 0)


def _prior_widening(system: System) -> Float[Array, ""]:
    """ln of the factor on the prior's covariance that makes most first readings plausible."""
    first = jnp.argmax(system.rows.seen.any(1))
    row = system.rows.at(first)
    innovations = system.compare(system.prior, row)
    needed = over(innovations.residual**2 - 9, 4 * innovations.spread)
    return jnp.log(jnp.maximum(quantile(needed[:, None], row.seen[:, None], 0.5)[0], 1))


def _slopes(
    system: System, path: Marginals
) -> tuple[Float[Array, "time axis sensor"], Float[Array, " state"]]:
    """Of h over its noise, for a step of each state by its usual standard deviation; and those."""
    stds = jnp.sqrt((path.factor**2).sum(2)).mean(0, where=system.unpadded[:, None])
    along_axes = Marginals(path.mean, jnp.broadcast_to(jnp.diag(stds), path.factor.shape))
    return system.compare_all(along_axes).predicted.slope, stds


def _metric(
    slopes: Float[Array, "time axis sensor"], stds: Float[Array, " state"]
) -> Float[Array, "state state"]:
    """Σ HᵀR⁻¹H over the rows."""
    watched = slopes.shape[1]
    slopes = over(slopes, stds[:watched, None])
    return jnp.pad(jnp.einsum("tas,tbs->ab", slopes, slopes), (0, len(stds) - watched))


def _redundancy(slopes: Float[Array, "axis sensor"]) -> Float[Array, " sensor"]:
    """The share of each sensor's error that the others would contradict, whatever the motion.

    It is one less the sensor's leverage in a least-squares fix from the mean slopes of h.
    """
    slopes = over(slopes, jnp.linalg.norm(slopes, axis=0))
    slopes = over(slopes, jnp.linalg.norm(slopes, axis=1, keepdims=True))
    normal = slopes @ slopes.T + 1e-4 * jnp.eye(len(slopes), dtype=slopes.dtype)
    return 1 - (slopes * jnp.linalg.solve(normal, slopes)).sum(0)
