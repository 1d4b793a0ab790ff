"""Wrong fixes that agree with each other, and so pass for a manoeuvre.

The smoother knows no units, so to it two sudden moves are likelier than twenty outliers. Here the
units are known, and no vehicle leaves its course by more than ½ a t² in the time t, for a = 1 g.
A step that does is a *leap*, and the fixes on one side of it are wrong. Two patterns tell which:
a leap that a later one undoes, and a leap that ends a run of equal fixes, as after a tunnel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from asor_jax.logs.fixes.tracking import priors
from asor_jax.logs.fixes.tracking.series import ProjectedWindow, course, fresh

_UNDONE = 1 / 3  # Two leaps cancel if their sum is at most this share of the first.


class Leaps(NamedTuple):
    wrong: Bool[np.ndarray, " row"]  # The fixes that the leaps show to be.
    unexplained: Bool[np.ndarray, " row"]  # Those that end a leap which has neither pattern.


def find_leaps(
    projected: ProjectedWindow, noise: float, trusted: Bool[np.ndarray, " row"]
) -> Leaps:
    """Of the track through the trusted fixes. `noise` is the factor on their stated sizes."""
    found, points = (
        Leaps(np.zeros_like(trusted), np.zeros_like(trusted)),
        np.nan_to_num(projected.readings[:, :2]),
    )
    if trusted.sum() < 3:
        return found
    ends, sizes = _leaps_of_the_track(
        projected.seconds, points, noise * projected.stds[:, :2].max(axis=1), trusted
    )
    stretches, explained = np.diff([0, *ends, len(points)]), np.zeros(len(ends), bool)
    for i in np.argsort(stretches[1:-1], kind="stable"):  # The shortest excursion first.
        undone = np.hypot(*(sizes[i] + sizes[i + 1])) < _UNDONE * np.hypot(*sizes[i])
        outvoted = stretches[i + 1] < stretches[i] + stretches[i + 2]
        if undone and outvoted and not explained[i : i + 2].any():
            found.wrong[ends[i] : ends[i + 1]] = explained[i : i + 2] = True

    first_equal = np.maximum.accumulate(np.where(fresh(points), np.arange(len(points)), 0))
    for end in ends[~explained]:
        found.wrong[first_equal[end - 1] + 1 : end] = True
        found.unexplained[end] = first_equal[end - 1] == end - 1
    return found


def _leaps_of_the_track(
    seconds: Float[np.ndarray, " row"],
    points: Float[np.ndarray, "row 2"],
    stds: Float[np.ndarray, " row"],
    trusted: Bool[np.ndarray, " row"],
) -> tuple[Int[np.ndarray, " leap"], Float[np.ndarray, "leap 2"]]:
    """The first row past each leap, and how far that leaves the course.

    The smoother gains time for a leap by rejecting the fixes beside it. So a rejected fix counts
    too, if no leap parts it from a trusted one.
    """
    stretch = np.cumsum(np.r_[False, _steps(seconds, points, stds)[0]])
    rows, kept = np.flatnonzero(np.isin(stretch, stretch[trusted])), np.flatnonzero(trusted)
    ends = rows[:-1][_steps(seconds[rows], points[rows], stds[rows])[0]] + 1
    # An outlier may leap on one side only, but then the trusted fixes around it stay on course.
    off_course, sizes = _steps(seconds[kept], points[kept], stds[kept], steering=False)
    steps, first = np.unique(np.searchsorted(kept, ends) - 1, return_index=True)
    real = np.r_[off_course, False][steps]  # Before the first and after the last there is no step.
    return ends[first[real]], sizes[steps[real]]


def _steps(
    seconds: Float[np.ndarray, " row"],
    points: Float[np.ndarray, "row 2"],
    stds: Float[np.ndarray, " row"],
    steering: bool = True,
) -> tuple[Bool[np.ndarray, " step"], Float[np.ndarray, "step 2"]]:
    """Whether each step is a leap, and its move beyond that at the median velocity around it."""
    steps, moves = np.diff(seconds), np.diff(points, axis=0)
    steps = np.where(steps > 0, steps, np.median(steps[steps > 0]) if steps.any() else 1.0)
    velocity = course(points, steps, 2)
    beyond, noise = moves - velocity * steps[:, None], np.maximum(stds[1:], stds[:-1])
    room = priors.room(steps * steering, np.hypot(*velocity.T), noise)
    return np.hypot(*beyond.T) > room, beyond
