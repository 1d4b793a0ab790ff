"""A log's rough scales, from each anchor's ranges alone, before there is any track."""

from typing import NamedTuple

import numpy as np

from asor_jax.logs.range_log import RangeLog
from asor_jax.logs.space import Space

_LOWER_QUARTILE = 0.319  # Of a standard normal's size. Unlike the median it outlasts many outliers.


class Pace(NamedTuple):
    reach: float  # The size of the scene.
    revisit: float  # Seconds between two readings of one anchor.
    scatter: float  # Of a range about its neighbours, from noise and manoeuvres alike.
    speed: float  # At the most, since noise counts toward it.


def measure_pace(log: RangeLog, space: Space) -> Pace:
    baseline = float(np.linalg.norm(space.anchors[np.unique(log.anchor)], axis=1).max())
    reach = baseline + min(float(np.quantile(log.range, 0.25)), 1e4 * baseline)
    order = np.argsort(log.anchor, kind="stable")
    steps = np.diff(log.seconds[log.row[order]])
    changes = np.diff(np.minimum(log.range[order], 1e3 * reach))
    follows = (np.diff(log.anchor[order]) == 0) & (steps > 0)
    (middle,) = np.nonzero(follows[1:] & follows[:-1])
    if not len(middle):
        revisit = float(log.seconds[-1]) or 1.0
        return Pace(reach, revisit, reach / 100, reach / revisit)

    share = steps[middle] / (steps[middle] + steps[middle + 1])
    bends = np.abs((1 - share) * changes[middle] - share * changes[middle + 1])
    # Rounded or repeated ranges leave many bends at zero, which says nothing of the noise.
    bends = bends[bends > 1e-9 * reach]
    scatter = np.quantile(bends, 0.25) / _LOWER_QUARTILE / 1.5**0.5 if len(bends) else 0.0
    scatter = max(float(scatter), 1e-5 * reach)
    revisit = float(np.median(steps[follows]))
    speed = 3 * float(np.median(np.abs(changes[follows]) / steps[follows])) + scatter / revisit
    return Pace(reach, revisit, scatter, speed)
