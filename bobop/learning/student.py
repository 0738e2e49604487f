"""The student's fits: a short one after each round, and a longer one at the end."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from bobop.learning.plan import Plan
from bobop.training import fit
from bobop.training.data.sample import sample_indices

# Atoms that pass through a fit, and the bounds on its epochs.
ROUND_WORK, ROUND_EPOCHS = 2.5e5, (12, 120)
FINAL_FACTOR = 10
CONTINUED_RATE = 0.015
WATCHED_ATOMS = 400


@contextmanager
def _quietly() -> Iterator[None]:
    log = logging.getLogger("bobop")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)


def fit_student(
    frames: Sequence[Atoms],
    start: Path | None,
    plan: Plan,
    index: int,
    seconds: float | None,
    threads: int,
    final: bool = False,
) -> Any:
    """Every frame is fitted: labels are dear, and each round's new frames validate the last fit."""
    epochs = np.clip(ROUND_WORK / sum(map(len, frames)), *ROUND_EPOCHS) * FINAL_FACTOR**final
    options: dict[str, Any] = {"epochs": int(epochs), "max_time": seconds, "threads": threads}
    if start is None:
        options["preset"] = plan.preset
    else:
        options |= {"init": start, "learning_rate": CONTINUED_RATE}
    watched = [frames[k] for k in sample_indices(frames, WATCHED_ATOMS)]
    with _quietly():
        seed = int(np.random.default_rng([plan.seed, index]).integers(2**31))
        model: Any = fit(frames, valid=watched, seed=seed, progress=False, **options)
    model.provenance["fit"]["frames"]["valid"] = 0
    return model
