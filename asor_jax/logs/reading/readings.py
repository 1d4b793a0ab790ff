"""Take the readings out of one log, long or wide."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Shaped

from asor_jax.logs.problems import MAX_READINGS, LogError, listed, quoted
from asor_jax.logs.reading.headers import METRES, unit_of
from asor_jax.logs.reading.ids import IdIndex, canonical
from asor_jax.logs.reading.layout import UNKNOWN, Layout
from asor_jax.logs.reading.numerals import NO_VALUE, read_numbers, scaled
from asor_jax.logs.reading.table import Chunk, Column, Table, stripped
from asor_jax.logs.reading.times import joined

_PLACEHOLDER = re.compile(rf"{NO_VALUE.pattern}|-?0+[.,]?0*|-\d+([.,]0*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Readings:
    """A log's usable readings in the file's order. `row` points into `time`."""

    time: Column
    row: Int[np.ndarray, " reading"]
    anchor: Int[np.ndarray, " reading"]
    range: Float[np.ndarray, " reading"]
    missing: Int[np.ndarray, " anchor"]
    has_unit: bool


class Tags:
    """Picks the rows of one tag, and refuses to mix several, across all the files of a log."""

    def __init__(self, wanted: str | None) -> None:
        self.wanted = wanted
        self.seen: dict[str, str] = {}

    def select(self, tags: Column) -> Bool[np.ndarray, " row"]:
        codes, names = pd.factorize(tags.cells)
        earlier = len(self.seen)
        for name in names:
            self.seen.setdefault(canonical(name), name)
        if self.wanted is not None:
            index = IdIndex([self.wanted])
            return np.array([bool(index.same(name)) for name in names])[codes]
        if len(self.seen) > 1:
            second = list(self.seen.values())[max(earlier, 1)]
            raise LogError(
                f"{tags.where(second)}: the log has several tags ({listed(self.seen.values())}); "
                "choose one with --tag"
            )
        return np.ones(len(codes), bool)


def take_readings(
    table: Table,
    layout: Layout,
    ids: Sequence[str],
    index: IdIndex,
    tags: Tags,
    room: int,
    range_unit: str | None,
    decimal: str | None,
) -> Readings:
    """`room` is the number of readings left below the limit."""
    time, names, ranges, row, slot = _gather(table, layout, tags, room)
    headers = [table.header[column] for column in layout.ranges]
    ranges, in_cells = _without_unit(ranges)
    stated = range_unit or in_cells
    units = [stated or unit_of(h, METRES, table.where(), "--range-unit") for h in headers]
    values = read_numbers(ranges, decimal)
    for unit in set(units) - {None}:
        chosen = np.array([own == unit for own in units])[slot]
        values[chosen] = scaled(values[chosen], METRES[unit or "m"])
    usable = np.isfinite(values) & (values > 0)
    row, slot = row[usable], slot[usable]

    if names is None:
        asked = np.array(list(layout.ranges.values()))
        anchor = asked[slot]
        for stranger in slot[anchor == UNKNOWN][:1]:
            raise _unknown_anchor(table, table.where(), headers[stranger], ids)
        chances = len(time.cells) * np.bincount(asked[asked != UNKNOWN], minlength=len(ids))
    else:
        asked = _match_anchors(names, row, ids, index)
        anchor = asked[row]
        chances = np.bincount(asked[asked != UNKNOWN], minlength=len(ids))
    missing = chances - np.bincount(anchor, minlength=len(ids))
    return Readings(time, row, anchor, values[usable], missing, None not in units)


def _gather(
    table: Table, layout: Layout, tags: Tags, room: int
) -> tuple[Column, Column | None, Column, Int[np.ndarray, " cell"], Int[np.ndarray, " cell"]]:
    """The times, the ids if the log is long, and the filled range cells with row and column.

    Only one chunk's empty cells are held at a time, so a sparse wide log stays small.
    """
    if tags.wanted is not None and layout.tag is None:
        raise LogError(f"{table.where()}: no tag column for --tag; name it with --columns tag=NAME")
    _refuse_early(table, layout, room)
    found = []

    def sieved() -> Iterator[Chunk]:
        rows = count = 0
        for lines, cells in table.chunks:
            if layout.tag is not None:
                mine = tags.select(Column(table, "tag", stripped(cells[:, layout.tag]), lines))
                lines, cells = lines[mine], cells[mine]
            block = cells[:, list(layout.ranges)]
            row, slot = np.nonzero(block != "")
            texts, filled = _filled(block[row, slot])
            found.append((texts[filled], row[filled] + rows, slot[filled]))
            rows, count = rows + len(lines), count + filled.sum()
            if count > room:
                raise _too_many_readings(table.where(lines[-1]))
            yield lines, cells

    wanted = layout.time if layout.anchor is None else [*layout.time, layout.anchor]
    columns = replace(table, chunks=sieved()).columns(wanted)
    names = None if layout.anchor is None else columns.pop()
    time = joined(columns)
    texts, row, slot = map(np.concatenate, zip(*found, strict=True))
    return time, names, Column(table, "a range", texts, time.lines[row]), row, slot


def _refuse_early(table: Table, layout: Layout, room: int) -> None:
    """Spare the wait for a log that is clearly too large."""
    if layout.tag is not None or table.row_count * len(layout.ranges) <= room:
        return
    width = len(table.header)
    other_cells = width + table.row_count * (width - len(layout.ranges))
    if len(layout.ranges) == 1 or table.positive_cells() - other_cells > 1.01 * room:
        raise _too_many_readings(table.name)


def _too_many_readings(where: str) -> LogError:
    return LogError(
        f"{where}: over the limit of {MAX_READINGS:,} readings; smooth the log in parts"
    )


def _filled(
    cells: Shaped[np.ndarray, " cell"],
) -> tuple[Shaped[np.ndarray, " cell"], Bool[np.ndarray, " cell"]]:
    """The trimmed cells, and which are more than a placeholder like 0, -1 or NaN."""
    codes, distinct = pd.factorize(cells)
    distinct = stripped(distinct)
    filled = np.array([not _PLACEHOLDER.fullmatch(cell) for cell in distinct], bool)
    return distinct[codes], filled[codes]


def _without_unit(ranges: Column) -> tuple[Column, str | None]:
    """Take the unit off cells like `5.2 m`, if all have the same one."""
    match = re.search(r"\d\s*([a-z]+)$", ranges.cells[0]) if len(ranges.cells) else None
    if not match or match[1] not in METRES or not all(c.endswith(match[1]) for c in ranges.cells):
        return ranges, None
    bare = [cell.removesuffix(match[1]).rstrip() for cell in ranges.cells]
    return replace(ranges, cells=np.array(bare, dtype=object)), match[1]


def _match_anchors(
    names: Column, answered: Int[np.ndarray, " reading"], ids: Sequence[str], index: IdIndex
) -> Int[np.ndarray, " row"]:
    """The anchor of each row; UNKNOWN only where a row has neither an id nor a range."""
    codes, distinct = pd.factorize(names.cells)
    # Where a log has both 1 and A1, the second is another anchor and not a spelling of the first.
    plain = {anchor for name in distinct[: 3 * len(ids)] for anchor in index.same(name)}
    anchors = np.full(len(distinct), UNKNOWN)
    for code, name in enumerate(distinct):
        found = index.same(name) or index.similar(name) - plain
        if len(found) > 1:
            raise LogError(
                f"{names.where(name)}: {quoted(name)} could be any of the anchors "
                f"{listed(ids[i] for i in sorted(found))}; spell it as their list does"
            )
        if found:
            anchors[code] = found.pop()
        elif name:
            raise _unknown_anchor(names.table, names.where(name), name, ids)
    for row in answered[anchors[codes[answered]] == UNKNOWN][:1]:
        raise LogError(f"{names.table.where(names.lines[row])}: a range has no anchor; give its id")
    return anchors[codes]


def _unknown_anchor(table: Table, where: str, name: str, ids: Sequence[str]) -> LogError:
    garbled = table.guessed_encoding and not name.isascii()
    remedy = "check --encoding" if garbled else "correct it"
    return LogError(
        f"{where}: unknown anchor {quoted(name)}; {remedy}, or add it to the anchors "
        f"({listed(ids)})"
    )
