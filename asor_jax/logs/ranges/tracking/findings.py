"""What speaks against a track, in the terms of its log. Each function yields its sentences."""

from collections.abc import Iterator
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from jaxtyping import Bool

from asor_jax.logs.problems import listed, quoted
from asor_jax.logs.ranges.reading.anchors import Anchors
from asor_jax.logs.ranges.reading.geometry import misfit
from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.blind import anchors_kept
from asor_jax.logs.ranges.tracking.snapshots import take_snapshots
from asor_jax.logs.tracking.doubts import named, stretches

# Each pair of anchors is tried at each moment, so the last two bound the work.
_FEWEST_MOMENTS, _MOST_MOMENTS, _MOST_SWAPPED = 20, 60, 10
# Anchors are suspected if their `misfit` is over _POOR_FIT, and a swap divides it by _SWAP_GAIN.
_POOR_FIT, _SWAP_GAIN = 0.03, 4.0
# An anchor is to blame if it lost this share of so many readings, which a passing obstacle does not
# explain, while the others lost no more than ordinary outliers do.
_NEARLY_ALL, _FEWEST_READINGS, _ORDINARY = 0.8, 10, 0.25


def of_silent_anchors(log: RangeLog, anchors: Anchors) -> Iterator[str]:
    silent = np.setdiff1d(np.arange(len(anchors.ids)), log.anchor)
    if len(silent):
        yield (
            f"no reading from {'anchor' if len(silent) == 1 else f'{len(silent):,} anchors:'} "
            f"{listed(anchors.ids[i] for i in silent)}; if it was in reach, check the ids and "
            "the columns' names"
        )


def of_swapped_anchors(log: RangeLog, anchors: Anchors) -> Iterator[str]:
    """Learned biases and drift can make a smooth, wrong track of ranges to the wrong anchors."""
    ranges, heard = take_snapshots(log)
    ranges = ranges[np.isfinite(ranges).sum(axis=1) > 3]
    if len(ranges) < _FEWEST_MOMENTS or len(heard) > _MOST_SWAPPED:
        return
    ranges, pairs = ranges[:: -(-len(ranges) // _MOST_MOMENTS)], list(combinations(heard, 2))
    orders = [np.select([heard == a, heard == b], [b, a], heard) for a, b in pairs]
    trials = np.array([ranges[:, np.searchsorted(heard, order)] for order in [heard, *orders]])
    as_given, *swapped = misfit(trials, anchors.positions[heard])
    if as_given > max(_SWAP_GAIN * min(swapped), _POOR_FIT):
        first, second = (quoted(anchors.ids[i]) for i in pairs[np.argmin(swapped)])
        yield (
            f"the ranges fit far better if two anchors change places, such as {first} and "
            f"{second}; check the anchors' ids and positions, and the columns' order"
        )


def of_blind_stretches(
    log: RangeLog, anchors: Anchors, kept: Bool[np.ndarray, " reading"], blind: list[slice]
) -> Iterator[str]:
    def name(times: slice) -> str:
        heard = np.sort(anchors_kept(log, kept, times)[0])
        return f"{_from_to(log, times)} (only {listed(anchors.ids[i] for i in heard)})"

    if blind:
        yield (
            f"too few anchors give a usable range to place the tag {named(blind, name)}; "
            "the track may be far off there"
        )


def of_rejections(
    log: RangeLog, anchors: Anchors, rejected: Bool[np.ndarray, " reading"]
) -> Iterator[str]:
    """Anchors are blamed only if the others' readings do fit."""
    used = np.bincount(log.anchor)
    shares = np.bincount(log.anchor, rejected) / used.clip(1)
    faulty = (shares > _NEARLY_ALL) & (used >= _FEWEST_READINGS)
    if (
        faulty.any()
        and not faulty[log.anchor].all()
        and rejected[~faulty[log.anchor]].mean() < _ORDINARY
    ):
        yield (
            f"nearly all ranges of {listed(anchors.ids[i] for i in np.flatnonzero(faulty))} were "
            "rejected, while the other anchors agree; check the id, the position and the "
            "line of sight"
        )
    elif rejected.mean() > 0.5:
        yield (
            f"{rejected.mean():.0%} of the readings were rejected, spread over the anchors, so the "
            "track may be wrong; --plot and --readings show when"
        )


def of_calibration(found: Any, rivals_agree: bool) -> Iterator[str]:
    """`found` is a model's `calibration`."""
    if found is not None and found.ambiguous and not rivals_agree:
        yield (
            "the ranges fit tracks that lie far apart about equally well; this is their average, "
            "and its uncertainty spans them; --height, --start or an anchor elsewhere would "
            "settle it"
        )
    if found is not None and found.unsettled:
        yield (
            "the sizes of the ranges' errors did not settle, so the track may be off by more than "
            "it says"
        )


def of_unsettled(log: RangeLog, unsettled: Bool[np.ndarray, " time"]) -> Iterator[str]:
    if unsettled.any():
        times = named(stretches(unsettled), partial(_from_to, log))
        where = "" if unsettled.all() else f" in {unsettled.mean():.0%} of the log ({times})"
        yield f"the smoother did not converge{where}, so the track may be off by more than it says"


def _from_to(log: RangeLog, times: slice) -> str:
    return f"from time {log.times[times.start]} to {log.times[times.stop - 1]}"
