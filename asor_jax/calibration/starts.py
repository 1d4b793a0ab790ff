"""The explanations of a recording that `calibrate` tries, and where each one starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from asor_jax.calibration.objective import Setting
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.sizes import OWN_H, Baseline, Parts, Sizes, every_part


class Candidate(NamedTuple):
    parts: Parts
    free: Sizes  # 1 for each size that it learns
    log_odds: Float[Array, "*start"]  # before the recording, against the first candidate
    skew: Float[Array, "*start"]
    large_gain: Bool[Array, "*start"]
    # Whether it has all that is to be learned. Those that do are one model, and may find the same
    # maximum of it or different ones.
    whole: Bool[Array, "*start"]
    from_pilot: Bool[Array, "*start"]  # or else from the best so far
    side: Float[Array, "*start"]  # the sign of the offsets that this pilot assumes
    as_given: Bool[Array, "*start"]  # whether it is the user's model, with nothing learned

    def suited(self, setting: Setting, baseline: Baseline) -> "Candidate":
        """Ruled out if it takes for distances what are none; with no manoeuvres if f is driven."""
        log_odds = jnp.where(self.parts.gain > setting.distances, -jnp.inf, self.log_odds)
        varies = 1 if baseline.was_given("manoeuvres") else 1 - setting.driven
        free = {x: varies * getattr(self.free, x) for x in ("manoeuvres", "manoeuvre_time")}
        parts = self.parts._replace(manoeuvres=varies * self.parts.manoeuvres)
        return self._replace(parts=parts, free=self.free._replace(**free), log_odds=log_odds)


def count_starts(learned: frozenset[str]) -> int:
    """At the most."""
    if OWN_H in learned:
        return 1 + count_starts(learned - {OWN_H, "gain"})
    return (
        2
        + 2 * ("offset" in learned)
        + len(learned & {"offset", "gain", "drift_skew"})
        + ("gain" in learned)
        + bool(learned & {"offset", "gain"})
    )


def candidates(baseline: Baseline, priors: Priors) -> Candidate:
    """Stacked. The first has all that is to be learned, but what only distances have."""
    learned, free, zero = (
        baseline.learned - baseline.lacking,
        baseline.learnable(),
        0 * priors.trust,
    )
    # What the user has given a size is there for sure.
    doubtful = {name for name in learned if not baseline.was_given(name)}
    skew, yes, no = baseline.zeros().drift_skew, jnp.array(True), jnp.array(False)
    full = Candidate(every_part(zero.dtype), free, zero, skew, no, yes, yes, zero, no)
    as_distances = full._replace(
        from_pilot=no, whole=no, log_odds=-jnp.log(priors.odds_unbiased + jnp.finfo(zero.dtype).eps)
    )
    if OWN_H in learned:
        # Its gain may stand in for a delay of another shape, which a learned size would chase.
        held = free._replace(gain=baseline.was_given("gain") * free.gain)
        as_distances = as_distances._replace(free=held)
        growth = baseline.was_given("growth") * free.growth
        free, doubtful = free._replace(gain=0 * free.gain, growth=growth), doubtful - {"gain"}
        full = full._replace(parts=full.parts._replace(gain=zero), free=free)

    def without(names: set[str], odds: Array) -> Candidate:
        names = names & doubtful & set(Parts._fields)
        held = free._replace(**{name: 0 * getattr(free, name) for name in sorted(names)})
        parts = full.parts._replace(**dict.fromkeys(names, zero))
        return full._replace(
            parts=parts, free=held, log_odds=jnp.log(odds), whole=no, from_pilot=no
        )

    shared = doubtful & {"offset", "gain"}
    found = [full]
    if "offset" in learned:
        found += [full._replace(side=zero + side) for side in (1, -1)]
    if shared:
        # A climb that goes on from another gains by its further sweeps, whatever its model. So the
        # whole model gets them too, or a simpler and surer one would win by them alone.
        found.append(full._replace(from_pilot=no))
    # This one borrows the score of the best so far, which must therefore be the whole model.
    if "drift_skew" in doubtful and baseline.errors.drift is not None:
        found.append(without(set(), priors.odds_one_sided)._replace(skew=priors.skew))
    if shared:
        found.append(without(shared, priors.odds_unbiased))
    if "gain" in shared:
        # One number says too little of its own size to climb there from the usual one.
        large = without({"gain"}, priors.odds_large_gain)
        found.append(large._replace(parts=full.parts, large_gain=yes))
    if OWN_H in learned:
        found.append(as_distances)
    guess = without(doubtful, priors.odds_guess)
    found.append(guess._replace(free=jax.tree.map(jnp.zeros_like, free), as_given=yes))
    return jax.tree.map(lambda *each: jnp.stack(each), *found)
