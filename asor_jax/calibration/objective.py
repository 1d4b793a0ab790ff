"""The function that `calibrate` maximises (docs/derivation.md). For sizes θ and constant errors c,

    F(θ) = ln ∫ p(y | c, θ)^β p(c | θ) dc + ln p(θ).

c holds the offsets, the gains and, up to `EXACT_SENSORS`, the biases. The path, the drifts and the
outliers are integrated out in p(y | c, θ).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from asor_jax.calibration.priors import Priors
from asor_jax.calibration.sizes import OWN_H, Baseline, Sizes
from asor_jax.calibration.tally import Tally

# Student's degrees of freedom in the priors with heavy tails, plus 1.
_TAILS = 4.0
# What stands for a prior of no width, in units of a logarithm.
_PINNED = 0.03


class Setting(NamedTuple):
    """What the recordings show before anything is learned."""

    floor: Float[Array, " sensor"]  # the least ln(factor on R) that the readings can show
    checked: Float[Array, " sensor"]  # from 0 if no other sensor could contradict it, to 1
    revisit: Float[Array, ""]  # the usual time between two readings of a sensor
    duration: Float[Array, ""]  # of all recordings together
    visits: Float[Array, ""]  # how often a recording's target comes to one place, on average
    distances: Float[Array, ""]  # 0 for an h of the user's that gives no distances, and else 1
    driven: Float[Array, ""]  # 1 for an f of the user's that is driven by its inputs, and else 0


class Objective(NamedTuple):
    baseline: Baseline
    priors: Priors
    setting: Setting
    free: Sizes  # 1 for each size that is learned, and 0 for each that is held

    @property
    def trust(self) -> Float[Array, ""]:
        """β. Errors that recur on each visit raise 1 / β − 1 by a power of their number."""
        return 1 / (1 + (1 / self.priors.trust - 1) * self.setting.visits**self.priors.recurring)

    def value(self, sizes: Sizes, found: Tally) -> Float[Array, ""]:
        """F, from a sweep under these sizes."""
        return self.trust * found.log_evidence + found.log_overlap + self.log_prior(sizes)

    def log_prior(self, sizes: Sizes) -> Float[Array, ""]:
        """ln p(θ), less its greatest value."""
        heavy, normal = self.distances(sizes)
        widening = self.priors.widening * self.free.initial_cov * sizes.initial_cov
        squares, counts = self._joined(heavy, sizes)
        student = -_TAILS / 2 * (jnp.log1p(squares / _TAILS) / counts).sum()
        return student - normal @ normal / 2 - widening

    def prior_precisions(self, sizes: Sizes) -> Float[Array, " distance"]:
        """Of the normal priors in the `distances` that have the same slopes here."""
        heavy, normal = self.distances(sizes)
        squares, _ = self._joined(heavy, sizes)
        return jnp.concatenate([1 / (1 + squares / _TAILS), jnp.ones_like(normal)])

    @staticmethod
    def _joined(
        heavy: Float[Array, " heavy"], sizes: Sizes
    ) -> tuple[Float[Array, " heavy"], Float[Array, " heavy"]]:
        """Each entry's squared distance, and how many entries share it.

        The last ones, those of Q's shape, count as one distance, which no rotation changes.
        """
        count = len(sizes.dynamics_shape)
        shared = jnp.arange(len(heavy)) >= len(heavy) - count
        squares = jnp.where(shared, (shared * heavy**2).sum(), heavy**2)
        return squares, jnp.where(shared, count, 1).astype(heavy.dtype)

    def distances(self, sizes: Sizes) -> tuple[Float[Array, " heavy"], Float[Array, " normal"]]:
        """From what the priors expect, in their widths: under Student's priors, and normal ones."""
        priors, free, usual = self.priors, self.free, self.usual(sizes)

        def distance(name: str, width: Array) -> Array:
            return jnp.ravel(getattr(free, name) * (getattr(sizes, name) - usual[name]) / width)

        heavy = [distance(name, self.width) for name in ("offset", "gain", "bias", "drift")]
        heavy.append(distance("dynamics_blocks", self.width))
        heavy.append(distance("measurement_var", 2 * jnp.log(priors.sensor_factor)))
        heavy.append(distance("dynamics_shape", 2 * jnp.log(priors.axis_factor)))
        times = ("drift_time", "manoeuvre_time", "damping_time")
        normal = [distance(name, jnp.log(priors.time_factor)) for name in times]
        normal.append(distance("growth", priors.growth))
        normal.append(distance("manoeuvres", jnp.log(priors.manoeuvres_factor)))
        # Only the motion model could tell an unchecked sensor's drift from the path. It is never
        # quite right, and the drift would take over whatever it fits badly.
        unchecked = 1 - self.baseline.mean(self.setting.checked)
        normal.append(distance("drift", _PINNED / (unchecked**4 + 1e-9)))
        normal.append(distance("drift_time", _PINNED / (unchecked.min() ** 4 + 1e-9)))
        return jnp.concatenate(heavy), jnp.concatenate(normal)

    @property
    def width(self) -> Float[Array, ""]:
        """Of the prior on the logarithm of a lasting error's variance."""
        return 2 * jnp.log(self.priors.size_factor)

    def usual(self, sizes: Sizes) -> dict[str, Array]:
        """The centre of each prior.

        That of a lasting error's ln(variance) lies ½ width² low, so that the variance's mean is the
        usual one.
        """
        priors, given, was_given = self.priors, self.baseline.zeros(), self.baseline.was_given
        scatter = noise = sizes.measurement_scale
        if "drift" in self.baseline.learned and not was_given("drift"):
            scatter = jnp.logaddexp(noise, sizes.drift)
        lasting = jnp.log(jnp.minimum(priors.lasting * self.setting.revisit, self.setting.duration))
        bias = jnp.where(self.baseline.learnable().offset > 0, priors.own_delay, priors.bias)
        gain = 2 * jnp.log(priors.gain)
        if OWN_H in self.baseline.learned:
            relative_spread = jnp.maximum(self.baseline.spread, 1)
            gain = jnp.minimum(gain, scatter[0] + 2 * jnp.log(priors.trend / relative_spread))
        usual = {
            "offset": self.baseline.of_groups(scatter) + 2 * jnp.log(priors.offset),
            "gain": 0 * given.gain + gain,
            "bias": scatter + 2 * jnp.log(bias),
            "drift": noise + 2 * jnp.log(priors.drift),
            "drift_time": jnp.minimum(lasting, self._longest_drift),
            "manoeuvre_time": lasting,
            "manoeuvres": jnp.log(priors.manoeuvres),
        }
        usual = given._asdict() | {name: x for name, x in usual.items() if not was_given(name)}
        low = self.width**2 / 2
        learns_gain = OWN_H not in self.baseline.learned or was_given("gain")
        usual |= {name: usual[name] - low for name in ["offset", "bias"] + ["gain"] * learns_gain}
        return usual | {"drift": usual["drift"] - self.baseline.mean(self.setting.checked) * low}

    def bounds(self) -> tuple[Float[Array, " size"], Float[Array, " size"]]:
        """The least and the most that each size may be, whatever the others are."""
        priors, revisit = self.priors, self.setting.revisit
        least = {
            "initial_cov": 0,
            "growth": 0,
            "drift_time": jnp.log(revisit),
            "manoeuvre_time": jnp.log(priors.shortest_manoeuvre * revisit),
        }
        most = {
            "measurement_scale": priors.highest_scale,
            "growth": priors.most_growth,
            "drift_time": self._longest_drift,
            "gain": self._largest_gain,
            "manoeuvres": jnp.log(priors.most_manoeuvres),
        }

        def flat(given: dict[str, Any], otherwise: float) -> Float[Array, " size"]:
            each = self.free._asdict().items()
            return jnp.hstack([jnp.full_like(x, given.get(name, otherwise)) for name, x in each])

        return flat(least, -jnp.inf), flat(most, jnp.inf)

    def margins(self, sizes: Sizes) -> Float[Array, " limit"]:
        """How far the noise is above its two limits, each of which ties several sizes together."""
        noise, free = self.baseline.log_factors(sizes), self.free
        return jnp.append(
            (self.baseline.kinds @ free.measurement_scale) * (noise - self.setting.floor),
            free.measurement_scale * free.drift * (sizes.measurement_scale - self._beside(sizes)),
        )

    def within_limits(self, sizes: Sizes) -> Sizes:
        (now, unravel), free = ravel_pytree(sizes), self.free
        least = jnp.where(free.drift > 0, self._beside(sizes), -jnp.inf)
        raised = sizes._replace(measurement_scale=sizes.measurement_scale.clip(least))
        clipped = unravel(ravel_pytree(raised)[0].clip(*self.bounds()))
        # The floor comes last, as it holds even against `most_noise`.
        floored = self.baseline.at_least(clipped, self.setting.floor)
        return unravel(jnp.where(ravel_pytree(free)[0] > 0, ravel_pytree(floored)[0], now))

    @property
    def _longest_drift(self) -> Float[Array, ""]:
        """ln of its time. A slower drift would do a bias's work, and escape its tempering."""
        baseline = self.baseline
        has_constants = {"offset", "bias"} <= baseline.learned - baseline.lacking
        share = self.priors.longest_drift if has_constants else 1
        return jnp.log(jnp.maximum(share * self.setting.duration, self.setting.revisit))

    @property
    def _largest_gain(self) -> Float[Array, ""]:
        """A gain trades against Q along a flat ridge, so its size would grow with each round."""
        most = jnp.maximum(self.priors.large_gain, self.priors.gain)
        # A size that was given is the unit, and gets the room that the usual one has.
        return 2 * jnp.log(most / self.priors.gain if self.baseline.was_given("gain") else most)

    def _beside(self, sizes: Sizes) -> Float[Array, " kind"]:
        """The least `measurement_scale` beside the drifts."""
        baseline = self.baseline
        if baseline.errors.drift is None:
            return sizes.measurement_scale
        unit = baseline.mean(jnp.log(baseline.errors.drift / baseline.noise + 1e-9))
        return sizes.drift + 2 * (unit + jnp.log(self.priors.least_noise))
