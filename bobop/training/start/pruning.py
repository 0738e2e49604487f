"""Dropping the channels of ζ that matter least."""

import copy
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms

from bobop.blocks.hooks import hook, hooks
from bobop.calculator import BOBOPCalculator
from bobop.data.labels import for_each
from bobop.errors import InputError
from bobop.model import BOBOP
from bobop.training.data.sample import sample_indices

SAMPLE_ATOMS = 300
ROUNDS = 4  # channels stand in for one another, so they are ranked afresh as they go


def channel_count(model: BOBOP) -> int:
    if model.mixing is None:
        raise InputError("a pair potential has no channels to drop")
    for part in (model.mixing, model.bond_order):
        if not hook(part, "keep_channels"):
            raise InputError(f"its {type(part).__name__} has no keep_channels")
    return model.mixing.channels


@torch.no_grad()
def with_channels(model: BOBOP, kept: Sequence[int]) -> BOBOP:
    model = copy.deepcopy(model)
    for keep_channels in hooks(model, "keep_channels"):
        keep_channels(list(kept))
    return model


def prune(model: BOBOP, frames: Sequence[Atoms], channels: int) -> BOBOP:
    """Keep the channels whose loss would change the forces in `frames` most."""
    sample = [frames[index] for index in sample_indices(frames, SAMPLE_ATOMS)]

    def forces(kept: Sequence[int]) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"):  # the fit will say if it runs on torch
            calculator = BOBOPCalculator(with_channels(model, kept), threads=1, skin=0.0)
        return np.concatenate(list(for_each(sample, calculator.get_forces)))

    kept = list(range(channel_count(model)))
    whole = forces(kept)
    for target in np.geomspace(len(kept), channels, ROUNDS + 1)[1:].round().astype(int):
        if target < len(kept):
            harm = {p: np.square(forces([q for q in kept if q != p]) - whole).sum() for p in kept}
            kept = sorted(sorted(kept, key=harm.__getitem__)[-target:])
    return with_channels(model, kept)
