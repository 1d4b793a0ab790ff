"""Climb the objective F of `objective.py` for each candidate explanation in turn.

A *fresh* candidate begins with a *pilot*, the rough path and sizes of `first_sizes.py`. The others
go on from the best explanation so far. One loop serves them all, so a round is compiled once.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from asor_jax.backend import scan
from asor_jax.backend.meshes import steady
from asor_jax.batch.progress import report_progress
from asor_jax.calibration.distances import SAME, Paths, distance
from asor_jax.calibration.first_round import first_round
from asor_jax.calibration.objective import Objective, Setting
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.rounds import Problem, Round, next_round, unstarted
from asor_jax.calibration.sizes import Baseline, Parts, Sizes
from asor_jax.calibration.starts import Candidate, candidates
from asor_jax.kalman.lasting import Errors
from asor_jax.smoothing.estimate import StepSizes
from asor_jax.smoothing.fixed_point import only_if
from asor_jax.smoothing.trees import choose

# The weights need a few sweeps to follow a new candidate, before its value means anything.
_FEWEST_ROUNDS = 3
# The logarithm of a Bayes factor of 1.5. Drifts that hardly show have one of about 0.
_FAVOURED = 0.4
# A candidate is given up once its F would trail by this, after so many more rounds like its last.
_GIVE_UP, _ROUNDS_AHEAD = 7.0, 20


class Outcome(NamedTuple):
    """Where a candidate ended. Its `parts` have no manoeuvres if a constant Q is likelier."""

    candidate: Candidate
    value: Float[Array, "*start"]  # F plus the log-odds; −∞ if it failed
    sizes: Sizes
    variances: Sizes
    settled: Bool[Array, "*start"]
    assumed_offset: Float[Array, "*start group"]  # by the pilot that it goes back to
    found_offset: Float[Array, "*start group"]  # the mean of the recordings' own
    paths: Paths


class Found(NamedTuple):
    """The best candidate's last round, with the objective and the parts that its rounds had."""

    best: Round
    objective: Objective
    parts: Parts
    outcomes: Outcome


class _Best(NamedTuple):
    last: Round
    assumed_offset: Float[Array, " group"]
    value: Float[Array, ""]


class _FromFirst(NamedTuple):
    """What the later candidates take from the first."""

    offset: Float[Array, " group"]  # their pilots assume this, or its negative
    shape: Float[Array, " entry"]  # of Q, for their pilots
    setting: Setting


def search(
    problem: Problem, baseline: Baseline, priors: Priors, bar: Int[ArrayLike, ""] | None
) -> Found:
    every, zeros = candidates(baseline, priors), baseline.zeros()
    pilot = jax.jit(lambda offset, shape: first_round(problem, baseline, priors, offset, shape))

    def try_one(so_far: tuple[_Best, _FromFirst], given: tuple[Array, Candidate]) -> tuple:
        (best, known), (is_first, candidate) = so_far, given
        offset = jnp.where(candidate.fresh, candidate.side * known.offset, best.assumed_offset)
        needs_pilot = candidate.fresh | (best.value == -jnp.inf)  # If all have failed, start anew.
        last, setting = only_if(
            needs_pilot, lambda _: pilot(offset, known.shape), (best.last, known.setting)
        )
        setting = choose(is_first, setting, known.setting)
        objective = Objective(baseline, priors, setting, candidate.free)
        last, value = _climb(problem, objective, candidate, last, best, is_first, bar)

        end = _Best(last, offset, value)
        best = choose(is_first | (value > best.value), end, best)
        known = choose(is_first, _from_first(baseline, last, setting), known)
        return (best, known), _outcome(problem, objective, candidate, end)

    shapes = pilot.eval_shape(zeros.offset, zeros.dynamics_shape)
    blank, setting = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    nothing = (
        _Best(blank, zeros.offset, blank.value - jnp.inf),
        _FromFirst(zeros.offset, zeros.dynamics_shape, setting),
    )
    (best, known), outcomes = scan(try_one, nothing, (jnp.arange(len(every.side)) == 0, every))
    winner = jax.tree.map(lambda table: table[outcomes.value.argmax()], every)
    objective = Objective(baseline, priors, known.setting, winner.free)
    return Found(best.last, objective, winner.parts, outcomes)


def _climb(
    problem: Problem,
    objective: Objective,
    candidate: Candidate,
    begin: Round,
    best: _Best,
    is_first: Bool[Array, ""],
    bar: Int[ArrayLike, ""] | None,
) -> tuple[Round, Float[Array, ""]]:
    """Rounds until the sizes settle or cannot catch up, and then F plus the log-odds."""
    baseline, limit = objective.baseline, problem.options.max_iters
    # One-sided drifts are scored by their Bayes factor in the best two-sided fit, and tried only if
    # it favours them.
    one_sided, log_factor = candidate.skew != baseline.zeros().drift_skew, best.last.for_one_sided
    log_odds = candidate.log_odds + jnp.where(one_sided, log_factor, 0)
    possible = (log_odds > -jnp.inf) & (~one_sided | (log_factor > _FAVOURED))
    if "measurement_scale" in baseline.learned:  # The user's R must be within the limits too.
        possible &= ~candidate.as_given | (objective.setting.floor <= 0).all()
    fewest = min(_FEWEST_ROUNDS, limit)

    def value_of(last: Round) -> Float[Array, ""]:
        """A value that is still changing may be off by as much."""
        own = last.value - jnp.abs(last.rise) + _motion_scores(objective, candidate, last).max()
        return log_odds + jnp.where(one_sided & jnp.isfinite(own), best.value, own)

    def unfinished(state: tuple[Round, Array]) -> Bool[Array, ""]:
        last, rounds = state
        paths = _paths(problem, last), _paths(problem, best.last)
        # A maximum need not be found twice.
        found_before = candidate.fresh & (distance(*paths, baseline.model.angular_state) < SAME)
        reach = jnp.where(found_before, 0, _GIVE_UP + _ROUNDS_AHEAD * jnp.abs(last.rise))
        hopeful = is_first | (best.value - value_of(last) < reach)
        moving = ~(_settled(problem, last) | jnp.isnan(last.change))
        return possible & (rounds < limit) & ((rounds < fewest) | (moving & hopeful))

    def step(state: tuple[Round, Array]) -> tuple[Round, Array]:
        report_progress(bar)
        return next_round(problem, objective, candidate.parts, state[0]), state[1] + 1

    state = _restart(objective, candidate, begin), jnp.zeros((), jnp.int32)
    last, rounds = lax.while_loop(unfinished, *steady(step, state))
    counts = (rounds > 0) & jnp.isfinite(value_of(last))
    # A borrowed score cannot vouch for a fit that is still moving, so that is a rival at best.
    most = jnp.where(one_sided & ~_settled(problem, last), best.value, jnp.inf)
    return last, jnp.where(counts, jnp.minimum(value_of(last), most), -jnp.inf)


def _settled(problem: Problem, last: Round) -> Bool[Array, ""]:
    return (last.change < problem.options.tol.astype(last.change.dtype)) & (last.rise >= -1)


def _from_first(baseline: Baseline, last: Round, setting: Setting) -> _FromFirst:
    """The offset is one standard deviation of its prior past the first explanation's."""
    unit = 0 if baseline.errors.offset is None else baseline.errors.offset
    offset = jnp.abs(_errors(last).offset).mean(0) + unit * jnp.exp(last.sizes.offset / 2)
    return _FromFirst(jnp.nan_to_num(offset), jnp.nan_to_num(last.sizes.dynamics_shape), setting)


def _outcome(problem: Problem, objective: Objective, candidate: Candidate, end: _Best) -> Outcome:
    last, parts = end.last, candidate.parts
    constant_q = _motion_scores(objective, candidate, last).argmax() == 0
    parts = parts._replace(manoeuvres=jnp.where(constant_q, 0, parts.manoeuvres))
    return Outcome(
        candidate._replace(parts=parts),
        end.value,
        last.sizes,
        last.variances,
        _settled(problem, last),
        end.assumed_offset,
        _errors(last).offset.mean(0),
        _paths(problem, last),
    )


def _paths(problem: Problem, last: Round) -> Paths:
    path = last.runs.estimate.path
    readings = eqx.combine(problem.shared, problem.each)["measurements"]
    unpadded = lax.cummax(jnp.isfinite(readings).any(-1) * 1, readings.ndim - 2, reverse=True) > 0
    return Paths(path.mean, unpadded[..., None] * (path.factor**2).sum(-1))


def _errors(last: Round) -> Errors:
    assert last.runs.estimate.lasting is not None
    return last.runs.estimate.lasting.errors


def _motion_scores(objective: Objective, candidate: Candidate, last: Round) -> Float[Array, " 2"]:
    """What to add to F for a constant Q, and for the manoeuvres that the rounds had."""
    free = candidate.free.manoeuvres > 0
    log_odds = jnp.log(objective.priors.odds_manoeuvres)
    both = jnp.stack([-objective.trust * last.for_manoeuvres, log_odds])
    return jnp.where(free, both, jnp.array([-jnp.inf, 0], both.dtype))


def _restart(objective: Objective, candidate: Candidate, last: Round) -> Round:
    """With the candidate's own sizes, and none of the errors that it leaves out."""
    sizes = choose(candidate.as_given, objective.baseline.zeros(), last.sizes)
    large = 2 * jnp.log(objective.priors.large_gain)
    gain = jnp.where(candidate.large_gain, large, sizes.gain)
    estimate, parts = last.runs.estimate, candidate.parts
    assert estimate.lasting is not None and estimate.step_sizes is not None
    errors = Errors(*(getattr(parts, name) * x for name, x in _errors(last)._asdict().items()))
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
