"""A job's progress bar, which counts the pieces of work as they finish."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from asor_jax.batch import progress


@dataclass
class Bar:
    _update: Callable[[int, str], None]
    _done: int = 0

    def advance(self, count: int) -> None:
        self._done += count
        self.note("")

    def note(self, text: str) -> None:
        self._update(self._done, text)


@contextmanager
def progress_bar(total: int, shown: bool, **style: Any) -> Iterator[Bar]:
    with progress.progress_bar("smoothing", total, shown, **style) as update:
        yield Bar(update)
