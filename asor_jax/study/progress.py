"""A one-line progress bar on standard error."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 24


@contextmanager
def progress_bar(label: str, total: int, shown: bool) -> Iterator[Callable[..., None]]:
    """Yields `update(done, note="")`. Away from a terminal it draws at most every five seconds."""
    began = time.monotonic()
    pause = 0.1 if shown and sys.stderr.isatty() else 5.0
    drawn_at = -pause

    def update(done: int, note: str = "") -> None:
        nonlocal drawn_at
        elapsed = time.monotonic() - began
        if shown and (done >= total or elapsed - drawn_at >= pause):
            drawn_at = elapsed
            bar = "#" * (_WIDTH * done // max(total, 1))
            line = f"{label} [{bar:-<{_WIDTH}}] {done}/{total} {elapsed:.0f} s {note}"
            print(f"\r{line:<72}", end="", file=sys.stderr, flush=True)

    update(0)
    try:
        yield update
    finally:
        if shown:
            print(file=sys.stderr)
