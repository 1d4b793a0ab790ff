"""Let the motion noise vary along the path, for a tag that rests and moves by turns."""

import numpy as np
from jaxtyping import Bool, Float

from asor_jax.logs.evidence import effort, leverage, prediction_score
from asor_jax.logs.passes import Noise, Pass, smooth_window
from asor_jax.logs.windows import Window

_ROUNDS = 7
_NEARBY = 3.0  # How far a row looks either way, in degrees of freedom.
_UNEVEN = 0.25
_GAIN = 0.001  # In log-likelihood a reading, for another round to be worth its time.
_STRETCH = 16  # Readings.


def vary_noise(window: Window, even: Pass, order: int | None) -> Noise | None:
    """The noise row by row, or None if the one level behind `even` suits the whole window."""
    ratio, lost = _local_ratio(window, even), _lost_rows(window, even).any()
    if not lost and np.mean(ratio - 1 - np.log(ratio)) < _UNEVEN:
        return None
    # From above, since a path that is too stiff rejects the readings that show it to be so.
    noise = even.noise._replace(density=30 * even.noise.density)
    if lost:
        order = order or 2
        lively = np.full(window.space.dim, window.pace.lively_density(order))
        density = np.maximum(lively, noise.density) if order == noise.order else lively
        noise = Noise(order, density, noise.range_std)
    ceiling = 3 * noise.density
    best, best_score, last = None, prediction_score(even, window.pace.reach), -np.inf
    for _ in range(_ROUNDS):
        varied = smooth_window(window, noise)
        if (score := prediction_score(varied, window.pace.reach)) > best_score:
            best, best_score = noise, score
        ratio, lost_rows = _local_ratio(window, varied), _lost_rows(window, varied)
        too_stiff = lost_rows & (noise.density < ceiling).all(axis=-1)
        if score < last + _GAIN * len(window.reading) and not too_stiff.any():
            break
        last = score
        ratio = np.where(lost_rows[:, None], 10, np.minimum(ratio, ratio**1.5))
        noise = noise._replace(density=np.minimum(noise.density * ratio, ceiling))
    return best


def _local_ratio(window: Window, smoothed: Pass) -> Float[np.ndarray, "row 1"]:
    """The effort around each row, over the degrees of freedom that it bought."""
    shares = leverage(smoothed).sum(axis=1)
    freedom = np.cumsum(np.bincount(window.row, shares, len(window.time)) + 1e-9)
    spent = np.cumsum(effort(smoothed).sum(axis=1))
    low, high = np.clip([freedom - _NEARBY, freedom + _NEARBY], freedom[0], freedom[-1])
    nearby = np.interp(high, freedom, spent) - np.interp(low, freedom, spent)
    return np.clip((nearby + 0.3) / (high - low + 0.3), 0.05, 20)[:, None]


def _lost_rows(window: Window, smoothed: Pass) -> Bool[np.ndarray, " row"]:
    """The stretches in which most readings were rejected, and more than chance would explain."""
    usual = min(smoothed.outlier_prob.mean(), 0.4)
    limit = max(0.5, usual + 4.5 * (usual * (1 - usual) / _STRETCH) ** 0.5)
    ends_lost = np.convolve(smoothed.outlier_prob, np.ones(_STRETCH)) > limit * _STRETCH
    lost = np.convolve(ends_lost, np.ones(_STRETCH), "valid")
    return np.interp(np.arange(len(window.time)), window.row, lost) > 0
