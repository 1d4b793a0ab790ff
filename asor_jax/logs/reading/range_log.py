"""Read a range log, from one or more files or data frames."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped

from asor_jax.logs.problems import MAX_READINGS, LogError, check_choice, listed, quoted, warn
from asor_jax.logs.reading.anchors import MIN_ANCHORS, Anchors
from asor_jax.logs.reading.headers import LOG_ROLES, METRES
from asor_jax.logs.reading.ids import IdIndex
from asor_jax.logs.reading.layout import find_layout, is_log_header
from asor_jax.logs.reading.readings import Readings, Tags, take_readings
from asor_jax.logs.reading.scale import find_misfit
from asor_jax.logs.reading.sources import Source, open_table
from asor_jax.logs.reading.times import read_times


@dataclass(frozen=True)
class RangeLog:
    """Usable readings, sorted by time, then anchor, then range.

    Attributes:
        times: The distinct times in order, as they were written: a data frame's own values, int64
            for a file's whole numbers, and otherwise text.
        seconds: Since the first time. A step counts as a second.
        time_unit: "steps", "s", "ms", "us", "ns", "min", "h", "days", "dates" or "clock".
        row: Each reading's index in `times`.
        anchor: Each reading's index in the anchors.
        range: In the unit of the anchors' positions.
        missing: For each anchor, how many of its ranges were empty, not finite or not positive.
        origin: The first time, exactly, in whole seconds and attoseconds.
        notes: For the summary, by topic: what a step is, which lines were skipped.
    """

    times: Shaped[np.ndarray, " time"]
    seconds: Float[np.ndarray, " time"]
    time_unit: str
    row: Int[np.ndarray, " reading"]
    anchor: Int[np.ndarray, " reading"]
    range: Float[np.ndarray, " reading"]
    missing: Int[np.ndarray, " anchor"]
    origin: tuple[int, int] = (0, 0)
    notes: Mapping[str, str] = field(default_factory=dict)


def read_log(
    sources: Source | Iterable[Source],
    anchors: Anchors,
    *,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    range_unit: str | None = None,
    tag: str | int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    date_order: str | None = None,
    sheet: str | None = None,
) -> RangeLog:
    """Read long or wide logs into one. See docs/log-files.md for the forms and the options."""
    sources = [sources] if isinstance(sources, str | os.PathLike | pd.DataFrame) else list(sources)
    if not sources:
        raise LogError("no log was given; name at least one")
    columns = {role: str(name) for role, name in (columns or {}).items()}
    for role in columns:
        check_choice("a role in --columns", role, LOG_ROLES)
    check_choice("--range-unit", range_unit, METRES)

    index, tags = IdIndex(anchors.ids), Tags(None if tag is None else str(tag))
    is_header = partial(is_log_header, columns=columns, index=index)
    parts: list[Readings] = []
    room = MAX_READINGS
    for number, source in enumerate(sources, 1):
        label = f"log {number}" if len(sources) > 1 else "log"
        with open_table(source, label, is_header, encoding=encoding, sheet=sheet) as table:
            layout = find_layout(table, columns, anchors.ids, index)
            part = take_readings(table, layout, anchors.ids, index, tags, room, range_unit, decimal)
        if twin := next((other for other in parts if _same(other, part)), None):
            warn(f"{table.name}: the same readings as {twin.time.table.name}; they were used once")
        elif len(part.time.cells):
            parts.append(part)
            room -= len(part.range)
    if not parts:
        raise LogError(
            f"{table.where()}: no row has the tag {quoted(str(tag))}; "
            f"choose from {listed(tags.seen.values())} with --tag"
        )

    name = parts[0].time.table.name + (" and the other logs" if len(parts) > 1 else "")
    log = _merged(parts, time_unit, decimal, date_order)
    answering = np.unique(log.anchor)
    if len(answering) < MIN_ANCHORS:
        who = f"only {listed(anchors.ids[i] for i in answering)}" if len(answering) else "none"
        raise LogError(
            f"{name}: too few anchors have a range ({who}); give logs of at least {MIN_ANCHORS}"
        )
    _check_scale(name, log, anchors, all(part.has_unit for part in parts), range_unit)
    return log


def _same(a: Readings, b: Readings) -> bool:
    pairs = (a.anchor, b.anchor), (a.range, b.range), (a.row, b.row), (a.time.cells, b.time.cells)
    return len(a.range) > 0 and all(np.array_equal(*pair) for pair in pairs)


def _merged(
    parts: Sequence[Readings], time_unit: str | None, decimal: str | None, date_order: str | None
) -> RangeLog:
    timeline = read_times(
        [part.time for part in parts], time_unit=time_unit, decimal=decimal, date_order=date_order
    )
    ranks = np.split(timeline.index, np.cumsum([len(part.time.cells) for part in parts[:-1]]))
    for part, rank in zip(parts, ranks, strict=True):
        _warn_of_restart(part, rank)
    row = np.concatenate([rank[part.row] for part, rank in zip(parts, ranks, strict=True)])
    anchor = np.concatenate([part.anchor for part in parts])
    ranges = np.concatenate([part.range for part in parts])
    source = np.repeat(np.arange(len(parts)), [len(part.range) for part in parts])
    order = np.lexsort((ranges, anchor, row))
    row, anchor, ranges, source = row[order], anchor[order], ranges[order], source[order]

    repeated = (np.diff(row) == 0) & (np.diff(anchor) == 0) & (np.diff(ranges) == 0)
    shared = np.flatnonzero(repeated & (np.diff(source) != 0))
    if len(shared):
        first, second = (parts[i].time.table.name for i in source[shared[0] : shared[0] + 2])
        warn(
            f"{second}: {len(shared):,} readings are also in another log, such as {first}, and "
            "count twice; cut the overlap if they are copies"
        )
    origin = int(timeline.instants[0, 0]), int(timeline.instants[0, 1])
    missing = np.sum([part.missing for part in parts], axis=0)
    seconds = timeline.seconds_since(origin)
    return RangeLog(timeline.written, seconds, timeline.unit, row, anchor, ranges, missing, origin)


def _warn_of_restart(part: Readings, rank: Int[np.ndarray, " row"]) -> None:
    """Rows may come in any order, but two ordered runs over the same times suggest a reset."""
    (back,) = np.nonzero(np.diff(rank) < 0)
    if len(back) != 1:
        return
    start = back[0] + 1
    overlap = min(np.sum(rank[:start] > rank[start]), np.sum(rank[start:] < rank[start - 1]))
    if (
        overlap >= 10
        and np.isin(part.anchor[part.row >= start], part.anchor[part.row < start]).any()
    ):
        warn(
            f"{part.time.table.where(part.time.lines[start])}: the time starts over, and the rows "
            "were merged with those above; if this is another run or a clock change, split the log"
        )


def _check_scale(
    name: str, log: RangeLog, anchors: Anchors, has_unit: bool, range_unit: str | None
) -> None:
    misfit = find_misfit(log.seconds[log.row], log.anchor, log.range, anchors.positions)
    if misfit is None or (not misfit.certain and (range_unit or (has_unit and anchors.unit))):
        return
    problem = (
        f"{name}: ranges of about {misfit.range:.4g} do not fit anchors about "
        f"{misfit.baseline:.4g} apart"
    )
    if misfit.unit is None or (range_unit and anchors.unit):
        warn(f"{problem}; check the anchors' ids and positions, --range-unit and --anchor-unit")
        return
    flags = ("--range-unit", "--anchor-unit")[:: 1 if misfit.too_large else -1]
    raise LogError(
        f"{problem}, and seem too {'large' if misfit.too_large else 'small'}; "
        f"give the units with {flags[0]} (perhaps {misfit.unit}) and {flags[1]}"
    )
