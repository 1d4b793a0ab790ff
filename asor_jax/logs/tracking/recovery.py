"""Find the tag again where the path has settled on a wrong place, such as a mirror image."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from asor_jax.logs.tracking.evidence import prediction_score
from asor_jax.logs.tracking.multilateration import find_fix
from asor_jax.logs.tracking.passes import Pass
from asor_jax.logs.tracking.windows import Window

_STRETCH = 96  # Readings.
_SUSPECT = 0.15  # A mirror image needs only one anchor in a few to be rejected.
_ATTEMPTS = 3
_GAIN = 20.0  # In log-likelihood, to pay for the break in the path.


def recover(window: Window, smooth: Callable[[Window], Pass]) -> tuple[Window, Pass]:
    """Smooth, starting afresh wherever a fix far from the path explains the readings better."""
    smoothed, attempts, reach = smooth(window), 0, window.pace.reach
    for first in range(_STRETCH // 2, len(window.reading) - _STRETCH // 2, _STRETCH):
        if attempts == _ATTEMPTS or smoothed.outlier_prob[first:][:_STRETCH].mean() < _SUSPECT:
            continue
        fix = find_fix(window.log, window.reading[first], window.space, window.pace)
        gap = np.linalg.norm(fix.position - smoothed.position[window.row[first]])
        if gap < max(20 * smoothed.noise.range_std, reach / 10):
            continue
        attempts += 1
        restarted = replace(window, restarts=(*window.restarts, first))
        again = smooth(restarted)
        if prediction_score(again, reach) > prediction_score(smoothed, reach) + _GAIN:
            window, smoothed = restarted, again
    return window, smoothed
