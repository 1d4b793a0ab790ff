"""Let the motion noise vary along the path, for a tag that rests and moves by turns."""

import numpy as np

from asor_jax.logs.tracking.evidence import local_ratio, lost_rows, prediction_score
from asor_jax.logs.tracking.passes import Noise, Pass, smooth_window
from asor_jax.logs.tracking.windows import Window

_ROUNDS = 7
_UNEVEN = 0.25
_GAIN = 0.001  # In log-likelihood a reading, for another round to be worth its time.


def vary_noise(window: Window, even: Pass, order: int | None) -> Noise | None:
    """The noise row by row, or None if the one level behind `even` suits the whole window."""
    ratio, lost = local_ratio(window, even), lost_rows(window, even).any()
    if not lost and np.mean(ratio - 1 - np.log(ratio)) < _UNEVEN:
        return None
    # From above, since a path that is too stiff rejects the readings that show it to be so.
    noise = even.noise._replace(density=30 * even.noise.density)
    if lost:
        order = order or 2
        lively = np.full(window.space.dim, window.pace.lively_density(order))
        density = np.maximum(lively, noise.density) if order == noise.order else lively
        noise = noise._replace(order=order, density=density)
    ceiling = 3 * noise.density
    best, best_score, last = None, prediction_score(even, window.pace.reach), -np.inf
    for _ in range(_ROUNDS):
        varied = smooth_window(window, noise)
        if (score := prediction_score(varied, window.pace.reach)) > best_score:
            best, best_score = noise, score
        ratio, lost_here = local_ratio(window, varied), lost_rows(window, varied)
        too_stiff = lost_here & (noise.density < ceiling).all(axis=-1)
        if score < last + _GAIN * len(window.reading) and not too_stiff.any():
            break
        last = score
        ratio = np.where(lost_here[:, None], 10, np.minimum(ratio, ratio**1.5))
        noise = noise._replace(density=np.minimum(noise.density * ratio, ceiling))
    return best
