"""Flatten records, from JSON or from a kit's lines, into the table that they amount to."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import chain, islice
from typing import Any

from asor_jax.logs.problems import MAX_COLUMNS, LogError, warn
from asor_jax.logs.reading.console import Record
from asor_jax.logs.reading.headers import METRES, is_step, role_finder, split_unit, unit_named
from asor_jax.logs.reading.options import Wanted
from asor_jax.logs.reading.table import Row, Skipped, Table, table_of_rows, unnamed
from asor_jax.logs.reading.text import Text

OWNER = "record's id"  # An id beside a list of links: their tag's, or just a count.
_POSITION = re.compile(r"(.*[._])?(pos(ition)?s?|coord(inate)?s?|loc(ation)?|xyz?|point)", re.I)
_ANY_VALUES = re.compile(r"(.*\.)?(data|values?|measurements?|readings?|anchors|links|uwb)", re.I)

_MOST_HELD = 50_000  # Records; a longer file is parsed a second time instead.

Cells = dict[str, str]
_Flat = tuple[Record, list[Cells]]


def table_of_records(
    text: Text,
    records: Callable[[], Iterable[Record]],
    wanted: Wanted,
    step: str,
    use: Callable[[Record], None] = lambda _: None,
) -> Table:
    """`records` is gone through twice, since any of them may bring a new key.

    Args:
        step: what to call a record, should the records have no times.
        use: is told of each record that gave a row.
    """
    flat = _Flattener(wanted)

    def flattened() -> Iterator[_Flat]:
        return ((record, flat.rows(record.fields)) for record in records())

    rest = flattened()
    held = list(islice(rest, _MOST_HELD))
    style, keys, unit, first_line = _survey(text, chain(held, rest), flat)
    place = {key: i for i, key in enumerate(keys)}
    skipped = Skipped(step)

    def rows() -> Iterator[Row]:
        count, unlike = 0, Skipped()
        for record, found in held if len(held) < _MOST_HELD else flattened():
            line = record.lines[-1].number
            if record.style != style:
                if any(map(flat.has_values, found)):
                    unlike.add(f"{text.name}:{line}", record.lines[-1].text)
                found = []
            # A row without values is a link that failed or a time at which none answered.
            found = [row for row in found if row.keys() <= place.keys()]
            if not found:
                skipped.add(
                    f"{text.name}:{line}", "" if skipped.first else json.dumps(record.fields)
                )
                continue
            use(record)
            for row in found:
                cells = [""] * len(keys)
                for key, cell in row.items():
                    cells[place[key]] = cell
                yield line, [*cells, str(count)]
            count += 1
        if unlike.count:
            warn(f"{text.name}: values written unlike the others were left out: {unlike}")

    header = [flat.with_unit(key, unit) for key in keys]
    return replace(
        table_of_rows(text.name, (first_line, [*header, ""]), rows(), units_row=False),
        headless=unnamed(0) in keys,
        guessed_encoding=text.guessed,
        step=step,
        skipped=lambda: skipped,
    )


def _survey(
    text: Text, records: Iterable[_Flat], flat: "_Flattener"
) -> tuple[Hashable, list[str], str | None, int]:
    """The commonest style, and its rows' keys, their unit and their first line."""
    counts: Counter[tuple[bool, Hashable]] = Counter()
    keys: dict[tuple[bool, Hashable], Cells] = defaultdict(dict)
    lines: dict[tuple[bool, Hashable], int] = {}
    units: dict[str, int] = {}
    for record, rows in records:
        line = record.lines[-1].number
        for row in rows:
            kind = flat.has_values(row), record.style
            counts[kind] += 1
            lines.setdefault(kind, line)
            if len(keys[kind]) <= MAX_COLUMNS:
                keys[kind].update(row)
            if kind[0] and (unit := unit_named(row.get("unit") or row.get("units") or "")):
                units.setdefault(unit, line)
    # If no row has values, the commonest kind goes on to a message about its columns.
    kind = max(counts, key=lambda kind: (kind[0], counts[kind]))
    if len(keys[kind]) > MAX_COLUMNS:
        raise LogError(
            f"{text.name}:{lines[kind]}: over the limit of {MAX_COLUMNS:,} different keys; "
            "keep only the times, the ids and the ranges"
        )
    first, *others = [unit for unit in units if unit in METRES] or [""]
    for other in others[:1]:
        raise LogError(f"{text.name}:{units[other]}: {other} among {first}; use one unit")
    return kind[1], list(keys[kind]), first or None, lines[kind]


class _Flattener:
    """A row for each link of a record, with the cells of the objects around the link."""

    def __init__(self, wanted: Wanted) -> None:
        self._wanted = wanted
        self._role = role_finder(wanted.options.columns)
        self._valued = lru_cache(4096)(wanted.has_values)
        self._is_anchor = lru_cache(4096)(lambda key: bool(wanted.index.similar(key)))

    def has_values(self, row: Cells) -> bool:
        return unnamed(0) in row or self._valued(tuple(row))

    def with_unit(self, key: str, unit: str | None) -> str:
        is_length = self._role(key) in ("range", "x", "y", "z") or self._is_anchor(key)
        return f"{key} ({unit})" if unit and is_length and not split_unit(key)[1] else key

    def rows(self, fields: dict[str, Any]) -> list[Cells]:
        own: Cells = {}
        links: dict[Hashable, dict[str, Any]] = {}
        self._visit("", fields, own, links)
        inner = [row for link in links.values() for row in self.rows(link)]
        if not inner or (self.has_values(own) and not any(map(self.has_values, inner))):
            return [own]
        return [self._inherit(own, row) for row in inner] if own else inner

    def _visit(
        self, name: str, value: Any, own: Cells, links: dict[Hashable, dict[str, Any]]
    ) -> None:
        """Sort a value into the object's own cells and its links."""
        if isinstance(value, str):
            own[name] = value
        elif isinstance(value, dict):
            by_id = self._keyed_by_id(name, value)
            for key, item in value.items():
                if key in by_id:  # Maps side by side, as of ranges and powers, share their links.
                    links.setdefault(key, {}).update(self._link(name, key, item))
                else:
                    self._visit(f"{name}.{key}" if name else key, item, own, links)
        elif not isinstance(value, list):
            own[name] = "" if value is None else json.dumps(value)
        elif any(isinstance(item, dict) for item in value):
            links.update(enumerate((item for item in value if isinstance(item, dict)), len(links)))
        elif value and all(isinstance(item, list) and len(item) > 1 for item in value):
            pairs = (self._link(name, str(id_), r[0] if len(r) == 1 else r) for id_, *r in value)
            links.update(enumerate(pairs, len(links)))
        elif _POSITION.fullmatch(split_unit(name)[0]) and len(value) in (2, 3):
            unit = split_unit(name)[1]
            for axis, item in zip("xyz", value, strict=False):
                self._visit(f"{axis} ({unit})" if unit else axis, item, own, links)
        elif value:
            own[name] = json.dumps(value, ensure_ascii=False)

    def _keyed_by_id(self, name: str, value: dict[str, Any]) -> Iterable[str]:
        """Those of an object's keys that are ids."""
        nested = {key: item for key, item in value.items() if isinstance(item, dict | list)}
        keys = nested or (value if name else {})
        if any(len(key) > 1 and (self._role(key) or _POSITION.fullmatch(key)) for key in keys):
            return ()
        if any(map(self._is_anchor, keys)):
            return keys
        numbered = all(any(map(str.isdigit, key)) for key in keys)
        if not nested:
            return keys if numbered and self._role(name) == "range" else ()
        alike = len({type(item) for item in nested.values()}) == 1 and len(nested) > 2
        return nested if alike or (numbered and len(nested) == len(value)) else ()

    def _link(self, name: str, id_: str, item: Any) -> dict[str, Any]:
        columns = self._wanted.options.columns
        key = columns.get("anchor", "id")
        if isinstance(item, dict):
            named = any(self._role(other) == "anchor" for other in item)
            stranger = self._wanted.recording and named and not self._is_anchor(id_)
            return {OWNER if stranger else key: id_, **item}
        if isinstance(item, list) and self._role(name) != "range":
            return {key: id_, "position": item}
        return {
            key: id_,
            "range" if _ANY_VALUES.fullmatch(name) and "range" not in columns else name: item,
        }

    def _inherit(self, outer: Cells, row: Cells) -> Cells:
        """What a link says of itself comes before what its record says."""
        taken = {self._role(key) for key in row if not is_step(key)} - {None}
        cells = {}
        for key, cell in outer.items():
            if self._role(key) not in taken:
                cells[key] = cell
            elif self._role(key) == "anchor":
                cells.setdefault(OWNER, cell)
        return cells | row
