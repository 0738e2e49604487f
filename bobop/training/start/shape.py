"""The architecture, taken from the data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii
from numpy.typing import NDArray

from bobop.bonds import find_bonds, species_of
from bobop.data.labels import for_each
from bobop.model.presets import MAX_EMBEDDING_SIZE
from bobop.training.data.sample import SAMPLE_ATOMS, sample_indices
from bobop.training.settings import Settings

SEARCH_RADIUS = 5.0  # Å
CUTOFFS = {"default": (2.35, 5.0, 8.0), "fast": (1.92, 4.8, 7.7)}  # in bond lengths, within these Å
# With few neighbours, as in molecules, range and four-body features cost little and gain most.
FEW_NEIGHBOURS = 20
SPARSE_CUTOFF = 6.0  # Å
FOUR_BODY = {"order": 4, "lmax": (5, 2), "ranks": (None, 12)}
# Condensed compounds gain more from range than from angular detail.
COMPOUND_LMAX = 4
COMPOUND_CUTOFF = 5.6  # Å
# A narrow cell ties distant neighbours to near ones, so their roles cannot be told apart.
NARROW_CELL_SHARE = 2.0


def bond_lengths(frames: Sequence[Atoms], elements: Sequence[str]) -> NDArray[np.float64]:
    """[elements, elements], a typical bond length for each pair.

    It is the median distance to the nearest such neighbour. A pair that never bonds in the data
    gets the sum of its covalent radii, scaled as the bonded pairs' are.
    """
    count = len(elements)

    def nearest(atoms: Atoms) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
        species, bonds = species_of(atoms, elements), find_bonds(atoms, SEARCH_RADIUS)
        distances = np.full((len(atoms), count), SEARCH_RADIUS)
        lengths = np.linalg.norm(bonds.vectors, axis=1)
        np.minimum.at(distances, (bonds.centre, species[bonds.neighbour]), lengths)
        return species, distances

    sample = [frames[index] for index in sample_indices(frames)]
    species, distances = map(np.concatenate, zip(*for_each(sample, nearest), strict=True))
    medians = np.full((count, count), SEARCH_RADIUS)
    for element in np.unique(species):
        medians[element] = np.median(distances[species == element], axis=0)
    medians = np.minimum(medians, medians.T)
    radii = covalent_radii[[atomic_numbers[symbol] for symbol in elements]]
    covalent = radii[:, None] + radii
    return np.minimum(medians, 1.25 * (medians / covalent).min() * covalent)


def default_changes(
    settings: Settings, frames: Sequence[Atoms], lengths: NDArray[np.float64]
) -> dict[str, Any]:
    """How the data reshape a preset. The paper's presets stay as they are."""
    if settings.preset not in CUTOFFS:
        return {}
    share, least, most = CUTOFFS[settings.preset]
    bond = lengths.min(axis=1).max()
    reach = float(np.clip(share * bond, least, most))
    changes: dict[str, Any] = {"cutoff": round(reach, 1)}
    if settings.preset != "default":
        return changes
    # Fewer channels than pairs of elements make the pairs share what they learn.
    changes["cmax"] = min(len(lengths) ** 2, len(lengths) + 2, MAX_EMBEDDING_SIZE)
    sample = [frames[index] for index in sample_indices(frames, SAMPLE_ATOMS // 4)]
    bonds = sum(len(find_bonds(atoms, reach).centre) for atoms in sample)
    if bonds <= FEW_NEIGHBOURS * sum(map(len, sample)):
        changes["cutoff"] = max(changes["cutoff"], SPARSE_CUTOFF)
        if not set(FOUR_BODY) & set(settings.architecture):
            changes |= FOUR_BODY
    elif len(lengths) > 1:
        changes |= {"lmax": COMPOUND_LMAX, "cutoff": max(changes["cutoff"], COMPOUND_CUTOFF)}
    if all(_width(atoms) < changes["cutoff"] for atoms in frames):
        changes["cutoff"] = round(float(np.clip(NARROW_CELL_SHARE * bond, least, most)), 1)
    return changes


def _width(atoms: Atoms) -> float:
    """The shortest of the periodic lattice vectors."""
    return float(atoms.cell.lengths()[atoms.pbc].min(initial=np.inf))
