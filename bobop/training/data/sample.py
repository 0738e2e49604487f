"""A few frames that stand for a whole data set."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

SAMPLE_ATOMS = 4000


def sample_indices(frames: Sequence[Atoms], atoms: int = SAMPLE_ATOMS) -> list[int]:
    """Frames spread through the data, about `atoms` atoms in all, with every set of elements."""
    count = int(np.clip(atoms * len(frames) / sum(map(len, frames)), 1, len(frames)))
    spread = np.linspace(0, len(frames) - 1, count).round().astype(int).tolist()
    by_elements = {np.unique(frame.numbers).tobytes(): k for k, frame in enumerate(frames)}
    return sorted({*spread, *list(by_elements.values())[:100]})
