"""A log's rough scales, from each anchor's ranges alone, before there is any track."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.space import Space

# A range of this many times a usual one is cut short or left out, lest its square overflow.
ABSURD = 1000
_LOWER_QUARTILE = 0.319  # Of a standard normal's size.
_FINEST = 1e-5  # No range is more exact than this share of the scene.


class Scales(NamedTuple):
    extent: float  # The size of the scene.
    revisit: float  # Seconds between two readings of one anchor.
    scatter: float  # Of a range about its neighbours, from noise and manoeuvres alike.
    speed: float  # At the most, since noise counts toward it.

    @property
    def least_std(self) -> float:
        """A floor for the range noise, which exact ranges would drive to zero."""
        return _FINEST * self.extent

    @property
    def silence(self) -> float:
        """The seconds without a reading after which the tag must be looked for anew."""
        return 3 * self.revisit

    def first_density(self, order: int) -> float:
        """A guess at the motion noise: the tag changes its course once in crossing the scene."""
        return self.speed**3 / self.extent if order == 2 else self.speed**2 * self.revisit


def measure_scales(log: RangeLog, space: Space) -> Scales:
    baseline = float(np.linalg.norm(space.anchors[np.unique(log.anchor)], axis=1).max())
    extent = baseline + min(float(np.quantile(log.range, 0.25)), 1e4 * baseline)
    order = np.argsort(log.anchor, kind="stable")
    steps = np.diff(log.seconds[log.row[order]])
    changes = np.diff(np.minimum(log.range[order], ABSURD * extent))
    follows = (np.diff(log.anchor[order]) == 0) & (steps > 0)
    (middle,) = np.nonzero(follows[1:] & follows[:-1])
    if not len(middle):
        revisit = float(log.seconds[-1]) or 1.0
        return Scales(extent, revisit, extent / 100, extent / revisit)

    share = steps[middle] / (steps[middle] + steps[middle + 1])
    before, after = changes[middle], changes[middle + 1]
    bends = np.abs((1 - share) * before - share * after)
    # Rounded or repeated ranges leave many bends at zero, which says nothing of the noise.
    bends = bends[np.abs([before, after, before - after]).min(axis=0) > _FINEST * extent]
    scatter = max(_core_std(bends) / 1.5**0.5, _FINEST * extent)
    revisit = float(np.median(steps[follows]))
    speed = 3 * float(np.median(np.abs(changes[follows]) / steps[follows])) + scatter / revisit
    return Scales(extent, revisit, scatter, speed)


def _core_std(sizes: Float[np.ndarray, " error"]) -> float:
    """The standard deviation of the small errors, even if most are large.

    The core grows from the smallest until the next stands out from it.
    """
    if not len(sizes):
        return 0.0
    sizes = np.sort(sizes)
    counts = np.arange(1, len(sizes) + 1)
    stds = np.sqrt(np.cumsum(sizes**2) / counts)
    ends = (np.append(sizes[1:], np.inf) > 2.5 * stds) & (counts >= max(10, len(sizes) / 10))
    widest = np.quantile(sizes, 0.25) / _LOWER_QUARTILE
    return float(np.clip(stds[ends].min(initial=np.inf), widest / 10, widest))
