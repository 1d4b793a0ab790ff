"""Open a path or a data frame as a table."""

import io
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pandas as pd

from asor_jax.logs.problems import MAX_FILE_BYTES, LogError
from asor_jax.logs.reading.delimited import read_delimited
from asor_jax.logs.reading.table import CHUNK_CELLS, Chunk, HeaderTest, Table
from asor_jax.logs.reading.text import decode
from asor_jax.logs.reading.workbook import read_workbook

Source = str | os.PathLike[str] | pd.DataFrame


@contextmanager
def open_table(
    source: Source,
    label: str,
    is_header: HeaderTest,
    *,
    encoding: str | None,
    sheet: str | None,
    recording: bool = True,
) -> Iterator[Table]:
    """`label` names a data frame in messages; `is_header` tells the header from a title."""
    if isinstance(source, pd.DataFrame):
        yield _frame_table(source, label)
        return
    name = os.fspath(source)
    try:
        with open(name, "rb") as file:
            stream = _rewindable(name, file)
            signature = stream.read(4)
            if signature == b"PK\x03\x04":
                yield read_workbook(name, stream, is_header, sheet)
            elif signature == b"\xd0\xcf\x11\xe0":
                raise LogError(f"{name}: an old or locked workbook; save it as CSV or plain .xlsx")
            else:
                yield read_delimited(decode(name, stream, encoding), is_header, recording)
    except OSError as error:
        raise LogError(f"{name}: {str(error.strerror).lower()}; check the path") from None


def _rewindable(name: str, file: BinaryIO) -> BinaryIO:
    status = os.fstat(file.fileno())
    size = status.st_size
    if stat.S_ISFIFO(status.st_mode):
        pipe, file = file, io.BytesIO()
        while size <= MAX_FILE_BYTES and (block := pipe.read(2**20)):
            size += file.write(block)
        file.seek(0)
    elif not stat.S_ISREG(status.st_mode):
        raise LogError(f"{name}: a device, not a file; save the table to a file")
    if size > MAX_FILE_BYTES:
        raise LogError(f"{name}: over the limit of {MAX_FILE_BYTES / 1e9:g} GB; split the file")
    return file


def _frame_table(frame: pd.DataFrame, label: str) -> Table:
    index = frame.index
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) and index.name is None:
        index = index.rename("time")
    if any(name is not None and name not in frame.columns for name in index.names):
        frame = frame.set_axis(index).reset_index(allow_duplicates=True)
    if frame.empty:
        raise LogError(f"{label}: the data frame is empty; is this the right one?")
    header = [str(name).strip() for name in frame.columns]
    sample = next(_frame_chunks(frame.iloc[:100]))[1].tolist()
    return Table(label, header, 0, sample, _frame_chunks(frame), len(frame), frame=frame)


def _frame_chunks(frame: pd.DataFrame) -> Iterator[Chunk]:
    # A float's text holds it exactly, so frames can share the files' rules and messages.
    step = CHUNK_CELLS // frame.shape[1] + 1
    for start in range(0, len(frame), step):
        values = frame.iloc[start : start + step].to_numpy(dtype=object)
        filled = pd.notna(values)
        cells = np.full(values.shape, "", dtype=object)
        cells[filled] = np.array(list(map(str, values[filled])), dtype=object)
        yield np.arange(start, start + len(cells)), cells
