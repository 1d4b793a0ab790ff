"""What a column's header says: the column's role and its unit."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import lru_cache

from asor_jax.logs.problems import LogError, check_choice, listed, quoted

METRES = {
    "m": Fraction(1),
    "dm": Fraction(1, 10),
    "cm": Fraction(1, 100),
    "mm": Fraction(1, 1000),
    "km": Fraction(1000),
    "ft": Fraction(3048, 10_000),
    "in": Fraction(254, 10_000),
}
NANOSECONDS = {
    "steps": 10**9,
    "s": 10**9,
    "ms": 10**6,
    "us": 10**3,
    "ns": 1,
    "min": 60 * 10**9,
    "h": 3600 * 10**9,
    "days": 86_400 * 10**9,
}
LOG_ROLES = ("time", "anchor", "range", "tag")

_UNIT_SPELLINGS = {
    "m": "meters? metres?",
    "dm": "decimet(er|re)s?",
    "cm": "centimet(er|re)s?",
    "mm": "millimet(er|re)s?",
    "km": "kilomet(er|re)s?",
    "ft": "feet foot",
    "in": "inch(es)?",
    "s": "secs? seconds?",
    "ms": "msecs? millis milliseconds?",
    "us": "μs [uμ]secs? micros microseconds?",
    "ns": "nsecs? nanos nanoseconds?",
    "min": "mins minutes?",
    "h": "hrs? hours?",
    "days": "day",
}
_UNIT = re.compile(
    "|".join(f"(?P<{u}>{u}|{words.replace(' ', '|')})" for u, words in _UNIT_SPELLINGS.items())
)
_STEP = "(time)?steps?(no|number)?|frame|sample|seq|sequence|k"

# For each role, the names that it goes by, the surest first, in lower case and without spaces.
_NAMES = {
    "time": (
        "time",
        "timestamp|datetime",
        "t|ts|times|stamp|(unix|epoch|utc|elapsed|ros|system|host)(time|timestamp)?|"
        "time(stamp)?(unix|epoch|utc|elapsed)|zeit|temps|tiempo",
        _STEP,
        "date|datum",
        "index",
    ),
    "date": ("date|datum",),
    "anchor": (
        "anchor(id)?",
        "anchor(s|name|no|nr|number|addr|address)|(anc|anker|beacon|responder)(id)?|aid",
        "id",
        "(station|base|node)(id)?|address|addr|mac",
        "name|label",
        "sr|srno|no|nr|number",
    ),
    "range": (
        "range",
        "distance",
        "ranges|distances|dist|rng|(measured|raw)(range|distance)|distance(from|to)(tag|anchor)|"
        "abstand|entfernung|distanz|distancia",
        "r|d",
    ),
    "tag": ("tag(id)?", "tag(name|no|nr|number|addr|address)|tid|(target|mobile|initiator)(id)?"),
    **{a: (a, f"(pos|position|anchor|true|gt){a}|{a}(pos|coord|coordinate|true)") for a in "xy"},
    "z": (
        "z",
        "(pos|position|anchor|true|gt)z|z(pos|coord|coordinate|true)",
        "height|h|alt|altitude|elevation",
    ),
}


def parse_columns(text: str) -> dict[str, str]:
    """Read `time=…,anchor=…,range=…,tag=…`; any subset will do, and `tag=` means no tag column."""
    columns: dict[str, str] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text.strip(" ,")):
        role, equals, name = (part.strip() for part in pair.partition("="))
        role = role.lower()
        if not equals or role in columns or not (name or role == "tag"):
            raise LogError(
                f"--columns cannot use {quoted(pair)}; name each column once, "
                "as in time=stamp,anchor=id,range=distance"
            )
        check_choice("a role in --columns", role, LOG_ROLES)
        columns[role] = name
    return columns


def unit_named(word: str) -> str | None:
    match = _UNIT.fullmatch(_folded(word).strip("()[] "))
    return match.lastgroup if match else None


@lru_cache(maxsize=4096)
def split_unit(header: str) -> tuple[str, str | None]:
    """A header's name and unit: `Range (mm)`, `range_mm` and `rangeMm` are all in millimetres."""
    header = unicodedata.normalize("NFKC", header).strip().lstrip("%#/ ").removeprefix("field.")
    if match := re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", header):
        units = filter(None, map(unit_named, reversed(re.split(r"[\s,_]+", match[2]))))
        return match[1], next(units, None)
    match = re.fullmatch(r"(.+)(?:[\s_/.,-]|(?<=[a-z])(?=[A-Z]))([^\W_]+)", header)
    if match and (unit := unit_named(match[2])):
        return re.sub(r"[\s_]+in$", "", match[1]).rstrip(" _/,-"), unit
    return header, None


def unit_of(header: str, units: Mapping[str, object], where: str, flag: str) -> str | None:
    """The header's unit, which must be one of `units`."""
    name, unit = split_unit(header)
    if unit is None and "steps" in units:
        return "steps" if re.fullmatch(_STEP, _bare(name)) else unit_named(name)
    if unit is not None and unit not in units:
        raise LogError(f"{where}: {quoted(header)} cannot be in {unit}; give its unit with {flag}")
    return unit


def matching_columns(header: Sequence[str], role: str, columns: Mapping[str, str]) -> list[int]:
    """The columns with the best claim to a role; `columns` holds the names that the user gave."""
    if role in columns:
        for form in (str.strip, _folded, lambda cell: _bare(split_unit(cell)[0])):
            wanted = form(columns[role])
            if wanted and (found := [i for i, cell in enumerate(header) if form(cell) == wanted]):
                return found
        return []
    taken = {i for other in columns for i in matching_columns(header, other, columns)}
    names = {i: _bare(split_unit(cell)[0]) for i, cell in enumerate(header) if i not in taken}
    for pattern in _NAMES[role]:
        if found := [i for i, name in names.items() if re.fullmatch(pattern, name)]:
            return found
    if role == "time":  # A bare unit will do, as in `millis` or `seconds`.
        return [i for i, name in names.items() if len(name) > 1 and unit_named(name) in NANOSECONDS]
    return []


def find_column(
    header: Sequence[str], role: str, where: str, columns: Mapping[str, str] | None = None
) -> int | None:
    """The one column that has a role, if any. `columns` is None where --columns has no say."""
    found = matching_columns(header, role, columns or {})
    if len(found) > 1:
        names = [header[i] for i in found]
        nameable = columns is not None and role in LOG_ROLES and len(set(names)) > 1
        remedy = f"choose with --columns {role}=NAME" if nameable else "rename all but one"
        raise LogError(f"{where}: {listed(names)} could each be the {role} column; {remedy}")
    if not found and columns and columns.get(role):
        raise LogError(
            f"{where}: no column {quoted(columns[role])} among {listed(header)}; "
            f"correct {role}= in --columns"
        )
    return found[0] if found else None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", _folded(name))
