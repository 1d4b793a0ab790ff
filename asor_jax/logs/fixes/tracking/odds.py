"""Each fix's odds of being an outlier, from what a vehicle can do and what this one does nearby.

The motion model prices a stop, a corner or a return to the start as a coincidence, and would
rather drop a fix than pay for one. But a vehicle that turns or stops stays within a step of the
running median of its fixes, and a jump does not. This is Hampel's identifier, with the steps
nearby as its scale. The smoother has the last word.
"""

import numpy as np
from jaxtyping import Float

from asor_jax.logs.fixes.tracking import priors
from asor_jax.logs.fixes.tracking.series import ProjectedWindow, around, course, fresh

# The odds of a fix that jumps off the track, that only swerves from its course, and of any other.
_JUMP, _SWERVE, _ON_THE_WAY = 10.0, 1.0, 1e-4
# In the steps nearby: a jump; a swerve; and a swerve that counts as a jump.
_JUMPS_BY, _SWERVES_BY, _SWERVES_FAR = 2.0, 1.1, 4.0
# The last two odds hold for this share of jumps, and go with its square down to the second figure.
_USUAL_SHARE, _RAREST = 0.05, 0.01
# A first or last fix has no return to give it away, so it stands if a car could have gone there.
_DEPARTURE, _CAR = 1e-8, (3.0, 30.0)
_ROUNDS = 3  # Jumps on end hide each other, so each round leaves out those that the last found.
_SCATTER = 3 * priors.MOST_NOISE  # Where fixes scatter by more, their steps show it.
_LEAP = 1e4  # The odds of a fix that no vehicle could have reached.
_AS_USUAL = 10.0
_ALIKE = 1.5  # Two jumps are of a size if neither is more than so many times the other.
_FEWEST = 4


def outlier_odds(projected: ProjectedWindow) -> Float[np.ndarray, " row"]:
    """A repeat has the odds of the fix that it repeats."""
    read = np.flatnonzero(np.isfinite(projected.readings[:, 0]))
    points = np.nan_to_num(projected.readings[read, :2])
    seconds, points = projected.seconds[read][new := fresh(points)], points[new]
    noise = max(priors.MOST_NOISE, float(np.median(projected.stds[:, :2])))
    odds = np.full(len(points), _ON_THE_WAY)
    for _ in range(_ROUNDS):
        left = (odds < _JUMP) & (odds != _DEPARTURE)
        if len(np.unique(seconds[left])) >= _FEWEST:
            odds[left] = _judge(seconds[left], points[left], noise)
    if (left := odds < _JUMP).any():  # A good fix among jumps is far from their median too.
        between = np.column_stack([np.interp(seconds, seconds[left], x) for x in points[left].T])
        sizes = np.hypot(*(points - between).T)
        near = sizes < priors.room(0, 0, noise)
        odds[near] = np.minimum(odds[near], _JUMP)
        alike = _share_alike(seconds[left], points[left], sizes[~left & ~near])
        odds[left] = np.maximum(odds[left], alike)
    odds[odds < _JUMP] *= max((np.mean(odds >= _JUMP) / _USUAL_SHARE) ** 2, _RAREST)
    every = np.ones(len(projected.seconds))
    every[read] = odds[np.cumsum(new) - 1]
    return every


def _share_alike(
    seconds: Float[np.ndarray, " fix"],
    points: Float[np.ndarray, "fix 2"],
    jumps: Float[np.ndarray, " jump"],
) -> Float[np.ndarray, " fix"]:
    """The share of the jumps that are about as large as each fix's gap to its neighbours' line.

    Jumps that show where a vehicle is slow also happen where its steps hide them.
    """
    before, after = np.diff(seconds)[:-1, None], np.diff(seconds)[1:, None]
    share = before / np.where(before + after > 0, before + after, 1)
    off = np.hypot(*(points[1:-1] - points[:-2] - share * (points[2:] - points[:-2])).T)
    least, most = np.searchsorted(np.sort(jumps), [off / _ALIKE, off * _ALIKE])
    return np.pad((most - least) / max(len(jumps), 1), 1)[: len(points)]


def _judge(
    seconds: Float[np.ndarray, " fix"], points: Float[np.ndarray, "fix 2"], noise: float
) -> Float[np.ndarray, " fix"]:
    usual = np.median(np.diff(np.unique(seconds)))
    steps = np.diff(seconds).clip(usual / 10)
    nearest = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    velocity = course(points, steps, 3)
    steady = np.pad(np.cumsum(velocity * steps[:, None], axis=0), ((1, 0), (0, 0)))
    (off_track, speed), (off_course, swerving) = (
        _against_the_median(each, steps.clip(usual)) for each in (points, points - steady)
    )
    jumps = off_track > _JUMPS_BY * (speed * nearest + _SCATTER)
    leaps = off_course > priors.room(nearest.clip(usual), np.median(np.hypot(*velocity.T)), noise)
    # At its usual speed a vehicle swerves much as usual, whatever a cluster of jumps suggests.
    most = np.where(speed < 2 * np.median(speed), _AS_USUAL * np.median(swerving), np.inf)
    swerving = np.minimum(swerving, most)
    swerve = off_course / (swerving * nearest + _SCATTER)
    inner = np.pad(np.ones(len(points) - 2, bool), 1)
    departs = ~inner & jumps & (off_track < priors.reach(nearest, *_CAR))
    jumps |= inner & (swerve > _SWERVES_FAR)
    kinds = [departs, leaps, jumps, swerve > _SWERVES_BY]
    return np.select(kinds, [_DEPARTURE, _LEAP, _JUMP, _SWERVE], _ON_THE_WAY)


def _against_the_median(
    points: Float[np.ndarray, "fix 2"], steps: Float[np.ndarray, " step"]
) -> tuple[Float[np.ndarray, " fix"], Float[np.ndarray, " fix"]]:
    """Each fix's distance from the running median of five, and the speed near it.

    That is the median's own top speed, as on a short trip; or the fixes' usual one, as on laps.
    """
    middle = np.median(around(points, 2), axis=-1)
    of_middle, of_fixes = (np.hypot(*np.diff(x, axis=0).T) / steps for x in (middle, points))
    speed = np.maximum(around(of_middle, 2).max(1), np.median(around(of_fixes, 6), axis=1))
    return np.hypot(*(points - middle).T), np.maximum(np.r_[0, speed], np.r_[speed, 0])
