"""The default method, which learns the outliers' rate, size and symmetry from the recording."""

from typing import ClassVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from asor_jax.outliers.method import Method, Residuals, State, Table, Weights, sensor_weights
from asor_jax.outliers.mixture import (
    FIRST_RATE,
    FIRST_SCALE,
    HOPELESS,
    evidence_for_good,
    outlier_scale,
)
from asor_jax.outliers.rates import outlier_rates

# A reading is never credited with more than this share of what is known about its own value, so
# leaving it out cannot blow up its residual.
_MOST_LEVERAGE = 0.999
# A sweep may go twice as far as plain reweighting would, the most that cannot overshoot.
_LEAST_FIRMNESS = 0.5


class Adaptive(Method):
    """A mixture of Gaussian noise and Cauchy outliers, with nothing to tune.

    Each reading is judged against the path as it would be without that reading. `learned` holds:

    - `outlier_rate`, and `sensor_outlier_rate` for each sensor;
    - `outlier_scale`, their typical size in standard deviations of the noise;
    - `one_sidedness`, from 0 if a sensor's outliers fall both ways alike to 1 if all go one way.
    """

    narrows: ClassVar[bool] = True

    def first_weights(self, innovations: Residuals) -> Float[Array, "4 sensor"]:
        """The mixture's own weights at even odds; then, for a track that looks lost, three more."""
        total = 1 + innovations.spread
        distance, width = innovations.value**2 / total, FIRST_SCALE**2 / total + 2
        side = self._side_odds(innovations.value * lax.rsqrt(total))
        bad = side / (side + evidence_for_good(distance, width))
        gentle = sensor_weights(innovations, 3.0)

        def cautious(trust: Array) -> Array:
            # Widens the whole innovation, not just R, so that under a wide prediction no single
            # reading can seize the track.
            return trust / (1 + innovations.spread * (1 - trust))

        return jnp.stack(
            [
                cautious(1 - bad + 2 * bad / (width + distance)),
                cautious(gentle / 2),  # follows a sharper manoeuvre
                gentle**3,  # ignores outliers that agree with each other
                cautious(jnp.sqrt(gentle) / 4),  # rough, but hard to shake off
            ]
        )

    def init(self, seen: Bool[Array, "time sensor"]) -> State:
        return {
            "weight": jnp.zeros(seen.shape),
            "firmness": jnp.ones(seen.shape),
            "rates": jnp.full(seen.shape, FIRST_RATE),
            "outlier_scale": jnp.asarray(FIRST_SCALE),
            "one_sidedness": jnp.zeros(()),
        }

    def step(self, residuals: Residuals, state: State) -> tuple[Weights, State]:
        seen = residuals.seen
        leverage = state["weight"] * state["firmness"] * residuals.spread
        leverage = jnp.minimum(leverage, _MOST_LEVERAGE)
        spread = residuals.spread / (1 - leverage)
        value = residuals.value * (1 + leverage / ((1 - leverage) * state["firmness"]))

        # Each kind of reading pulls on the path with its stiffness times the residual.
        good_stiffness = 1 / (1 + spread)
        width = state["outlier_scale"] ** 2 + 2 * spread
        bad_stiffness = 2 / (width + value**2)
        distance = value**2 * good_stiffness
        evidence = evidence_for_good(distance, width * good_stiffness)
        evidence /= self._side_odds(value * jnp.sqrt(good_stiffness))

        def chance_bad(rates: Table) -> Table:
            return seen * rates / (rates + (1 - rates) * evidence)

        rates = outlier_rates(chance_bad(state["rates"]), seen)
        bad = chance_bad(rates)
        # Outliers that all lie one way would drag the path along, so they lose their say.
        one_sidedness = _one_sidedness(bad * value * jnp.sqrt(bad_stiffness / 2))
        bad_stiffness *= 1 - one_sidedness

        # The weight and the curvature that give the mixture's mean and variance for this reading.
        stiffness = (1 - bad) * good_stiffness + bad * bad_stiffness
        slack = (1 - bad) * good_stiffness + bad * (1 - spread * bad_stiffness)
        gap = (good_stiffness - bad_stiffness) ** 2 / good_stiffness
        doubt = bad * (1 - bad) * gap * jnp.minimum(distance, HOPELESS)
        firmness = (1 - doubt / (stiffness + 1e-12)) * slack / (slack + spread * doubt)

        weight = stiffness / slack
        firmness = _share_doubt(firmness, weight * seen)

        # Readings that decide their own row would reject and accept each other by turns.
        inertia = leverage + 5 * leverage**2

        def damped(name: str, new: Table) -> Table:
            return (new + inertia * state[name]) / (1 + inertia)

        weight = damped("weight", weight)
        firmness = damped("firmness", firmness)
        site = weight * firmness, weight * (1 - firmness) * residuals.value
        return Weights(weight, bad, site), {
            "weight": weight,
            "firmness": firmness,
            "rates": rates,
            "outlier_scale": outlier_scale(distance, bad),
            "one_sidedness": one_sidedness,
        }

    def _side_odds(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"] | float:
        """How much likelier an outlier is at this signed distance than if both sides were alike."""
        return 1.0

    def report(self, state: State, outlier_prob: Table, seen: Bool[Array, "time sensor"]) -> State:
        outliers, readings = outlier_prob.sum(0), seen.astype(outlier_prob.dtype).sum(0)
        return {
            "outlier_rate": outliers.sum() / jnp.maximum(readings.sum(), 1),
            "sensor_outlier_rate": outliers / jnp.maximum(readings, 1),
            "outlier_scale": state["outlier_scale"],
            "one_sidedness": state["one_sidedness"],
        }


def _share_doubt(firmness: Table, weight: Table) -> Table:
    """Raise each firmness to the floor, and take what that adds from all readings alike."""
    added = (weight * jnp.maximum(_LEAST_FIRMNESS - firmness, 0)).sum() / (weight.sum() + 1)
    return jnp.maximum(firmness - added, _LEAST_FIRMNESS)


def _one_sidedness(side: Table) -> Float[Array, ""]:
    """How much more often two outliers of one sensor fall on the same side than not."""
    own = (side**2).sum()
    agreeing, possible = (side.sum(0) ** 2).sum() - own, (jnp.abs(side).sum(0) ** 2).sum() - own
    return jnp.clip(agreeing / (possible + 1), 0, 1)
