"""What a smoothed window says of the noise that it was smoothed with."""

import numpy as np
from jaxtyping import Bool, Float

from asor_jax.logs.tracking.passes import Pass
from asor_jax.logs.tracking.windows import Window

_NEARBY = 3.0  # How far a row looks either way, in degrees of freedom.
_STRETCH = 16  # Readings.


def effort(smoothed: Pass) -> Float[np.ndarray, "row axis"]:
    """The squared shock that each step of the path took, in units of its variance."""
    # Over a shorter step the rounding of the positions would pass for motion.
    steps = np.where(smoothed.steps > 1e-6 * smoothed.steps.mean(), smoothed.steps, np.inf)
    steps, shift = steps[1:, None], np.diff(smoothed.position, axis=0)
    noise, before, after = smoothed.noise, smoothed.velocity[:-1], smoothed.velocity[1:]
    walked = shift**2 / steps
    driven = (12 * (shift / steps - (before + after) / 2) ** 2 + (after - before) ** 2) / steps
    walked, driven = (np.pad(squares, ((1, 0), (0, 0))) for squares in (walked, driven))
    resting = noise.resting[..., None]
    squares = np.where(resting | (noise.order == 1), walked, driven)
    return squares / np.where(resting, noise.drift, noise.density)


def leverage(smoothed: Pass) -> Float[np.ndarray, "reading axis"]:
    """The degrees of freedom that the path spends on each reading."""
    shares = smoothed.weight[:, None] * smoothed.spread / smoothed.noise.range_std**2
    return shares / np.maximum(shares.sum(axis=1, keepdims=True) / 0.99, 1)


def left_out(smoothed: Pass) -> tuple[Float[np.ndarray, " reading"], Float[np.ndarray, " reading"]]:
    """Each reading's residual against the path without it, and its variance, in units of noise."""
    std, rest = smoothed.noise.range_std, 1 - leverage(smoothed).sum(axis=1)
    errors = smoothed.residual.clip(-1e4 * std, 1e4 * std) / std  # So that the squares are finite.
    return errors / rest, 1 + smoothed.spread.sum(axis=1) / std**2 / rest


def prediction_score(smoothed: Pass, reach: float) -> float:
    """The log-likelihood of each reading given the others, if an outlier may fall anywhere."""
    errors, variances = left_out(smoothed)
    density = np.exp(-(errors**2) / variances / 2) / (smoothed.noise.range_std * variances**0.5)
    return float(np.log(density + 0.5 / reach).sum())


def row_costs(window: Window, smoothed: Pass, model: Pass) -> Float[np.ndarray, " row"]:
    """The negative log-probability of the path and its readings, with outliers like `model`'s.

    A rejected reading leaves the path freer, for which it is credited: with that, the costs compare
    whole ways of sorting the readings rather than single paths.
    """
    noise, rejected = smoothed.noise, model.outlier_prob > 0.5
    errors = (smoothed.residual / noise.range_std).clip(-1e6, 1e6)
    scale = np.median(np.r_[np.abs(model.residual[rejected]) / noise.range_std, 10].clip(3, 1e6))
    side = 1 + noise.skew * errors.clip(-1, 1)
    outlier = (rejected.mean() + 0.01) * side * scale / (np.pi * (scale**2 + errors**2))
    fits = np.exp(-(errors**2) / 2) + outlier * np.sqrt(2 * np.pi * left_out(smoothed)[1])
    return effort(smoothed).sum(axis=1) / 2 - np.bincount(
        window.row, np.log(fits), len(window.time)
    )


def local_ratio(window: Window, smoothed: Pass) -> Float[np.ndarray, "row 1"]:
    """The effort around each row, over the degrees of freedom that it bought."""
    shares = leverage(smoothed).sum(axis=1)
    freedom = np.cumsum(np.bincount(window.row, shares, len(window.time)) + 1e-9)
    spent = np.cumsum(effort(smoothed).sum(axis=1))
    low, high = np.clip([freedom - _NEARBY, freedom + _NEARBY], freedom[0], freedom[-1])
    nearby = np.interp(high, freedom, spent) - np.interp(low, freedom, spent)
    return np.clip((nearby + 0.3) / (high - low + 0.3), 0.05, 20)[:, None]


def lost_rows(window: Window, smoothed: Pass) -> Bool[np.ndarray, " row"]:
    """The stretches in which most readings were rejected, and more than chance would explain."""
    usual = min(smoothed.outlier_prob.mean(), 0.4)
    limit = max(0.5, usual + 4.5 * (usual * (1 - usual) / _STRETCH) ** 0.5)
    ends_lost = np.convolve(smoothed.outlier_prob, np.ones(_STRETCH)) > limit * _STRETCH
    lost = np.convolve(ends_lost, np.ones(_STRETCH), "valid")
    return np.interp(np.arange(len(window.time)), window.row, lost) > 0
