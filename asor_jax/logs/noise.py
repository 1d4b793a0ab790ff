"""Estimate the motion noise and the range noise from the log itself.

Each is set to what the smoothed path shows of it, per degree of freedom spent on it, and the path
is smoothed again. This is MacKay's update; it settles at a maximum of the marginal likelihood in a
few rounds, and needs no gradient and so no second compilation.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from asor_jax.logs.passes import Noise, Pass, smooth_window
from asor_jax.logs.windows import Window
from asor_jax.outliers.adaptive import Adaptive
from asor_jax.spread import cpu_count, in_threads

ROUGH_TOL = 0.2

_SAMPLE = 5  # Windows.
_ROUNDS = 12
_MOST_WIDENING = 3.0


def estimate_noise(
    windows: Sequence[Window],
    order: int | None,
    density: float | None,
    range_std: float | None,
    start: Float[np.ndarray, " axis"] | None,
    on_round: Callable[[], None],
) -> Noise:
    """Estimate whichever of `order`, `density` and `range_std` is None."""
    pace, dim = windows[0].pace, windows[0].space.dim
    if density is not None and range_std is not None:
        return Noise(order or 2, np.full(dim, density), range_std)
    sample = [windows[i] for i in np.unique(np.linspace(0, len(windows) - 1, _SAMPLE).astype(int))]

    def settle(noise: Noise, free_range: bool) -> tuple[Noise, list[Pass]]:
        for _ in range(_ROUNDS):
            smooth = partial(
                smooth_window, noise=noise, method=Adaptive(), tol=ROUGH_TOL, start=start
            )
            passes = list(in_threads(smooth, sample, cpu_count()))
            on_round()
            motion = _motion_ratio(sample, passes, noise) if density is None else np.ones(dim)
            ranges = _range_ratio(passes, noise) if free_range else 1.0
            if np.abs(np.log(motion)).max() < 0.1 and abs(np.log(ranges)) < 0.06:
                break
            # The plain update creeps, since a path is smoother than the noise that it was allowed.
            std = max(noise.range_std * ranges**0.5, 1e-5 * pace.reach)
            noise = Noise(noise.order, noise.density * motion**1.5, std)
        return noise, passes

    def from_above(order: int) -> tuple[Noise, list[Pass]]:
        """Too much motion noise only gives a rough path, but too little loses the tag."""
        lively = 10 * pace.scatter**2 / pace.revisit ** (2 * order - 1)
        first = Noise(order, np.full(dim, density or lively), range_std or 2 * pace.scatter)
        return settle(first, range_std is None)

    noise, passes = fit = from_above(order or 2)
    if order is None and density is None and not _shows_velocity(sample, passes):
        noise, passes = max(fit, from_above(1), key=lambda fit: _prediction_score(*fit, pace.reach))
    widening = _widening(sample, passes) if range_std is None else 1.0
    if widening < 1.1:
        return noise
    return settle(noise._replace(range_std=widening * noise.range_std), False)[0]


def effort(smoothed: Pass, noise: Noise) -> Float[np.ndarray, "row axis"]:
    """The squared shock that each step of the path took, in units of its variance."""
    steps = smoothed.steps[1:, None]
    # Over a shorter step the rounding of the positions would pass for motion.
    steps = np.where(steps > 1e-6 * steps.mean() if len(steps) else False, steps, np.inf)
    shift = np.diff(smoothed.position, axis=0)
    if noise.order == 1:
        squares = shift**2 / steps
    else:
        before, after = smoothed.velocity[:-1], smoothed.velocity[1:]
        squares = (12 * (shift / steps - (before + after) / 2) ** 2 + (after - before) ** 2) / steps
    return np.pad(squares, ((1, 0), (0, 0))) / noise.density


def leverage(smoothed: Pass, noise: Noise) -> Float[np.ndarray, "reading axis"]:
    """The degrees of freedom that the path spends on each reading."""
    shares = smoothed.weight[:, None] * smoothed.spread / noise.range_std**2
    return shares / np.maximum(shares.sum(axis=1, keepdims=True) / 0.99, 1)


def _motion_ratio(
    sample: Sequence[Window], passes: Sequence[Pass], noise: Noise
) -> Float[np.ndarray, " axis"]:
    spent = sum(effort(smoothed, noise).sum(axis=0) for smoothed in passes)
    # A window's first position and velocity are free, and take no effort.
    freedom = sum(np.maximum(leverage(p, noise).sum(axis=0) - noise.order, 0) for p in passes)
    # The ground's axes share one density. The height, which varies far less, has its own.
    dim = sample[0].space.dim
    pool = np.eye(dim)
    pool[:2, :2] = 1
    return np.clip((pool @ spent + 0.5) / (pool @ freedom + 0.5), 0.05, 20)


def _range_ratio(passes: Sequence[Pass], noise: Noise) -> float:
    good = 1 - np.concatenate([smoothed.outlier_prob for smoothed in passes])
    freedom = 1 - np.concatenate([leverage(smoothed, noise).sum(axis=1) for smoothed in passes])
    squares = (_residuals(passes, noise.range_std) / noise.range_std) ** 2
    return float((good @ squares + 2) / (good @ freedom + 2))


def _shows_velocity(sample: Sequence[Window], passes: Sequence[Pass]) -> bool:
    """Whether the velocity stands clear of its own uncertainty, as a random walk's never does."""
    clarity = [
        (smoothed.velocity**2 / smoothed.velocity_var)[window.row, :2]
        for window, smoothed in zip(sample, passes, strict=True)
    ]
    return bool(np.concatenate(clarity).mean() > 4)


def _prediction_score(noise: Noise, passes: Sequence[Pass], reach: float) -> float:
    """The log-likelihood of each reading given all the others, with a floor for outliers."""
    left = 1 - np.concatenate([leverage(smoothed, noise).sum(axis=1) for smoothed in passes])
    spread = np.concatenate([smoothed.spread.sum(axis=1) for smoothed in passes])
    variance = noise.range_std**2 + spread / left
    errors = _residuals(passes, noise.range_std) / left
    return float(np.log(np.exp(-(errors**2) / variance / 2) / variance**0.5 + 0.5 / reach).sum())


def _widening(sample: Sequence[Window], passes: Sequence[Pass]) -> float:
    """By how much to widen the range noise, because one anchor's errors last.

    Real errors come from walls and antennas, and change slowly. With a correlation ρ from one
    reading to the next, their mean is as uncertain as if the variance were (1 + ρ) / (1 − ρ) times
    as large.
    """
    products = squares = pairs = 0.0
    for window, smoothed in zip(sample, passes, strict=True):
        (good,) = np.nonzero(smoothed.outlier_prob < 0.5)
        anchor = window.log.anchor[window.reading[good]]
        errors = smoothed.residual[good[np.argsort(anchor, kind="stable")]]
        same = np.diff(np.sort(anchor)) == 0
        products += (errors[1:] * errors[:-1]) @ same
        squares += (errors[1:] ** 2 + errors[:-1] ** 2) @ same / 2
        pairs += same.sum()
    if not squares:
        return 1.0
    correlation = np.clip(products / squares - pairs**-0.5, 0, 0.99)
    return min(float((1 + correlation) / (1 - correlation)) ** 0.5, _MOST_WIDENING)


def _residuals(passes: Sequence[Pass], std: float) -> Float[np.ndarray, " reading"]:
    """Clipped, so that their squares are finite."""
    return np.concatenate([smoothed.residual for smoothed in passes]).clip(-1e3 * std, 1e3 * std)
