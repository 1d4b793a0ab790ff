"""One candidate's rounds: how they begin, when they end, and what they are worth."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from asor_jax.backend.meshes import steady
from asor_jax.batch.progress import report_progress
from asor_jax.calibration.distances import SAME, Paths, distance
from asor_jax.calibration.objective import Objective
from asor_jax.calibration.rounds import Problem, Round, next_round, unstarted
from asor_jax.calibration.sizes import OWN_H
from asor_jax.calibration.starts import Candidate
from asor_jax.kalman.lasting import Errors
from asor_jax.linalg.states import Space
from asor_jax.smoothing.estimate import StepSizes
from asor_jax.smoothing.trees import choose

# The weights need a few sweeps to follow a new candidate, before its value means anything.
_FEWEST_ROUNDS = 3
# The logarithm of a Bayes factor of 1.5. Drifts that hardly show have one of about 0.
_FAVOURED = 0.4
# A candidate is given up once its F would trail by this, after so many more rounds like its last.
_GIVE_UP, _ROUNDS_AHEAD = 7.0, 20


class Best(NamedTuple):
    last: Round
    assumed_offset: Float[Array, " group"]
    value: Float[Array, ""]


class Climb(NamedTuple):
    """What stays the same over one candidate's rounds."""

    candidate: Candidate
    objective: Objective
    best: Best  # of the candidates before it
    is_first: Bool[Array, ""]

    @property
    def one_sided(self) -> Bool[Array, ""]:
        return self.candidate.skew != self.objective.baseline.zeros().drift_skew

    @property
    def log_odds(self) -> Float[Array, ""]:
        """One-sided drifts are scored by their Bayes factor in the best two-sided fit."""
        log_factor = self.best.last.for_one_sided
        return self.candidate.log_odds + jnp.where(self.one_sided, log_factor, 0)

    @property
    def possible(self) -> Bool[Array, ""]:
        """That factor must favour them, and the user's own R must be within the limits."""
        favoured = self.best.last.for_one_sided > _FAVOURED
        possible = (self.log_odds > -jnp.inf) & (~self.one_sided | favoured)
        if OWN_H in self.objective.baseline.learned:
            # Its gain stands in for delays. One-sided drifts that have explained them come first.
            explained = self.best.last.sizes.drift_skew != self.candidate.skew
            possible &= ~(explained & (self.candidate.parts.gain > 0))
        if "measurement_scale" in self.objective.baseline.learned:
            possible &= ~self.candidate.as_given | (self.objective.setting.floor <= 0).all()
        return possible

    def value(self, last: Round) -> Float[Array, ""]:
        """F plus the log-odds. A value that is still changing may be off by as much."""
        motion = motion_scores(self.objective, self.candidate, last).max()
        own = last.value - jnp.abs(last.rise) + motion
        borrows = self.one_sided & jnp.isfinite(own)
        return self.log_odds + jnp.where(borrows, self.best.value, own)


def climb_from(
    problem: Problem, climb: Climb, first: Round, bar: Int[ArrayLike, ""] | None
) -> tuple[Round, Float[Array, ""]]:
    """The last round, and its F plus the log-odds: −∞ if it failed, or was not tried."""

    def step(state: tuple[Round, Any]) -> tuple[Round, Any]:
        report_progress(bar)
        return next_round(problem, climb.objective, climb.candidate.parts, state[0]), state[1] + 1

    start = first, jnp.int32(0)
    last, rounds = lax.while_loop(partial(_goes_on, problem, climb), *steady(step, start))
    value = climb.value(last)
    # A borrowed score cannot vouch for a fit that is still moving, so that is a rival at best.
    most = jnp.where(climb.one_sided & ~has_settled(problem, last), climb.best.value, jnp.inf)
    return last, jnp.where((rounds > 0) & jnp.isfinite(value), jnp.minimum(value, most), -jnp.inf)


def _goes_on(problem: Problem, climb: Climb, state: tuple[Round, Array]) -> Bool[Array, ""]:
    """Until the sizes settle or cannot catch up."""
    (last, rounds), best, limit = state, climb.best, problem.options.max_iters
    paths = paths_of(problem, last), paths_of(problem, best.last)
    # A maximum need not be found twice.
    apart = distance(*paths, Space.of(climb.objective.baseline.model))
    found_before = climb.candidate.from_pilot & (apart < SAME)
    reach = jnp.where(found_before, 0, _GIVE_UP + _ROUNDS_AHEAD * jnp.abs(last.rise))
    hopeful = climb.is_first | (best.value - climb.value(last) < reach)
    moving = ~(has_settled(problem, last) | jnp.isnan(last.change))
    return climb.possible & (rounds < limit) & ((rounds < _FEWEST_ROUNDS) | (moving & hopeful))


def has_settled(problem: Problem, last: Round) -> Bool[Array, ""]:
    return (last.change < problem.options.tol.astype(last.change.dtype)) & (last.rise >= -1)


def paths_of(problem: Problem, last: Round) -> Paths:
    path = last.runs.estimate.path
    readings = eqx.combine(problem.shared, problem.each)["measurements"]
    unpadded = lax.cummax(jnp.isfinite(readings).any(-1) * 1, readings.ndim - 2, reverse=True) > 0
    return Paths(path.mean, unpadded[..., None] * (path.factor**2).sum(-1))


def errors_of(last: Round) -> Errors:
    assert last.runs.estimate.lasting is not None
    return last.runs.estimate.lasting.errors


def motion_scores(objective: Objective, candidate: Candidate, last: Round) -> Float[Array, " 2"]:
    """What to add to F for a constant Q, and for the manoeuvres that the rounds had."""
    free = candidate.free.manoeuvres > 0
    log_odds = jnp.log(objective.priors.odds_manoeuvres)
    both = jnp.stack([-objective.trust * last.for_manoeuvres, log_odds])
    return jnp.where(free, both, jnp.array([-jnp.inf, 0], both.dtype))


def restart(objective: Objective, candidate: Candidate, last: Round) -> Round:
    """With the candidate's own sizes, and none of the errors that it leaves out."""
    sizes = choose(candidate.as_given, objective.baseline.zeros(), last.sizes)
    large = 2 * jnp.log(objective.priors.large_gain)
    gain = jnp.where(candidate.large_gain, large, sizes.gain)
    if OWN_H in objective.baseline.learned:
        gain = objective.usual(sizes)["gain"]
    estimate, parts = last.runs.estimate, candidate.parts
    assert estimate.lasting is not None and estimate.step_sizes is not None
    errors = Errors(*(getattr(parts, name) * x for name, x in errors_of(last)._asdict().items()))
    # Damped sites would lag far behind the new sizes, and the evidence would mean nothing.
    whole = jnp.ones_like(estimate.step_sizes.size)
    scales = estimate.log_q_scale
    estimate = estimate._replace(
        step_sizes=StepSizes(whole, whole, 0 * estimate.step_sizes.full_step),
        lasting=estimate.lasting._replace(errors=errors),
        log_q_scale=None if scales is None else parts.manoeuvres * scales,
    )
    sizes = sizes._replace(gain=gain, drift_skew=candidate.skew)
    return unstarted(last.runs._replace(estimate=estimate), sizes)
