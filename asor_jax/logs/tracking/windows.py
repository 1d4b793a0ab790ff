"""Lay a log out as overlapping windows of one shape, so that one compilation serves them all.

A row has a few slots, each with its own anchor, so the work follows the readings and not
readings × anchors. A time with more readings than fit goes on in further rows, no time later.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from asor_jax.logs.reading.range_log import RangeLog
from asor_jax.logs.tracking.multilateration import Fix, find_fix
from asor_jax.logs.tracking.pace import Pace
from asor_jax.logs.tracking.space import Space

_LENGTHS = (64, 256, 1024, 2048)
_OVERLAP = 320
_MOST_SLOTS = 16
_MOST_EMPTY_ROWS = 32  # In one silence. The track between them is interpolated.
_MOST_FIXES = 96


@dataclass(frozen=True)
class Window:
    """Consecutive rows. It answers for those in `kept`; the others give it context.

    Attributes:
        time: Each row's index in the log's times.
        reading: Each of its readings' index in the log; `row` and `slot` say where it goes.
        shape: Rows, padding included, and slots.
        restarts: The readings before which the path is broken off, as if by an endless silence.
    """

    log: RangeLog
    space: Space
    pace: Pace
    time: Int[np.ndarray, " row"]
    reading: Int[np.ndarray, " reading"]
    row: Int[np.ndarray, " reading"]
    slot: Int[np.ndarray, " reading"]
    kept: slice
    shape: tuple[int, int]
    restarts: tuple[int, ...] = ()

    @property
    def seconds(self) -> Float[np.ndarray, " row"]:
        return self.log.seconds[self.time]

    @property
    def kept_readings(self) -> Bool[np.ndarray, " reading"]:
        return (self.row >= self.kept.start) & (self.row < self.kept.stop)

    @cached_property
    def fixes(self) -> dict[int, Fix]:
        """By row: where the tag is at the first reading, and after the longest silences."""
        gaps = np.diff(self.seconds[self.row], prepend=-np.inf)
        gaps[list(self.restarts)] = np.inf
        longest = np.sort(np.argsort(-gaps, kind="stable")[:_MOST_FIXES])
        return {
            self.row[i]: find_fix(self.log, self.reading[i], self.space, self.pace)
            for i in longest[gaps[longest] > self.pace.silence]
        }


def cut_windows(log: RangeLog, space: Space, pace: Pace) -> list[Window]:
    extra, slot, slots = _assign_slots(log)
    rows = _times_with_rows(log).astype(np.int64)
    np.maximum.at(rows, log.row, extra + 1)
    time = np.repeat(np.arange(len(rows)), rows)
    row = (np.cumsum(rows) - rows)[log.row] + extra
    reading = np.argsort(row, kind="stable")
    row, slot = row[reading], slot[reading]

    length = next((length for length in _LENGTHS if length >= len(time)), _LENGTHS[-1])
    spare = max(len(time) - length, 0)
    begins = np.linspace(0, spare, 1 + -(-spare // (_LENGTHS[-1] - _OVERLAP))).astype(int)
    seams = np.r_[0, (begins[:-1] + length + begins[1:]) // 2, len(time)]
    windows = []
    for begin, first, last in zip(begins, seams[:-1], seams[1:], strict=True):
        inside = slice(*np.searchsorted(row, [begin, begin + length]))
        places = reading[inside], row[inside] - begin, slot[inside]
        times, kept = time[begin : begin + length], slice(first - begin, last - begin)
        windows.append(Window(log, space, pace, times, *places, kept, (length, slots)))
    return windows


def _assign_slots(
    log: RangeLog,
) -> tuple[Int[np.ndarray, " reading"], Int[np.ndarray, " reading"], int]:
    """Each reading's row among those of its time, its slot, and the number of slots."""
    heard, anchor = np.unique(log.anchor, return_inverse=True)
    if len(heard) <= _MOST_SLOTS:
        # With a slot of its own, an anchor's faults are learned apart from the others'.
        return _rank(log.row * len(heard) + anchor), anchor, 4 * -(-len(heard) // 4)
    crowd = np.quantile(np.unique(log.row, return_counts=True)[1], 0.9)
    slots = min(4 * int(np.ceil(crowd / 4)), _MOST_SLOTS)
    return *np.divmod(_rank(log.row), slots), slots


def _times_with_rows(log: RangeLog) -> Bool[np.ndarray, " time"]:
    """Those with readings, the first and last, and few enough others that no window is empty."""
    needed = np.zeros(len(log.seconds), bool)
    needed[log.row] = needed[0] = needed[-1] = True
    silence = np.cumsum(needed)
    strides = -(-np.bincount(silence) // _MOST_EMPTY_ROWS)
    return _rank(silence) % strides[silence] == 0


def _rank(keys: Int[np.ndarray, " key"]) -> Int[np.ndarray, " key"]:
    """How many equal keys come before each of some sorted keys."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)
