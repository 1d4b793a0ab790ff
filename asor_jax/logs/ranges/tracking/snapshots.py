"""The ranges of all anchors at a few moments, for questions that need no track."""

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.ranges.tracking.scales import ABSURD

_MOST_TIMES, _MOST_ANCHORS = 500, 24  # They bound the work, however large the log is.
_LONGEST_GAP = 3.5  # In an anchor's usual intervals: two lost readings are bridged, and no more.
_SPIKE = 7.0  # In small steps between an anchor's ranges; for noise, three standard deviations.


def take_snapshots(
    log: RangeLog,
) -> tuple[Float[np.ndarray, "time heard"], Int[np.ndarray, " heard"]]:
    """Interpolated ranges without spikes, NaN in silences; and the anchors, the most heard ones."""
    possible = log.range / ABSURD <= np.quantile(log.range, 0.25)
    counts = np.bincount(log.anchor[possible])
    heard = np.sort(np.argsort(-counts, kind="stable")[: min(np.sum(counts > 0), _MOST_ANCHORS)])
    rows = np.unique(log.row)
    times = log.seconds[rows[:: -(-len(rows) // min(_MOST_TIMES, counts.max()))]]
    ranges = np.full((len(times), len(heard)), np.nan)
    for column, anchor in enumerate(heard):
        mine = possible & (log.anchor == anchor)
        seconds, lengths = log.seconds[log.row[mine]], log.range[mine]
        steps = np.diff(np.unique(seconds))
        longest = _LONGEST_GAP * np.median(steps) if len(steps) else 0.0
        sound = ~_is_spike(lengths)
        if not sound.any():
            continue
        seconds, lengths = seconds[sound], lengths[sound]
        before = seconds[(np.searchsorted(seconds, times, "right") - 1).clip(0)]
        after = seconds[np.searchsorted(seconds, times).clip(max=len(seconds) - 1)]
        covered = (before <= times) & (times <= after) & (after - before <= longest)
        ranges[covered, column] = np.interp(times[covered], seconds, lengths)
    return ranges, heard


def _is_spike(lengths: Float[np.ndarray, " reading"]) -> np.ndarray:
    """Hampel's test, with a scale that holds even if most steps lead to a spike or from one."""
    if len(lengths) < 7:
        return np.zeros(len(lengths), bool)
    medians = np.median(sliding_window_view(np.pad(lengths, 3, "reflect"), 7), axis=1)
    usual = np.quantile(np.abs(np.diff(lengths)), 0.25)
    return np.abs(lengths - medians) > _SPIKE * max(usual, 1e-3 * np.median(lengths))
