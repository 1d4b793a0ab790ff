"""What the user says about how to read the files, and what a file is opened for."""

import csv
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from asor_jax.logs.problems import LogError, check_choice
from asor_jax.logs.reading.headers import LOG_ROLES, METRES, parse_columns
from asor_jax.logs.reading.ids import IdIndex

HeaderTest = Callable[[Sequence[str]], bool]


@dataclass(frozen=True)
class Options:
    """The reading flags, which docs/log-files.md describes."""

    columns: Mapping[str, str] = field(default_factory=dict)
    names: Sequence[str] = ()
    tag: str | int | None = None
    rate: float | None = None
    time_unit: str | None = None
    range_unit: str | None = None
    anchor_unit: str | None = None
    truth_unit: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @classmethod
    def parse(cls, columns: Any = None, names: Any = None, **others: Any) -> "Options":
        """`columns` and `names` may be spelled as on the command line."""
        columns = parse_columns(columns) if isinstance(columns, str) else columns or {}
        for role in columns:
            check_choice("a role in --columns", role, LOG_ROLES)
        check_choice("--range-unit", others.get("range_unit"), METRES)
        if isinstance(names, str):
            try:
                names = next(csv.reader([names]))
            except csv.Error:
                raise LogError("--names must be one line of names, parted by commas") from None
        return cls(
            {role: str(name) for role, name in columns.items()},
            [] if names is None else [str(name).strip() for name in names],
            **others,
        )

    @property
    def counts_columns(self) -> bool:
        """Whether `columns` gives places, which only a table without a header has."""
        return all(self.columns.get(role, "").isdigit() for role in ("time", "range"))


@dataclass(frozen=True, eq=False)
class Wanted:
    """What a file is searched for: readings, anchors or a true path.

    Attributes:
        label: A data frame's name in messages.
        example: The header of a table that would do.
        header_tests: Tell the header from a title, the surest first.
        has_values: Whether a record with these keys holds what is wanted.
        index: The anchors' ids, where they are known.
        recording: Whether a program wrote the file as it ran, and may have been interrupted.
        from_kit: Whether a kit's own lines can hold what is wanted.
    """

    label: str
    example: str
    header_tests: Sequence[HeaderTest]
    has_values: HeaderTest
    options: Options
    index: IdIndex = field(default_factory=lambda: IdIndex([]))
    recording: bool = True
    from_kit: bool = True
