"""Telling from a fit's history that it is diverging, though its numbers are still finite."""

from collections.abc import Sequence
from typing import Any

# Rises of the loss. Sound fits seldom pass the first, and come back unaided from half the second.
UNSETTLED, RUNAWAY = 1.5, 8.0


def loss_rise(history: Sequence[dict[str, Any]]) -> float:
    """The latest losses over the least before them: the smaller of training's and validation's.

    Either alone can rise in a sound fit, the first as its weights change and the second by one odd
    frame. So can both if the steps have grown, as when a fit is resumed with a longer limit.
    """
    *earlier, latest = history
    earlier = [entry for entry in earlier if entry["learning_rate"] >= latest["learning_rate"]]

    def rise(key: str) -> float:
        known = [entry[key] for entry in earlier if entry[key]]
        return latest[key] / min(known) if known and latest[key] else 1.0

    return min(rise("train_loss"), rise("valid_loss"))
