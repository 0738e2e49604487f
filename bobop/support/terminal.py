"""Aligned text for the terminal. Users' own text in it stays text."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def printable(text: str) -> str:
    """Control characters from a file must not move the cursor or start a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def headed_lines(rows: Sequence[tuple[str, str]]) -> str:
    return "\n".join(f"{heading:<12} {printable(text)}" for heading, text in rows)


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set to the left, and the others to the right."""
    cells = [[printable(cell) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, values, widths)]).rstrip()
        for name, *values in cells
    )


@contextmanager
def quietly() -> Iterator[None]:
    """For a fit that is only a step of something larger."""
    log = logging.getLogger("bobop")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


@contextmanager
def aloud(wanted: bool) -> Iterator[None]:
    """Shows the log on standard error, unless the caller's program shows it already."""
    log, handler = logging.getLogger("bobop"), logging.StreamHandler()
    level = log.level
    if wanted and not log.isEnabledFor(logging.INFO):
        log.setLevel(logging.INFO)
        if not log.hasHandlers():
            log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
