"""What a user is told when a file is wrong, doubtful or too large."""

import warnings
from collections.abc import Iterable

MAX_READINGS = 20_000_000
MAX_ANCHORS = 10_000
MAX_FILE_BYTES = 8 * 10**9


class LogError(ValueError):
    """Input that cannot be used. The message is one line: where, what is wrong, what to do."""

    def __init__(self, message: str) -> None:
        super().__init__(one_line(message))


class LogWarning(UserWarning):
    """Input that was used, though perhaps not as its author meant."""


def warn(message: str) -> None:
    warnings.warn(one_line(message), LogWarning, stacklevel=3)


def quoted(text: str) -> str:
    """A cell as a message shows it."""
    return f"'{text}'" if len(text) <= 40 else f"'{text[:37]}...'"


def listed(texts: Iterable[str]) -> str:
    """The first few of some cells, as a message shows them."""
    cells = list(texts)
    return ", ".join(map(quoted, cells[:12])) + (", ..." if len(cells) > 12 else "")


def check_choice(flag: str, value: str | None, choices: Iterable[str]) -> None:
    if value is not None and value not in choices:
        raise LogError(f"{flag} cannot be {quoted(value)}; choose from {listed(choices)}")


def one_line(message: str) -> str:
    # Messages quote files, whose control characters must not reach a terminal.
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in message)
