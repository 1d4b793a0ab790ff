"""Tables in .xlsx workbooks."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from typing import Any, BinaryIO

from asor_jax.logs.problems import MAX_READINGS, LogError, listed
from asor_jax.logs.reading.table import HEAD_ROWS, HeaderTest, Row, Table, table_of_rows


def read_workbook(name: str, stream: BinaryIO, is_header: HeaderTest, sheet: str | None) -> Table:
    """Read the one sheet that has the right columns; `sheet` chooses where several have."""
    import openpyxl  # Slow to import, and most logs are text.

    try:
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
            sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True).worksheets
    except Exception as error:  # A damaged archive fails in a dozen ways.
        raise _unreadable(name) from error
    heads = {s.title: head for s in sheets if (head := list(islice(_rows(name, s), HEAD_ROWS)))}
    if not heads:
        raise LogError(f"{name}:1: the workbook is empty; is this the right file?")
    headers = {title: next((r for r in h if is_header(r[1])), None) for title, h in heads.items()}
    fitting = [title for title in heads if headers[title]]
    if len(fitting) > 1 and sheet not in fitting:
        raise LogError(f"{name}: the sheets {listed(fitting)} all fit; choose one with --sheet")
    title = sheet if sheet in fitting else (fitting or list(heads))[0]

    width = max(len(cells) for _, cells in heads[title])
    line, header = headers[title] or max(heads[title], key=lambda row: sum(map(bool, row[1])))
    rows = (
        (number, (cells + [""] * width)[:width])
        for number, cells in _rows(name, next(s for s in sheets if s.title == title))
        if number > line and cells != header and not cells[0].startswith("# ")
    )
    table = table_of_rows(name, (line, (header + [""] * width)[:width]), rows)
    return replace(table, name=f"{name}[{title}]") if len(heads) > 1 else table


def _rows(name: str, sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # Some writers state too small a size, which would hide rows.
    try:
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            if line > MAX_READINGS:
                raise OverflowError
            cells = [_text(value) for value in values]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield line, cells
    except Exception as error:
        raise _unreadable(name) from error


def _text(value: object) -> str:
    if isinstance(value, timedelta):
        minutes, rest = divmod(value, timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{rest.seconds:02}.{rest.microseconds:06}"
    return "" if value is None else str(value).strip()


def _unreadable(name: str) -> LogError:
    return LogError(f"{name}: not a readable .xlsx workbook; save the table as CSV or .xlsx")
