"""A job's progress bar, on standard error."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple


class Bar(NamedTuple):
    advance: Callable[[int], object]
    note: Callable[[str], object]


@contextmanager
def progress_bar(total: int, shown: bool, **style: Any) -> Iterator[Bar]:
    if not shown:
        yield Bar(lambda _: None, lambda _: None)
        return
    from tqdm.auto import tqdm  # In a notebook this import looks for ipywidgets, and may warn.

    with tqdm(desc="smoothing", total=total, file=sys.stderr, **style) as bar:
        yield Bar(bar.update, bar.set_postfix_str)
