"""What a column's header says: the column's role and its unit."""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache, partial

from asor_jax.logs.problems import LogError, check_choice, column_flag, listed, quoted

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
RoleOf = Callable[[str], str | None]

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
_PATTERNS = {
    role: re.compile("|".join(f"(?P<n{rank}>{name})" for rank, name in enumerate(names)))
    for role, names in _NAMES.items()
}
# Names that kits and apps use, which count only where no column has one of those above.
_LOOSE_NAMES = {
    "anchor": "a|from|src|source|ids|(anchor|anc|peer|responder)(ids?|addr(ess)?|mac)?|"
    "bssid|uid|eui|(ap|remote|dev|device|short|mac|apmac)(ids?|addr|address(es)?)?",
    "range": "dis|dists|disarr|rtt|ftm|(?!.*(true|real|actual|gt|max|min|std|err|var))"
    ".*(ranges?|distances?|dist)(value|measurement)?",
}


def parse_columns(text: str) -> dict[str, str]:
    """Read `time=…,anchor=…,range=…,tag=…`, or some of them. `tag=` and `time=` mean none."""
    columns: dict[str, str] = {}
    for pair in re.split(r",(?=\s*\w+\s*=)", text.strip(" ,")):
        role, equals, name = (part.strip() for part in pair.partition("="))
        role = role.lower()
        if not equals or role in columns or not (name or role in ("tag", "time")):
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
        return "steps" if re.fullmatch(_STEP, bare_name(name)) else unit_named(name)
    if unit is not None and unit not in units:
        raise LogError(
            f"{where}: {quoted(header)} cannot be in {unit}; if the header is wrong, give the "
            f"unit, as in {flag} {'s' if 'steps' in units else 'm'}"
        )
    return unit


def is_step(header: str) -> bool:
    return bool(re.fullmatch(f"{_STEP}|index", bare_name(header)))


def matching_columns(
    header: Sequence[str], role: str, columns: Mapping[str, str], loose: bool = False
) -> list[int]:
    """The columns with the best claim to a role; `columns` holds the names that the user gave.

    With `loose`, less sure names will do if no column has a sure one, and so will the end of a
    path such as `pose.position.x`.
    """
    found = _sure_columns(header, role, columns)
    if found or not loose:
        return found
    taken = {i for other in columns for i in _sure_columns(header, other, columns)}
    paths = [[] if i in taken else re.split(r"[./]", cell) for i, cell in enumerate(header)]
    for depth in (2, 1):
        ends = [".".join(path[-depth:]) if len(path) > depth else "" for path in paths]
        # In a path, a lone letter is an axis, and never the `r` of a range.
        ends = [end if len(end) > 1 or role in "xyz" else "" for end in ends]
        if found := _sure_columns(ends, role, columns):
            return found
    if role in columns or role not in _LOOSE_NAMES:
        return []
    names = (bare_name(split_unit(path[-1])[0]) if path else "" for path in paths)
    wholes = (bare_name(split_unit(".".join(path))[0]) for path in paths)
    pattern = re.compile(_LOOSE_NAMES[role])
    return [
        i
        for i, (name, whole) in enumerate(zip(names, wholes, strict=True))
        if pattern.fullmatch(whole) or (len(name) > 1 and pattern.fullmatch(name))
    ]


def role_finder(columns: Mapping[str, str]) -> RoleOf:
    """A function that gives the role of a key or a label, taken alone."""
    return partial(_role, tuple(columns.items()))


@lru_cache(maxsize=2**14)
def _role(columns: tuple[tuple[str, str], ...], name: str) -> str | None:
    for loose in (False, True):
        for role in (*LOG_ROLES, *"xyz"):
            if matching_columns([name], role, dict(columns), loose):
                return role
    return None


def _sure_columns(header: Sequence[str], role: str, columns: Mapping[str, str]) -> list[int]:
    if role in columns:
        for form in (str.strip, _folded, lambda cell: bare_name(split_unit(cell)[0])):
            wanted = form(columns[role])
            if wanted and (found := [i for i, cell in enumerate(header) if form(cell) == wanted]):
                return found
        return []
    taken = {i for other in columns for i in _sure_columns(header, other, columns)}
    ranks = {i: _claims(cell).get(role) for i, cell in enumerate(header) if i not in taken}
    best = min((rank for rank in ranks.values() if rank is not None), default=-1)
    return [i for i, rank in ranks.items() if rank == best]


@lru_cache(maxsize=2**14)
def _claims(header: str) -> dict[str, int]:
    """The roles that a header may have, each with the place of its name among the role's."""
    name = bare_name(split_unit(header)[0])
    matches = {role: pattern.fullmatch(name) for role, pattern in _PATTERNS.items()}
    claims = {role: int(str(m.lastgroup)[1:]) for role, m in matches.items() if m}
    if len(name) > 1 and unit_named(name) in NANOSECONDS:  # A bare unit will do, as in `millis`.
        claims.setdefault("time", len(_NAMES["time"]))
    return claims


def find_column(
    header: Sequence[str],
    role: str,
    where: str,
    columns: Mapping[str, str] | None = None,
    loose: bool = False,
) -> int | None:
    """The one column that has a role, if any. `columns` is None where --columns has no say."""
    found = matching_columns(header, role, columns or {}, loose)
    if len(found) > 1:
        names = [header[i] for i in found]
        nameable = columns is not None and role in LOG_ROLES and names.count(names[0]) == 1
        remedy = (
            f"choose, as with {column_flag(role, names[0])}" if nameable else "rename all but one"
        )
        raise LogError(f"{where}: {listed(names)} could each be the {role} column; {remedy}")
    if not found and columns and columns.get(role):
        raise LogError(
            f"{where}: no column {quoted(columns[role])} among {listed(header)}; "
            f"correct {role}= in --columns"
        )
    return found[0] if found else None


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip()


@lru_cache(maxsize=4096)
def bare_name(name: str) -> str:
    return re.sub(r"[\W_]", "", _folded(name))
