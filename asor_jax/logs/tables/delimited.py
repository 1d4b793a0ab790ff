"""Text tables: find the header and the delimiter, and split the lines into whole rows.

Lines are split by the `csv` module, since `pandas.read_csv` neither tells a row's line number nor
tells a short row from one with empty cells.
"""

import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from operator import or_

from asor_jax.logs.problems import LogError, quoted, warn
from asor_jax.logs.tables.numerals import NO_VALUE
from asor_jax.logs.tables.roles import TIMES
from asor_jax.logs.tables.table import NumberedRow, Skipped, Table, table_of_rows
from asor_jax.logs.tables.text import Text
from asor_jax.logs.tables.wanted import HeaderTest, Wanted

_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"\s*(#|//|%)+\s*")
_NUMBER = re.compile(r"\s*[-+]?(\d*)[.,]?(\d*)\s*")
_STATUS = re.compile(r"\W*[^\W\d]{2}(?!.*\d:\d\d)")
_VALUE = re.compile(r"""[\s"'(\[]*[-+.]?\d|\{|array""")
# Where spaces part the cells, those in quotes, in a date or before a unit do not.
_SPACED_CELL = re.compile(
    r'"[^"]*"|\d+[-/.]\d+[-/.]\d+ \d+:\S+(?: [AP]M\b)?|'
    r"(?i:(?:anchor|tag) id\b)|\S+(?: [(\[][^)\]]{0,200}[)\]])?"
)


@dataclass(frozen=True)
class Outline:
    """How a file's first lines look if they are taken for a table.

    Attributes:
        index: The header's place among them, or the first row's if there is no header.
        above: The cells of the lines above the rows.
        named: Whether the header names the columns that are wanted.
        rows: The places of the lines below it that are as wide, and hold a number.
        regular: Whether all the lines below it can be rows.
        sure: Whether the header passed the surest test.
    """

    index: int
    delimiter: str
    header: list[str]
    above: list[list[str]]
    headless: bool
    named: bool
    rows: list[int]
    regular: bool
    sure: bool = False


def outline(head: list[str], wanted: Wanted) -> Outline:
    declared = re.match(r'"?sep=(.)', head[0], re.IGNORECASE)
    delimiters = (declared[1], *_DELIMITERS) if declared else _DELIMITERS
    tests = wanted.header_tests[: 1 if wanted.counts_columns else None]
    first = None
    for test in tests:
        if found := _known_header(head, delimiters, test):
            shape = replace(_outline(head, found, delimiters), sure=test is tests[0])
            if shape.rows:
                return shape
            first = first or shape
    shape = _outline(head, None, delimiters)
    # A header with commas may also pass for one with spaces, which no row then fits.
    misread = first and first.delimiter == " " != shape.delimiter and shape.regular
    return shape if misread or not first else first


def _outline(head: list[str], found: tuple[int, str] | None, delimiters: Iterable[str]) -> Outline:
    index, delimiter = found or _first_full_line(head, delimiters)
    header = _header_cells(head[index], delimiter)
    headless = not found and _reads_like_data(head[index:], delimiter)
    if headless:
        header = [str(i + 1) for i in range(len(header))]

    skipped = index + (not headless)
    above = [_split(line, delimiter) for line in head[:skipped]]
    below = {i: _split(head[i], delimiter) for i in range(skipped, len(head)) if _body([head[i]])}
    rows = [
        i
        for i, cells in below.items()
        if len(cells) == len(header) and any(_VALUE.match(cell) for cell in cells)
    ]
    # Under a header, short rows are padded. The last line may be cut short.
    widths = [len(cells) for cells in below.values()][:-1]
    fits = all(width == len(header) if headless else width > 1 for width in widths)
    regular = len(header) > 1 and fits and 2 * len(rows) > len(below)
    return Outline(index, delimiter, header, above, headless, bool(found), rows, regular)


def read_delimited(text: Text, shape: Outline, wanted: Wanted) -> Table:
    header, delimiter = shape.header, shape.delimiter
    rows = _split_rows(text, len(shape.above), delimiter, len(header))
    rows = _data_rows(rows, header, shape.above)
    skipped = Skipped()
    if wanted.recording and TIMES.matching_columns(header[:1], "time", {}):
        rows = _without_status(rows, text.name, len(header), delimiter, skipped)
    rows = _whole_rows(rows, text, header, delimiter, wanted.recording)
    return replace(
        table_of_rows(text.name, (shape.index + 1, header), rows),
        row_count=text.line_count,
        positive_cells=partial(text.positive_cells, delimiter),
        headless=shape.headless,
        delimiter=delimiter,
        guessed_encoding=text.guessed,
        skipped=lambda: skipped,
    )


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [cell.strip('"') for cell in _SPACED_CELL.findall(line)]
    try:
        return next(csv.reader([line.rstrip("\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _header_cells(line: str, delimiter: str) -> list[str]:
    # NumPy and MATLAB write the header as a comment, but a lone `#` heads a column of row numbers.
    return _split(re.sub(r"^\s*(#|//|%) +(?=\w)", "", line), delimiter)


def _body(lines: Iterable[str]) -> list[str]:
    return [line for line in lines if line.strip() and not _COMMENT.match(line)]


def _known_header(
    head: list[str], delimiters: Iterable[str], is_header: HeaderTest
) -> tuple[int, str] | None:
    """The last line before the data that names the right columns, and its delimiter."""
    found = None
    for index, line in enumerate(head):
        if found and _body([line]) and re.search(r"(^|[\s,;|\"])[-+]?\d", line):
            if not _COMMENT.match(head[found[0]]):
                break
            if not is_header(_header_cells(line, found[1])) and line.count(found[1]):
                break
        cells = {d: _header_cells(line, d) for d in delimiters}
        if fitting := [d for d in cells if len(cells[d]) > 1 and is_header(cells[d])]:
            below = _body(head[index + 1 : index + 50])
            fits = {d: sum(len(_split(b, d)) == len(cells[d]) for b in below) for d in fitting}
            if not (found and _COMMENT.match(line) and not _COMMENT.match(head[found[0]])):
                found = index, max(fitting, key=fits.__getitem__)
    return found


def _first_full_line(head: list[str], delimiters: Iterable[str]) -> tuple[int, str]:
    """Where the table seems to begin, when no line names the right columns."""
    body = _body(head) or [line for line in head if line.strip()]
    shapes = Counter((d, len(_split(line, d))) for d in delimiters for line in body)
    delimiter, width = max(shapes, key=lambda shape: (shape[1] > 1, shapes[shape]))
    return head.index(next(b for b in body if len(_split(b, delimiter)) == width)), delimiter


def _reads_like_data(lines: list[str], delimiter: str) -> bool:
    first, *second = (
        [bool(re.match(r"\s*[-+.]?\d", cell)) for cell in _split(line, delimiter)]
        for line in _body(lines)[:2] or lines[:1]
    )
    cells = _split((_body(lines) or lines)[0], delimiter)
    blank = (bool(NO_VALUE.fullmatch(cell.strip())) for cell in cells)
    return any(first) and (all(map(or_, first, blank)) or [first] == second)


def _split_rows(text: Text, skipped: int, delimiter: str, width: int) -> Iterator[NumberedRow]:
    lines = islice(text.lines(), skipped, None)
    if delimiter == " ":
        for number, line in enumerate(lines, skipped + 1):
            cells = line.split()
            yield number, cells if len(cells) == width and '"' not in line else _split(line, " ")
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = skipped + 1
    try:
        for cells in reader:
            following = skipped + reader.line_num + 1
            if following > number + 1:  # A quoted note may span lines, but not swallow rows.
                inner = [line for cell in cells for line in cell.split("\n")[1:]]
                if any(line.count(delimiter) >= width - 1 for line in inner):
                    raise csv.Error
            yield number, cells
            number = following
    except csv.Error:
        raise LogError(f'{text.name}:{number}: a quote (") is not closed; close it') from None


def _data_rows(
    rows: Iterable[NumberedRow], header: list[str], above: list[list[str]]
) -> Iterator[NumberedRow]:
    """Leave out blank rows, comments, and the titles and headers of files joined end to end."""
    repeats = {"".join("".join(cells).split()).casefold() for cells in [*above, header]}
    # An id may begin with `#`, and so does a spreadsheet's `#N/A`, but a time does not.
    timed = bool(TIMES.matching_columns(header[:1], "time", {}))
    comment = re.compile(r"(#+|%+)\s|//|```" + (r"|#[-\d]" if timed else ""))
    for row in rows:
        cells = row[1]
        if len(cells) == len(header) and cells[0][:1].isdigit():
            yield row
            continue
        joined = "".join("".join(cells).split()).casefold()
        if not joined or joined in repeats or comment.match(cells[0].lstrip()):
            continue
        if joined[0] != "#" or (len(cells) == len(header) and any(cells[1:])):
            yield row


def _without_status(
    rows: Iterable[NumberedRow], name: str, width: int, delimiter: str, skipped: Skipped
) -> Iterator[NumberedRow]:
    """Leave out what a sketch says between its rows: words where the time belongs."""
    for line, cells in rows:
        if len(cells) != width and _STATUS.match(cells[0]) and not NO_VALUE.fullmatch(cells[0]):
            skipped.add(f"{name}:{line}", delimiter.join(cells))
        else:
            yield line, cells


def _whole_rows(
    rows: Iterator[NumberedRow], text: Text, header: list[str], delimiter: str, recording: bool
) -> Iterator[NumberedRow]:
    """Bring every row to the header's width, unless its cells may have slipped."""
    width = len(header)
    named = max((i + 1 for i, cell in enumerate(header) if cell.strip()), default=width)
    recent: deque[list[str]] = deque(maxlen=200)
    padded = False
    following = next(rows, None)
    while following:
        (line, cells), following = following, next(rows, None)
        if not following and _cut_short(text, (line, cells), named, recent, recording):
            return
        if not len(cells) == named == width:
            problem = f"{text.name}:{line}: the header has {named} cells and this row {len(cells)}"
            if _overflows(cells[named:], width - named):
                raise LogError(f"{problem}; name every column, and quote a cell with a delimiter")
            if len(cells) < named and (len(cells) == 1 or delimiter == " "):
                raise LogError(f"{problem}; complete the line, or begin it with '# '")
            if len(cells) < named and not padded:
                warn(f"{problem}; here and below, the last cells of a short row count as empty")
                padded = True
            cells = cells[:width] + [""] * (width - len(cells))
        recent.append(cells)
        yield line, cells


def _overflows(extra: list[str], unnamed: int) -> bool:
    """Whether cells past the named columns are more than blanks, side notes or a comment."""
    for i, cell in enumerate(map(str.strip, extra)):
        if cell.startswith("#"):
            break
        if cell and (i >= unnamed or _NUMBER.fullmatch(cell)):
            return True
    return False


def _cut_short(
    text: Text, row: NumberedRow, width: int, above: deque[list[str]], recording: bool
) -> bool:
    """Whether to leave the last row out. Warns, also when it is only doubtful."""
    line, cells = row
    where = f"{text.name}:{line}"
    unended = line > text.line_count
    # Where other rows end in empty cells, a short row with a line end just omits them.
    omits = not unended and len(cells) > 1 and any(not r[width - 1].strip() for r in above)
    if recording and len(cells) < width and not omits:
        warn(f"{where}: the last line is cut short, and was left out")
        return True
    if not (unended and above and len(cells) == width and cells[-1].strip() != "0"):
        return False
    numbers = [_NUMBER.fullmatch(r[width - 1]) for r in (cells, *above)]
    last, *others = [(len(n[2]), len(n[1])) if n else (0, 0) for n in numbers]
    fewest = min(others)
    if not numbers[0] or last >= ((fewest[0], 0) if fewest[0] else fewest):
        return False
    sure = recording and (len(others) >= 20 or not cells[-1][-1:].isdigit())
    warn(
        f"{where}: the last line seems cut short at {quoted(cells[-1])}, "
        f"{'and was left out' if sure else 'but was used'}; if it is whole, add a line end"
    )
    return sure
