"""Let the motion noise vary along the path, for a tag that rests and moves by turns."""

import numpy as np
from jaxtyping import Float

from asor_jax.logs.noise import ROUGH_TOL, effort, leverage
from asor_jax.logs.passes import Noise, Pass, smooth_window
from asor_jax.logs.windows import Window
from asor_jax.outliers.adaptive import Adaptive

_ROUNDS = 5
_REACH = 3.0  # How far a row looks either way, in degrees of freedom.
_UNEVEN = 0.25


def vary_noise(
    window: Window, noise: Noise, smoothed: Pass, start: Float[np.ndarray, " axis"] | None
) -> Noise | None:
    """The noise row by row, or None if `smoothed` shows that one level suits the whole window."""
    ratio = _local_ratio(window, noise, smoothed)
    if np.mean(ratio - 1 - np.log(ratio)) < _UNEVEN:
        return None
    for _ in range(_ROUNDS - 1):
        noise = noise._replace(density=noise.density * ratio)
        ratio = _local_ratio(
            window, noise, smooth_window(window, noise, Adaptive(), ROUGH_TOL, start)
        )
    return noise._replace(density=noise.density * ratio)


def _local_ratio(window: Window, noise: Noise, smoothed: Pass) -> Float[np.ndarray, "row 1"]:
    """The effort around each row, over the degrees of freedom that it bought."""
    shares = leverage(smoothed, noise).sum(axis=1)
    freedom = np.cumsum(np.bincount(window.row, shares, len(window.time)) + 1e-9)
    spent = np.cumsum(effort(smoothed, noise).sum(axis=1))
    low, high = np.clip([freedom - _REACH, freedom + _REACH], freedom[0], freedom[-1])
    nearby = np.interp(high, freedom, spent) - np.interp(low, freedom, spent)
    return np.clip((nearby + 0.3) / (high - low + 0.3), 0.05, 20)[:, None]
