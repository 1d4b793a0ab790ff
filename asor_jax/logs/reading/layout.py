"""Tell from a log's header which column holds what, and for which anchor."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path

from asor_jax.logs.problems import LogError, listed, quoted, warn
from asor_jax.logs.reading.headers import find_column, matching_columns, split_unit
from asor_jax.logs.reading.ids import IdIndex
from asor_jax.logs.reading.numerals import is_number
from asor_jax.logs.reading.table import Table
from asor_jax.logs.reading.times import time_columns

UNKNOWN = -1


@dataclass(frozen=True)
class Layout:
    """Column numbers. A long log has `anchor`; in any other, each range column has its anchor."""

    time: list[int]
    tag: int | None
    anchor: int | None
    ranges: dict[int, int]  # From a column to its anchor, or to UNKNOWN.


def is_log_header(cells: Sequence[str], columns: Mapping[str, str], index: IdIndex) -> bool:
    times = matching_columns(cells, "time", columns)
    if not times and (cells[0].strip() or "time" in columns):
        return False
    if any(is_number(cells[i].strip()) for i in times):  # `time=1` counts columns.
        return False
    if times and matching_columns(cells, "range", columns):
        return True
    named = [cell for cell in cells if _anchors_named(cell, index)]
    return len(named) > 1 or bool(times and named and not is_number(named[0].strip()))


def find_layout(
    table: Table, columns: Mapping[str, str], ids: Sequence[str], index: IdIndex
) -> Layout:
    header, where = table.header, table.where()
    if table.headless and not {"time", "range"} <= columns.keys():
        raise LogError(
            f"{where}: no header; add one, or count the columns as in "
            "--columns time=1,anchor=2,range=3"
        )
    time = time_columns(table, columns)
    tag, anchor, range_ = (
        find_column(header, r, where, columns) for r in ("tag", "anchor", "range")
    )
    found = {i: _anchors_named(cell, index) for i, cell in enumerate(header)}
    wide = {i: anchors for i, anchors in found.items() if anchors and i not in (*time, tag)}
    is_wide = "range" not in columns and (
        bool(wide) if range_ is None else len(wide) > 1 and (anchor is None or range_ in wide)
    )
    if not time and is_wide and not header[0]:  # pandas leaves an index's header empty.
        time = [0]
    if not time:
        raise _no_column(table, "time")
    if is_wide:
        others = [i for i in range(len(header)) if i not in (*wide, *time, tag)]
        return Layout(time, tag, None, _wide_columns(table, wide, others, ids))
    if range_ is None:
        raise _no_column(table, "range", ", and none is named after an anchor")
    if anchor is not None:
        return Layout(time, tag, anchor, {range_: UNKNOWN})
    only = set() if table.headless else found[range_] or _anchors_in_name(table, index)
    if len(only) != 1:
        raise _no_column(table, "anchor", ", and the file is not named after one anchor")
    return Layout(time, tag, None, {range_: only.pop()})


def _no_column(table: Table, role: str, more: str = "") -> LogError:
    return LogError(
        f"{table.where()}: no {role} column among {listed(table.header)}{more}; "
        f"name it with --columns {role}=NAME"
    )


def _anchors_named(header: str, index: IdIndex) -> set[int]:
    inner = re.fullmatch(r"(?:range|distance)\s*[(\[](.*)[)\]]", header, re.IGNORECASE)
    name, unit = split_unit(header)
    if inner and not unit:
        return index.similar(inner[1])
    return index.same(header) or index.in_header(name)


def _anchors_in_name(table: Table, index: IdIndex) -> set[int]:
    if table.frame is not None:
        return set()
    stem = Path(table.name).stem
    # A bare number in a longer name is more often a run or a date than an anchor.
    words = re.findall(r"(?:anchor[\s_-]*)?[^\W_]+", stem, re.IGNORECASE)
    in_words = (index.similar(word) for word in words if not word.isdigit())
    return index.in_header(stem) or set().union(*in_words)


def _wide_columns(
    table: Table, named: dict[int, set[int]], others: list[int], ids: Sequence[str]
) -> dict[int, int]:
    """The anchor of each range column, with the columns that only look like one as UNKNOWN."""
    header, where = table.header, table.where()
    column_of: dict[int, int] = {}
    for column, (anchor, *rivals) in named.items():
        if rivals:
            raise LogError(
                f"{where}: {quoted(header[column])} could be any of the anchors "
                f"{listed(ids[i] for i in sorted(named[column]))}; spell it as their list does"
            )
        if column_of.setdefault(anchor, column) != column:
            raise LogError(
                f"{where}: anchor {quoted(ids[anchor])} is repeated, in the columns "
                f"{listed([header[column_of[anchor]], header[column]])}; keep one"
            )
    ranges = {column: anchor for anchor, column in column_of.items()}
    shapes = {_shape(header[column]) for column in named}
    absent = [id_.casefold() for i, id_ in enumerate(ids) if i not in column_of]
    for column in others:
        name = split_unit(header[column])[0].casefold()
        numeric = any(is_number(row[column]) for row in table.sample)
        if _shape(name) in shapes or (numeric and get_close_matches(name, absent, 1, 0.75)):
            ranges[column] = UNKNOWN
        elif numeric and (absent or not any(map(str.isdigit, "".join(ids)))):
            warn(
                f"{where}: the column {quoted(header[column])} is no anchor's, and was left out; "
                "if it holds ranges, head it with an id from the anchors' list"
            )
    return ranges


def _shape(header: str) -> str:
    """The same text for A1 and A12, and for two hex ids."""
    name = split_unit(header)[0].casefold()
    return re.sub(r"0x[\da-f]+|\b(?=[a-f]*\d)[\da-f]{4,}\b|\d+", "0", re.sub(r"[\s_-]", "", name))
