"""A table of text cells that remembers where each row came from."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pandas as pd
from jaxtyping import Int, Shaped

from asor_jax.logs.problems import LogError
from asor_jax.logs.reading.headers import unit_named

Row = tuple[int, list[str]]  # A line number and the line's cells.
Chunk = tuple[Int[np.ndarray, " row"], Shaped[np.ndarray, "row column"]]
HeaderTest = Callable[[Sequence[str]], bool]

HEAD_ROWS = 500  # How far down a header is looked for.
CHUNK_CELLS = 100_000


@dataclass(frozen=True)
class Table:
    """A file, a sheet or a data frame. Its chunks can be gone through once."""

    name: str
    header: list[str]
    header_line: int
    sample: list[list[str]]  # The first rows.
    chunks: Iterator[Chunk]
    row_count: int = 0  # Roughly, where that is known before reading.
    positive_cells: Callable[[], int] = int  # Likewise, but counted on demand.
    headless: bool = False  # Then the columns are named 1, 2, 3...
    delimiter: str | None = None
    guessed_encoding: bool = False
    frame: pd.DataFrame | None = None  # Its "line numbers" are positions, from 0.

    def where(self, line: int | None = None) -> str:
        """The place of a row, or of the header, for a message."""
        if self.frame is not None:
            return self.name if line is None else f"{self.name}, row {line}"
        return f"{self.name}:{self.header_line if line is None else line}"

    def columns(self, indices: Sequence[int]) -> list["Column"]:
        """Read the table, keeping these columns only."""
        lines, cells = [], []
        for chunk_lines, chunk in self.chunks:
            lines.append(chunk_lines)
            cells.append(stripped(chunk[:, indices]))
        if not lines:
            raise LogError(f"{self.where()}: a header but no rows; is this the right file?")
        all_lines = np.concatenate(lines)
        return [
            Column(self, self.header[index], np.concatenate([c[:, i] for c in cells]), all_lines)
            for i, index in enumerate(indices)
        ]


@dataclass(frozen=True)
class Column:
    table: Table
    header: str
    cells: Shaped[np.ndarray, " row"]
    lines: Int[np.ndarray, " row"]

    def __getitem__(self, rows: Shaped[np.ndarray, " _"]) -> "Column":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def where(self, cell: str) -> str:
        """The place where this text first stands."""
        return self.table.where(self.lines[np.argmax(self.cells == cell)])


def stripped(cells: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Trim cells. Equal ones then share a string, which saves most of a long log's memory."""
    shared: dict[str, str] = {}
    texts = [shared.setdefault(text, text) for text in map(str.strip, cells.ravel().tolist())]
    return np.array(texts, dtype=object).reshape(cells.shape)


def table_of_rows(name: str, header: Row, rows: Iterable[Row]) -> Table:
    """Make a table of rows that are as wide as their header."""
    rows = iter(rows)
    line, names = header[0], [cell.strip() for cell in header[1]]
    head = list(islice(rows, 100))
    if head and all(unit_named(cell) or not cell.strip("-()[] ") for cell in head[0][1]):
        units = map(unit_named, head.pop(0)[1])  # Instruments put units in a row of their own.
        names = [f"{n} ({unit})" if unit else n for n, unit in zip(names, units, strict=True)]
    sample = [[cell.strip() for cell in cells] for _, cells in head]
    return Table(name, names, line, sample, _chunks(chain(head, rows), len(names)))


def _chunks(rows: Iterator[Row], width: int) -> Iterator[Chunk]:
    while True:
        lines: list[int] = []
        cells: list[str] = []
        for line, row in islice(rows, CHUNK_CELLS // width + 1):
            lines.append(line)
            cells += row
        if not lines:
            return
        yield np.array(lines), np.array(cells, dtype=object).reshape(-1, width)
