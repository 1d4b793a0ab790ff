"""Find the stretches in which the tag stands still, and give them a model of their own.

However low its noise, a path with a velocity glides where a resting tag only jitters. In a rest the
tag therefore has no velocity, and walks at random. All moves between rests share one noise.
"""

import numpy as np
from jaxtyping import Bool, Float

from asor_jax.logs.tracking.evidence import (
    effort,
    leverage,
    local_ratio,
    lost_rows,
    prediction_score,
)
from asor_jax.logs.tracking.passes import Pass, smooth_window
from asor_jax.logs.tracking.windows import Window

Rows = Bool[np.ndarray, " row"]

_ROUNDS = 4
_SLOW = 0.1  # Of the window's top speed.
_SHORTEST = 8  # Readings.
_LEAST_SHARE = 0.25  # With fewer rests, the moves gain more from a noise that varies.
_STRAIN = 4.0  # The local effort, over the usual, that shows a rest to hide a move.
# In log-likelihood a resting reading. A noise that was fitted row by row flatters its own score.
_FLATTERY = 0.01


def with_rests(window: Window, even: Pass, varied: Pass) -> Pass:
    """A pass with rests, or `varied` if there are none or they predict the readings worse."""
    speed = np.sqrt((varied.velocity**2 + varied.velocity_var).sum(axis=1))
    unnoticed = np.sqrt(np.median(even.velocity_var.sum(axis=1))) / 2
    slow = speed < max(_SLOW * np.quantile(speed, 0.99), unnoticed)
    heard = varied.steps < window.pace.silence  # In a silence even a slow tag gets somewhere.
    resting = _long_runs(window, slow & np.roll(slow, 1) & heard)
    if varied.noise.order == 1 or resting.mean() < _LEAST_SHARE:
        return varied

    moving = np.broadcast_to(varied.noise.density, varied.position.shape)[~resting]
    density = moving.mean(axis=0) if len(moving) else even.noise.density
    # At first, the walk that is about as stiff as the path was.
    drift = float(np.median((np.sqrt(varied.cov[:, 0, 0]) * speed)[resting]))
    last = varied
    for turn in range(_ROUNDS):
        noise = varied.noise._replace(density=density, resting=resting, drift=drift)
        last = smooth_window(window, noise, guide=last.position)
        places = window.space.dim * np.sum(resting & ~np.roll(resting, 1))
        drift *= _ratio(window, last, resting, places)
        density = density * _ratio(window, last, ~resting, 0)
        # Only once, or the rests would eat into the moves a little every round.
        longer = _lengthen(last, resting) if turn == 0 else resting
        strained = (local_ratio(window, last)[:, 0] > _STRAIN) | lost_rows(window, last)
        resting = _long_runs(window, longer & heard & ~strained)
    ours, theirs = (prediction_score(each, window.pace.reach) for each in (last, varied))
    return last if ours > theirs - _FLATTERY * resting[window.row].sum() else varied


def _long_runs(window: Window, rows: Rows) -> Rows:
    run = np.cumsum(~rows)
    readings = np.bincount(run[window.row], minlength=run[-1] + 1)
    return rows & (readings[run] >= _SHORTEST)


def _ratio(window: Window, smoothed: Pass, rows: Rows, free: int) -> float:
    """The effort in these rows, over the degrees of freedom that it bought; `free` cost none."""
    freedom = leverage(smoothed)[rows[window.row]].sum()
    ratio = (effort(smoothed)[rows].sum() + 1) / (max(freedom - free, freedom / 10) + 1)
    return float(np.clip(ratio, 0.05, 20) ** 1.5)  # The plain update creeps.


def _lengthen(smoothed: Pass, resting: Rows) -> Rows:
    """Let each rest go on, both ways, while the path stays within a standard deviation of it."""
    position, std = smoothed.position, np.sqrt(np.trace(smoothed.cov, axis1=1, axis2=2))
    still = resting | np.r_[resting[1:], False]  # The rows at either end of a resting step.
    after = _stays(position, std, still) & ~still
    before = _stays(position[::-1], std[::-1], still[::-1])[::-1] & ~still
    return resting | after | np.r_[False, before[:-1]]


def _stays(
    position: Float[np.ndarray, "row axis"], std: Float[np.ndarray, " row"], still: Rows
) -> Rows:
    """The rows that have not left the place of the last still row before them."""
    rows = np.arange(len(still))
    origin = np.maximum.accumulate(np.where(still, rows, -1))
    away = np.linalg.norm(position - position[origin], axis=1) > std[origin]
    return origin > np.maximum.accumulate(np.where(away, rows, -1))
