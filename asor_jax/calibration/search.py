"""Climb the objective F of `objective.py` for each candidate explanation in turn.

Some candidates begin with a *pilot*, the rough path and sizes of `first_sizes.py`. The others
go on from the best explanation so far. One loop serves them all, so a round is compiled once.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from asor_jax.backend import scan
from asor_jax.calibration.climb import (
    Best,
    Climb,
    climb_from,
    errors_of,
    has_settled,
    motion_scores,
    paths_of,
    restart,
)
from asor_jax.calibration.distances import Paths
from asor_jax.calibration.objective import Objective, Setting
from asor_jax.calibration.pilots import start_from_pilots
from asor_jax.calibration.priors import Priors
from asor_jax.calibration.rounds import Problem, Round
from asor_jax.calibration.sizes import Baseline, Parts, Sizes
from asor_jax.calibration.starts import Candidate, candidates
from asor_jax.smoothing.fixed_point import only_if
from asor_jax.smoothing.trees import choose, with_blank


class Outcome(NamedTuple):
    """Where a candidate ended. Its `parts` have no manoeuvres if a constant Q is likelier."""

    candidate: Candidate
    value: Float[Array, "*start"]  # F plus the log-odds; −∞ if it failed
    sizes: Sizes
    variances: Sizes
    batch_ratio: Float[Array, "*start"]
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


class _FromFirst(NamedTuple):
    """What the later candidates take from the first."""

    offset: Float[Array, " group"]  # their pilots assume this, or its negative
    shape: Float[Array, " entry"]  # of Q, for their pilots
    setting: Setting


class _SoFar(NamedTuple):
    best: Best
    known: _FromFirst
    nothing_yet: Bool[Any, ""]


def search(
    problem: Problem, baseline: Baseline, priors: Priors, bar: Int[ArrayLike, ""] | None
) -> Found:
    every, zeros = candidates(baseline, priors), baseline.zeros()
    unmoved = zeros.offset, zeros.dynamics_shape
    pilot, (blank, unset) = with_blank(
        partial(start_from_pilots, problem, baseline, priors), *unmoved
    )

    def try_one(before: _SoFar, candidate: Candidate) -> tuple[_SoFar, Outcome]:
        best, known, is_first = before
        offset = jnp.where(candidate.from_pilot, candidate.side * known.offset, best.assumed_offset)
        origin, setting = only_if(
            candidate.from_pilot | (best.value == -jnp.inf),  # or all so far have failed
            lambda _: pilot(offset, known.shape),
            (best.last, known.setting),
        )
        setting = choose(is_first, setting, known.setting)  # so that all climb the same F
        candidate = candidate.suited(setting, baseline)
        objective = Objective(baseline, priors, setting, candidate.free)
        climb = Climb(candidate, objective, best, is_first)
        last, value = climb_from(problem, climb, restart(objective, candidate, origin), bar)

        end = Best(last, offset, value)
        best = choose(is_first | (value > best.value), end, best)
        known = choose(is_first, _from_first(baseline, last, setting), known)
        return _SoFar(best, known, jnp.array(False)), _outcome(problem, objective, candidate, end)

    nothing = Best(blank, zeros.offset, blank.value - np.inf), _FromFirst(*unmoved, unset)
    (best, known, _), outcomes = scan(try_one, _SoFar(*nothing, np.array(True)), every)
    winner = jax.tree.map(lambda table: table[outcomes.value.argmax()], every)
    winner = winner.suited(known.setting, baseline)
    objective = Objective(baseline, priors, known.setting, winner.free)
    return Found(best.last, objective, winner.parts, outcomes)


def _from_first(baseline: Baseline, last: Round, setting: Setting) -> _FromFirst:
    """The offset is one standard deviation of its prior past the first explanation's."""
    unit = 0 if baseline.errors.offset is None else baseline.errors.offset
    offset = jnp.abs(errors_of(last).offset).mean(0) + unit * jnp.exp(last.sizes.offset / 2)
    return _FromFirst(jnp.nan_to_num(offset), jnp.nan_to_num(last.sizes.dynamics_shape), setting)


def _outcome(problem: Problem, objective: Objective, candidate: Candidate, end: Best) -> Outcome:
    last, parts = end.last, candidate.parts
    constant_q = motion_scores(objective, candidate, last).argmax() == 0
    parts = parts._replace(manoeuvres=jnp.where(constant_q, 0, parts.manoeuvres))
    return Outcome(
        candidate._replace(parts=parts),
        end.value,
        last.sizes,
        last.variances,
        last.batch_ratio,
        has_settled(problem, last),
        end.assumed_offset,
        errors_of(last).offset.mean(0),
        paths_of(problem, last),
    )
