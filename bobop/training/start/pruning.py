"""Dropping the channels of ζ that matter least."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from bobop import engine
from bobop.bonds import find_bonds, species_of
from bobop.data.labels import for_each
from bobop.errors import InputError
from bobop.storage import ModelFile
from bobop.storage.summary import cutoff_radii
from bobop.training.start.values import sample_indices

SAMPLE_ATOMS = 300
ROUNDS = 4  # channels stand in for one another, so they are ranked afresh as they go
_PER_CHANNEL = (".full", ".angular", ".logit_eta", ".projection")  # along their last axis


def channel_count(file: ModelFile) -> int:
    engine.create_fitter(file, "float32", 1)  # refuses blocks whose channels it cannot know
    if "bond_order.projection" not in file.tensors:
        raise InputError("a pair potential has no channels to drop")
    return len(file.tensors["bond_order.projection"])


def with_channels(file: ModelFile, kept: Sequence[int]) -> ModelFile:
    tensors = {
        name: np.ascontiguousarray(tensor[..., kept]) if name.endswith(_PER_CHANNEL) else tensor
        for name, tensor in file.tensors.items()
    }
    architecture = dict(file.architecture)
    for part in ("mixing", "bond_order"):
        arguments = architecture[part]["arguments"] | {"channels": len(kept)}
        architecture[part] = architecture[part] | {"arguments": arguments}
    return dataclasses.replace(file, tensors=tensors, architecture=architecture)


def prune(file: ModelFile, frames: Sequence[Atoms], channels: int) -> ModelFile:
    """Keep the channels whose loss would change the bonds' forces in `frames` most."""
    sample = [frames[index] for index in sample_indices(frames, SAMPLE_ATOMS)]
    cutoff = max(cutoff_radii(file))

    def bond_arrays(atoms: Atoms) -> tuple[np.ndarray, ...]:
        bonds = find_bonds(atoms, cutoff)
        return engine.bond_arrays(
            species_of(atoms, file.elements), bonds.centre, bonds.neighbour, bonds.vectors
        )

    arrays = list(for_each(sample, bond_arrays))

    def gradients(kept: Sequence[int]) -> np.ndarray:
        fitter = engine.create_fitter(with_channels(file, kept), "float32", 1)
        return np.concatenate([fitter.evaluate(*bonds)[2] for bonds in arrays])

    kept = list(range(channel_count(file)))
    whole = gradients(kept)
    for target in np.geomspace(len(kept), channels, ROUNDS + 1)[1:].round().astype(int):
        if target < len(kept):
            harm = {
                p: np.square(gradients([q for q in kept if q != p]) - whole).sum() for p in kept
            }
            kept = sorted(sorted(kept, key=harm.__getitem__)[-target:])
    return with_channels(file, kept)
