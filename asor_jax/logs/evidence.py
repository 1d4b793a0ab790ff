"""What a smoothed window says of the noise that it was smoothed with."""

import numpy as np
from jaxtyping import Float

from asor_jax.logs.passes import Pass


def effort(smoothed: Pass) -> Float[np.ndarray, "row axis"]:
    """The squared shock that each step of the path took, in units of its variance."""
    # Over a shorter step the rounding of the positions would pass for motion.
    steps = np.where(smoothed.steps > 1e-6 * smoothed.steps.mean(), smoothed.steps, np.inf)
    steps, shift = steps[1:, None], np.diff(smoothed.position, axis=0)
    if smoothed.noise.order == 1:
        squares = shift**2 / steps
    else:
        before, after = smoothed.velocity[:-1], smoothed.velocity[1:]
        squares = (12 * (shift / steps - (before + after) / 2) ** 2 + (after - before) ** 2) / steps
    return np.pad(squares, ((1, 0), (0, 0))) / smoothed.noise.density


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
