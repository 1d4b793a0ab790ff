"""Find the tag from a few readings, any of which may be wrong, with no idea where it was before."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from asor_jax.logs.ranges.least_squares import fit_ranges
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.scales import ABSURD, Scales
from asor_jax.logs.ranges.tracking.space import APART, Space

_GUESSES = 48  # Enough that some begin near the tag and meet no outlier.
_READINGS = 20  # Enough to outvote a few outliers, and few enough for a straight path.
# One anchor may do all the talking, so the next of a few others are sought this far ahead.
_LOOKAHEAD, _NEWCOMERS = 400, 6
_LASTING = 0.005  # The share of the scene by which ranges may be off, unseen in their scatter.
# The likelihood of a wrong range, over a perfect one's. Walls make a range long, but little short.
_TOO_LONG, _TOO_SHORT = 0.03, 0.003


class Multilateration(NamedTuple):
    position: Float[np.ndarray, " axis"]
    variance: float


def multilaterate(log: RangeLog, first: int, space: Space, scales: Scales) -> Multilateration:
    """Where the tag was at reading `first`: the straight path that the next ones agree on best.

    Each guess begins on one reading's sphere and descends on a random half of the readings, so
    that some guesses meet no outlier. All then descend on every reading, ever less tolerant.
    """
    chosen, dim = _next_readings(log, first), space.dim
    anchors = space.anchors[log.anchor[chosen]]
    ranges = np.minimum(log.range[chosen], ABSURD * scales.extent)
    elapsed = log.seconds[log.row[chosen]] - log.seconds[log.row[first]]
    # A path is straight only for a round or two, and a far anchor is the likelier to be blocked.
    tolerance = np.sqrt(1 + (elapsed / (2 * scales.revisit)) ** 3)
    tolerance *= np.maximum(ranges / np.median(ranges), 1)
    tolerance *= max(scales.scatter, _LASTING * scales.extent)

    random = np.random.default_rng(0)
    directions = random.standard_normal((_GUESSES, dim))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    halves = random.random((_GUESSES, len(chosen))) < 0.5
    halves[::4] = True

    def weigh(errors: Float[np.ndarray, "guess chosen"], done: float) -> np.ndarray:
        width = (APART * tolerance) ** 2 + (scales.extent * 1e-4**done) ** 2
        return (halves | (done >= 0.5)) / (tolerance * (1 + errors**2 / width)) ** 2

    seeds = np.arange(_GUESSES) % min(len(chosen), 8)
    start = np.pad(anchors[seeds, :dim] + ranges[seeds, None] * directions, ((0, 0), (0, dim)))
    # The unknowns are the place and the velocity.
    design = np.kron(np.c_[np.ones(len(chosen)), elapsed][:, None], np.eye(3, dim))
    # The place is free, but between those that fit alike, one nearer the anchors is the likelier.
    prior = np.repeat([100 * scales.extent, scales.speed], dim) ** -2.0
    fit = fit_ranges(ranges, anchors, start, weigh, design=design, prior=prior)
    paths, outlier = fit.unknowns, np.where(fit.errors > 0, _TOO_LONG, _TOO_SHORT)
    costs = (prior * paths**2).sum(1) / 2 + (paths[:, :dim] ** 2).sum(1) / scales.extent**2
    costs -= np.log(np.exp(-((fit.errors / tolerance) ** 2) / 2) + outlier).sum(1)
    places = paths[:, :dim]
    if space.side is not None:
        places = places - 2 * np.minimum(places @ space.side, 0)[:, None] * space.side
    best = costs.argmin()
    rivalry = np.average(((places - places[best]) ** 2).sum(1), weights=np.exp(costs[best] - costs))
    variance = np.trace(np.linalg.inv(fit.information[best])[:dim, :dim]) + rivalry
    return Multilateration(places[best], 4 * variance)


def _next_readings(log: RangeLog, first: int) -> Int[np.ndarray, " chosen"]:
    """The next readings, and the next of each anchor."""
    ahead = log.anchor[first : first + _LOOKAHEAD]
    newcomers = np.sort(np.unique(ahead, return_index=True)[1])[:_NEWCOMERS]
    return first + np.union1d(np.arange(min(_READINGS, len(ahead))), newcomers)
