"""The stretches in which too few anchors answer to place the tag.

There the tag may be anywhere on a circle, or at a mirror image. The library allows for that,
once it is told which anchors answer and how far the tag can have gone.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

import asor_jax as asor
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.scales import Scales
from asor_jax.logs.ranges.tracking.space import Space
from asor_jax.logs.tracking.doubts import stretches

# A stretch is long if every anchor could have answered this many times in it. In a shorter one
# the motion carries the track across.
_LONG = 10


def anchors_heard(
    log: RangeLog, scales: Scales, counted: Bool[np.ndarray, " reading"] | slice = slice(None)
) -> Int[np.ndarray, " time"]:
    """How many anchors answer within a silence of each time."""
    anchor, seconds = log.anchor[counted], log.seconds[log.row[counted]]
    order = np.argsort(anchor, kind="stable")
    anchor, seconds = anchor[order], seconds[order]
    begins = np.searchsorted(log.seconds, seconds - scales.silence)
    ends = np.searchsorted(log.seconds, seconds + scales.silence, "right")
    begins[1:] = np.where(anchor[1:] == anchor[:-1], np.maximum(begins[1:], ends[:-1]), begins[1:])
    size = len(log.seconds) + 1
    return np.cumsum(np.bincount(begins, minlength=size) - np.bincount(ends, minlength=size))[:-1]


def anchors_kept(
    log: RangeLog, kept: Bool[np.ndarray, " reading"], times: slice
) -> tuple[Int[np.ndarray, " heard"], Int[np.ndarray, " heard"]]:
    """The anchors with a kept reading at these times, and their counts, the largest first."""
    inside = slice(*np.searchsorted(log.row, [times.start, times.stop]))
    anchors, counts = np.unique(log.anchor[inside][kept[inside]], return_counts=True)
    return anchors[np.argsort(-counts)], -np.sort(-counts)


def blind_stretches(
    log: RangeLog, space: Space, scales: Scales, kept: Bool[np.ndarray, " reading"]
) -> list[slice]:
    """The long ones in which some anchors go on answering. A plain silence is no surprise."""
    needed = space.dim + (space.side is None)  # One more tells the tag from its mirror image.
    blind = stretches(anchors_heard(log, scales, kept) < needed)
    return [times for times in blind if anchors_kept(log, kept, times)[1].max(initial=0) >= _LONG]


def widened(
    log: RangeLog,
    space: Space,
    scales: Scales,
    position: Float[np.ndarray, "time axis"],
    cov: Float[np.ndarray, "time axis axis"],
    kept: Bool[np.ndarray, " reading"],
    blind: list[slice],
) -> Float[np.ndarray, "time axis axis"]:
    """`cov`, with the rival tracks of each blind stretch in it."""
    if not blind:
        return cov
    cov, known = cov.copy(), np.ones(len(cov), bool)
    for times in blind:
        known[times] = False
    speed = _top_speed(log.seconds, position, known, scales)
    for times in blind:
        anchors, _ = anchors_kept(log, kept, times)
        before = log.seconds[times.start - 1] if times.start else -np.inf
        after = log.seconds[times.stop] if times.stop < len(cov) else np.inf
        seconds, points = log.seconds[times], space.anchors[anchors[: space.dim], : space.dim]
        travel = speed * (np.minimum(seconds - before, after - seconds) + scales.silence)
        cov[times] = asor.models.widen_for_few_anchors(position[times], cov[times], points, travel)
    return cov


def _top_speed(
    seconds: Float[np.ndarray, " time"],
    position: Float[np.ndarray, "time axis"],
    known: Bool[np.ndarray, " time"],
    scales: Scales,
) -> float:
    """The track's own where it is known, and at least that at which the ranges change."""
    steps = known[1:] & known[:-1]
    speeds = np.linalg.norm(np.diff(position, axis=0), axis=1)[steps] / np.diff(seconds)[steps]
    return float(np.quantile(speeds, 0.9)) if len(speeds) > _LONG else scales.speed
