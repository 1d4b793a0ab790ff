"""Estimate the motion noise and the range noise from the log itself.

Each is set to what the smoothed path shows of it, per degree of freedom spent on it, and the path
is smoothed again. This is MacKay's update, which for Gaussian noise settles at a maximum of the
marginal likelihood. It needs no gradient, and so no second compilation.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from jaxtyping import Float

from asor_jax.logs.tracking.evidence import effort, left_out, leverage, prediction_score
from asor_jax.logs.tracking.passes import Noise, Pass, smooth_window
from asor_jax.logs.tracking.windows import Window
from asor_jax.study.spread import cpu_count, in_threads

_SAMPLE = 5  # Windows.
_ROUNDS = 12
_MOST_WIDENING = 3.0
_TIE = 3.0  # A gain in log-likelihood that is too small to leave the simpler account for.
_LEAST_REDUNDANCY = 0.2  # The share of the readings' degrees of freedom that the path leaves over.
_MOST_SKEW = 0.95
_OUTLIER_SCALE = 20.0  # In standard deviations of the noise.


def estimate_noise(
    windows: Sequence[Window],
    order: int | None,
    density: float | None,
    range_std: float | None,
    on_round: Callable[[], None],
) -> tuple[Noise, float]:
    """Estimate whichever of `order`, `density` and `range_std` is None.

    Returns the noise with which to sort the readings, and the range noise for the last pass.
    """
    pace, dim = windows[0].pace, windows[0].space.dim
    if density is not None and range_std is not None:
        return Noise(order or 2, np.full(dim, density), range_std), range_std
    sample = [windows[i] for i in np.unique(np.linspace(0, len(windows) - 1, _SAMPLE).astype(int))]

    def settle(noise: Noise, free_range: bool) -> list[Pass]:
        free, last = np.array([density is None] * dim + [free_range]), np.zeros(dim + 1)
        for _ in range(_ROUNDS):
            passes = list(in_threads(partial(smooth_window, noise=noise), sample, cpu_count()))
            on_round()
            wanted = free * np.log([*_motion_ratio(passes), _range_ratio(passes)])
            if np.abs(wanted).max() < 0.1:
                break
            # The plain update creeps, so it goes further for as long as it keeps its direction.
            step, last = wanted * np.where(wanted * last > 0, 2, 1), wanted
            factors = np.exp(step.clip(-3, 3))
            std = max(noise.range_std * factors[-1] ** 0.5, free_range * pace.least_std)
            noise = Noise(noise.order, noise.density * factors[:-1], std, _skew(passes))
        return passes

    def from_above(order: int) -> list[Pass]:
        """Too much motion noise only gives a rough path, but too little loses the tag."""
        densities = np.full(dim, density or pace.lively_density(order))
        return settle(Noise(order, densities, range_std or 4 * pace.scatter), range_std is None)

    def score(passes: list[Pass]) -> float:
        return sum(prediction_score(smoothed, pace.reach) for smoothed in passes)

    passes = from_above(order or 2)
    if order is None and density is None and not _travels(sample, passes):
        walk = from_above(1)
        passes = walk if score(walk) > score(passes) - _TIE else passes
    noise = passes[0].noise
    if range_std is None and noise.range_std > pace.reach / 50:
        # So wide a noise may be many outliers in disguise.
        narrow = settle(noise._replace(range_std=noise.range_std / 8), True)
        passes = narrow if score(narrow) > score(passes) + _TIE else passes
        noise = passes[0].noise
    if range_std is None and (widening := _widening(sample, passes)) > 1.1:
        noise = settle(noise._replace(range_std=widening * noise.range_std), False)[0].noise
    elif range_std is None and _redundancy(passes) < 1.2 * _LEAST_REDUNDANCY:
        # The estimate stopped at its floor, so the truth lies somewhere below.
        return noise, noise.range_std / 2
    return noise, noise.range_std


def _motion_ratio(passes: Sequence[Pass]) -> Float[np.ndarray, " axis"]:
    spent = np.sum([effort(smoothed).sum(axis=0) for smoothed in passes], axis=0)
    # A window's first position and velocity are free, and take no effort.
    freedom = sum(np.maximum(leverage(one).sum(axis=0) - one.noise.order, 0) for one in passes)
    # The ground's axes share one density. The height, which varies far less, has its own.
    pool = np.eye(len(spent))
    pool[:2, :2] = 1
    return (pool @ spent + 0.5) / (pool @ freedom + 0.5)


def _range_ratio(passes: Sequence[Pass]) -> float:
    """From the residual that each reading would have if it were known to be good.

    Outliers have a fixed size here. Were it learned, as the smoother's is, they would take over the
    tails of the noise, which would then shrink round by round.
    """
    errors, variances = np.hstack([left_out(smoothed) for smoothed in passes])
    width = _OUTLIER_SCALE**2 + variances
    gaussian = np.exp(-(errors**2) / variances / 2) / np.sqrt(2 * np.pi * variances)
    cauchy = np.sqrt(width) / (np.pi * (width + errors**2))
    rate = 0.2
    for _ in range(5):
        good = (1 - rate) * gaussian / ((1 - rate) * gaussian + rate * cauchy)
        rate = 1 - good.sum() / (len(good) + 1)
    ratio = (good @ (errors / variances) ** 2 + 2) / (good @ (1 / variances) + 2)
    # In a sparse log a smaller noise cannot be seen, and would leave no reading to check another.
    return float(max(ratio, _LEAST_REDUNDANCY / _redundancy(passes)))


def _redundancy(passes: Sequence[Pass]) -> float:
    return float(np.mean(1 / np.concatenate([left_out(smoothed)[1] for smoothed in passes])))


def _skew(passes: Sequence[Pass]) -> float:
    """From the clear outliers. The few that look short by mistake are not held against it."""
    sides = np.concatenate([np.sign(one.residual[one.outlier_prob > 0.9]) for one in passes])
    return float(np.clip(1.2 * sides.sum() / (len(sides) + 5), -_MOST_SKEW, _MOST_SKEW))


def _travels(sample: Sequence[Window], passes: Sequence[Pass]) -> bool:
    """Whether the tag gets somewhere at a clear velocity, so that no random walk need be tried."""
    clarity = [
        (smoothed.velocity**2 / smoothed.velocity_var)[window.row, :2]
        for window, smoothed in zip(sample, passes, strict=True)
    ]
    extent = max(np.ptp(smoothed.position, axis=0).max() for smoothed in passes)
    return bool(np.concatenate(clarity).mean() > 4 and extent > 20 * passes[0].noise.range_std)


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
