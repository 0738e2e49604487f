"""The shape that all the guards' penalties share."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from bobop.data.labels import Array
from bobop.training.data.examples import Batch
from bobop.training.settings import Settings

_ANY_SETTINGS = Settings()


def penalty(miss: Array, scale: Array | float) -> float:
    """Huber's loss, summed: a square up to `scale`, and a line beyond."""
    size = np.abs(np.nan_to_num(miss / scale, posinf=1e6, neginf=1e6))
    return float(np.where(size < 1, size**2 / 2, size - 0.5).sum())


def pull(miss: Array, scale: Array | float) -> Array:
    """The penalty's slope: it grows with the miss up to `scale`, and no further."""
    return np.clip(miss / scale, -1, 1) / scale


def unlabelled(atoms: Atoms, elements: Sequence[str], cutoff: float) -> Batch:
    return Batch.of_frame(atoms, elements, cutoff, _ANY_SETTINGS)
