"""Lay a log out as windows of one shape.

Each anchor that a window hears has a column. A time at which an anchor answers more than once
goes on in further rows, no time later.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Int

from asor_jax.logs.ranges.reading.range_log import RangeLog
from asor_jax.logs.tracking.windows import spans

# A log is padded to one of few lengths, so that the next one may find its code compiled.
_LENGTHS = (64, 256, 512, 1280, 2560, 3584, 5120, 7680, 10240)
# A log that is longer, or has more entries, is cut into windows of about this many entries.
_MOST_ENTRIES, _WINDOW_ENTRIES = 2**17, 2**15
_MARGIN = 1 / 16  # Of a window, at either end, whose rows lack the readings beyond it.
# Past this many anchors the columns are padded generously, which gives the library's linear cost.
_FEW_COLUMNS, _MANY_COLUMNS = 24, 64
_MOST_EMPTY_ROWS = 32  # In one silence, so that no window is empty.


@dataclass(frozen=True)
class RangeWindow:
    """Consecutive rows. It answers for those in `kept`; the others give it context.

    Attributes:
        time: Each row's index in the log's times.
        skipped: The times without a row that it answers for, likewise.
        anchors: Each column's index in the anchors.
        reading: Each of its readings' index in the log; `row` and `column` say where it goes.
        shape: Rows and columns, padding included.
    """

    time: Int[np.ndarray, " row"]
    skipped: Int[np.ndarray, " time"]
    anchors: Int[np.ndarray, " column"]
    reading: Int[np.ndarray, " reading"]
    row: Int[np.ndarray, " reading"]
    column: Int[np.ndarray, " reading"]
    kept: slice
    shape: tuple[int, int]

    def __len__(self) -> int:
        return len(self.time)

    @property
    def kept_readings(self) -> Bool[np.ndarray, " reading"]:
        return (self.row >= self.kept.start) & (self.row < self.kept.stop)


def cut_windows(log: RangeLog) -> list[RangeWindow]:
    heard = np.unique(log.anchor)
    extra = _rank(log.row * (heard[-1] + 1) + log.anchor)
    rows = _times_with_rows(log).astype(np.int64)
    np.maximum.at(rows, log.row, extra + 1)
    time = np.repeat(np.arange(len(rows)), rows)
    row = (np.cumsum(rows) - rows)[log.row] + extra
    reading = np.argsort(row, kind="stable")
    row = row[reading]

    length = next((length for length in _LENGTHS if length >= len(time)), np.inf)
    if length * len(heard) > _MOST_ENTRIES:
        room = _WINDOW_ENTRIES / min(len(heard), _MANY_COLUMNS)
        length = min(length, max(length for length in _LENGTHS if length <= room))
    cut = spans(len(time), int(length), int(_MARGIN * length))
    insides = [slice(*np.searchsorted(row, [span.rows.start, span.rows.stop])) for span in cut]
    skipped = np.flatnonzero(rows == 0)
    owns = np.split(skipped, np.searchsorted(skipped, time[[span.begin for span in cut[1:]]]))
    columns = [
        heard if len(heard) <= _FEW_COLUMNS else np.unique(log.anchor[reading[inside]])
        for inside in insides
    ]
    most = max(map(len, columns))
    block = 2 if most <= _FEW_COLUMNS else _MANY_COLUMNS
    return [
        RangeWindow(
            time=time[span.rows],
            skipped=own,
            anchors=anchors,
            reading=reading[inside],
            row=row[inside] - span.rows.start,
            column=np.searchsorted(anchors, log.anchor[reading[inside]]),
            kept=span.kept,
            shape=(int(length), block * -(-most // block)),
        )
        for span, own, inside, anchors in zip(cut, owns, insides, columns, strict=True)
    ]


def _times_with_rows(log: RangeLog) -> Bool[np.ndarray, " time"]:
    """Those with readings, the first and last, and a few in each silence."""
    needed = np.zeros(len(log.seconds), bool)
    needed[log.row] = needed[0] = needed[-1] = True
    silence = np.cumsum(needed)
    strides = -(-np.bincount(silence) // _MOST_EMPTY_ROWS)
    return _rank(silence) % strides[silence] == 0


def _rank(keys: Int[np.ndarray, " key"]) -> Int[np.ndarray, " key"]:
    """How many equal keys come before each of some sorted keys."""
    return np.arange(len(keys)) - np.searchsorted(keys, keys)
