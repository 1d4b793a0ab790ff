"""Read the list of anchors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from asor_jax.logs.problems import MAX_ANCHORS, LogError, listed, quoted, warn
from asor_jax.logs.reading.headers import find_column
from asor_jax.logs.reading.ids import canonical
from asor_jax.logs.reading.positions import find_axes, has_axes, read_positions
from asor_jax.logs.reading.sources import Source, open_table
from asor_jax.logs.reading.table import Chunk, Column, Table

MIN_ANCHORS = 3


@dataclass(frozen=True)
class Anchors:
    """Anchors in the order of their file.

    Attributes:
        ids: As the user wrote them.
        positions: In metres if they had a unit, and otherwise as written.
        unit: The unit that they were written in, if a header or an option gave one.
    """

    ids: tuple[str, ...]
    positions: Float[np.ndarray, "anchor axis"]
    unit: str | None = None


def read_anchors(
    source: Source,
    *,
    anchor_unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Anchors:
    """Read a file or a data frame with the columns `id,x,y[,z]`. See docs/log-files.md."""
    with open_table(
        source, "anchors", has_axes, encoding=encoding, sheet=sheet, recording=False
    ) as table:
        indices = find_axes(table, "id,x,y or id,x,y,z")
        ids, *axes = _within_limit(table).columns([_id_column(table, indices), *indices])
    _check_ids(ids)
    positions, unit = read_positions(axes, anchor_unit, "--anchor-unit", decimal)
    for row, axis in np.argwhere(~np.isfinite(positions))[:1]:
        raise LogError(
            f"{table.where(ids.lines[row])}: anchor {quoted(ids.cells[row])} has no finite "
            f"{'xyz'[axis]}; give every anchor its coordinates"
        )
    if len(positions) < MIN_ANCHORS:
        raise LogError(
            f"{table.where(ids.lines[-1])}: too few anchors ({len(positions)}) to fix a position; "
            f"list at least {MIN_ANCHORS}"
        )
    if (positions == positions[0]).all():
        raise LogError(f"{table.where()}: all anchors are at one point; give their positions")
    return Anchors(tuple(ids.cells), positions, unit)


def _within_limit(table: Table) -> Table:
    def counted() -> Iterator[Chunk]:
        count = 0
        for lines, cells in table.chunks:
            if count + len(lines) > MAX_ANCHORS:
                raise LogError(
                    f"{table.where(lines[MAX_ANCHORS - count])}: over the limit of "
                    f"{MAX_ANCHORS:,} anchors; list only those that the log uses"
                )
            count += len(lines)
            yield lines, cells

    return replace(table, chunks=counted())


def _id_column(table: Table, axes: list[int]) -> int:
    index = find_column(table.header, "anchor", table.where())
    if index is not None:
        return index
    if min(axes) == 1 and table.header[0]:  # A nameless first column is just a row count.
        return 0
    raise LogError(f"{table.where()}: no id column among {listed(table.header)}; head one 'id'")


def _check_ids(ids: Column) -> None:
    seen: dict[str, int] = {}
    for id_, line in zip(ids.cells, ids.lines, strict=True):
        where = ids.table.where(line)
        if not id_:
            raise LogError(f"{where}: an anchor has no id; give it the one that the log uses")
        if id_.casefold() in ("total", "sum", "mean", "average"):
            raise LogError(f"{where}: {quoted(id_)} is a summary, not an anchor; delete the row")
        if (first := seen.setdefault(canonical(id_), line)) != line:
            raise LogError(
                f"{where}: anchor {quoted(id_)} is repeated from {ids.table.where(first)}; "
                "list each anchor once"
            )
    accented = [id_ for id_ in ids.cells if not id_.isascii()]
    if accented and ids.table.guessed_encoding:
        warn(
            f"{ids.where(accented[0])}: not UTF-8, so an id was read as {quoted(accented[0])}; "
            "if that is wrong, give the code page with --encoding"
        )
