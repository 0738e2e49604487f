"""What a check of a model found, and how grave it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum

MAX_NAMED = 6


class Level(IntEnum):
    SKIPPED = 0
    PASSED = 1
    CAUTION = 2
    FAILED = 3


@dataclass(frozen=True)
class Finding:
    level: Level
    text: str


def named(items: Sequence[str]) -> str:
    more = len(items) - MAX_NAMED
    return ", ".join(items[:MAX_NAMED]) + f" and {more} more" * (more > 0)
