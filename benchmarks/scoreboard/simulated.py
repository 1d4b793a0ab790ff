"""The drawn problems, through `calibrate` and `smooth`, scored against their truth."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from asor_jax.models import Range
from asor_jax.posterior import EstimatedErrors
from benchmarks.report import Row
from benchmarks.scoreboard import problems
from benchmarks.scoreboard.fix_sets import Fixes
from benchmarks.scoreboard.fixes import smooth_fixes
from benchmarks.scoreboard.ranges import least_squares
from benchmarks.scoreboard.scores import Score, rms, score
from benchmarks.scoreboard.selection import Selection
from benchmarks.scoreboard.simple_tools import interpolations, moving_averages, multilaterate
from benchmarks.scoreboard.tables import percent, warning_cell
from benchmarks.scoreboard.tracking import MOTIONS, calibrate_and_smooth, guess_model

_RANGE_VARIANCE = 0.1**2
_OVERCONFIDENT = 0.6  # A share inside the ellipse below which a user is owed a warning.


class Outcome(NamedTuple):
    score: Score
    covered: bool | None = None  # Whether the offset and the gain both are; None for fixes.


def covers(errors: EstimatedErrors | None, offset: float, gain: float) -> bool:
    """Whether both true values lie within two reported standard deviations."""
    if errors is None:
        return offset == gain == 0
    misses = np.abs([errors.offset[0] - offset, errors.gain[0] - gain])
    return bool((misses <= 2 * np.array([errors.offset_std[0], errors.gain_std[0]])).all())


def solve_ranges(seed: int, laps: bool = False) -> Outcome:
    problem = problems.draw_ranges(seed, laps)
    level = np.tile([0, 0, problems.TAG_HEIGHT], (len(problem.seconds), 1))
    rough = multilaterate(problem.ranges, problem.anchors, level, dim=2)[:, :2]
    sensor = Range(problem.anchors, _RANGE_VARIANCE, height=problems.TAG_HEIGHT)
    guess = guess_model("constant", sensor, problem.seconds, rough)
    found = calibrate_and_smooth(guess, problem.seconds, problem.ranges)
    # Least squares starts at the truth, but is told no more of the height than we are.
    simple = least_squares(problem.ranges, problem.anchors, level + problem.truth * [1, 1, 0])
    name = f"{problem.rig} {seed} (offset {problem.offset:z.2f} m, gain {problem.gain:z.1%})"
    return Outcome(
        score(name, found.positions - problem.truth[:, :2], found.cov, simple, found.warned),
        covers(found.posterior.errors, problem.offset, problem.gain),
    )


def solve_fixes(seed: int, motion: str) -> Outcome:
    seconds, fixes, truth = problems.draw_fixes(seed)
    tools = (each for path in interpolations(seconds, fixes) for each in moving_averages(path))
    simple = min(rms(each - truth) for each in tools)
    name = f"fixes {seed}, {motion}"
    found = smooth_fixes(Fixes(name, seconds, fixes), motion)
    return Outcome(score(name, found.positions - truth, found.cov, simple, found.warned))


def simulated(selection: Selection) -> Iterator[Row]:
    """Drawn problems: the RMSE in metres, beside averaged least squares for ranges, and beside the
    best moving average, with or without a median of three, for fixes. Figures are medians over
    the problems, but for the worst ratio and the two shares of problems: those with under 60 %
    inside and no warning, and those with the true offset and gain both within 2 σ"""
    accuracy = "RMSE", "simple tool", "ratio", "worst ratio"
    honesty = "inside", "claimed / real", "overconfident, unwarned", "offset and gain covered"
    yield "problems", "count", *accuracy, *honesty, "warnings"
    seeds = range(selection.problems)
    if selection.wants("drawn_ranges", quick=True):
        everything = []
        for rig, anchors in problems.RIGS.items():
            chosen = [seed for seed in seeds if problems.rig_of(seed) == rig]
            if chosen and (anchors == 4 or not selection.quick):
                everything += (outcomes := [solve_ranges(seed) for seed in chosen])
                yield from _rows(f"ranges, {rig}", outcomes, selection)
        yield summary("ranges, all", everything)
    if selection.wants("drawn_laps", quick=False):
        chosen = [seed for seed in seeds if problems.RIGS[problems.rig_of(seed)] == 4]
        yield from _rows("laps, 4 anchors", [solve_ranges(x, True) for x in chosen], selection)
    if selection.wants("drawn_fixes", quick=True):
        for motion in MOTIONS:
            outcomes = [solve_fixes(seed, motion) for seed in seeds]
            yield from _rows(f"fixes, {motion}", outcomes, selection)


def summary(name: str, outcomes: Sequence[Outcome]) -> Row:
    scores = [each.score for each in outcomes]
    covered = [each.covered for each in outcomes if each.covered is not None]
    return (
        name,
        len(scores),
        np.median([each.error for each in scores]),
        np.median([each.simple for each in scores]),
        np.median([each.ratio for each in scores]),
        max(each.ratio for each in scores),
        percent(np.median([each.inside for each in scores])),
        np.median([each.claimed / each.error for each in scores]),
        percent(np.mean([each.inside < _OVERCONFIDENT and not each.warned for each in scores])),
        percent(np.mean(covered)) if covered else "",
        warning_cell([message for each in scores for message in each.warned]),
    )


def _rows(name: str, outcomes: Sequence[Outcome], selection: Selection) -> Iterator[Row]:
    if selection.tracks:
        yield from (summary(each.score.name, [each]) for each in outcomes)
    yield summary(name, outcomes)
