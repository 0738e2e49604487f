"""Choosing the frames to label next: those that a model is unsure of, and unlike each other."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from bobop.bonds import find_bonds, species_of
from bobop.calculator import BOBOPCalculator
from bobop.data.labels import Array, for_each

CANDIDATES_A_PICK = 10
_RADIUS = 5.0  # Å
_SHELLS = np.linspace(0.6, _RADIUS, 23)
_WIDTH = 0.2  # Å


@dataclass(frozen=True)
class Doubt:
    """Of one frame. What the calculator cannot give is None.

    Attributes:
        energy: a committee's standard deviation, in eV/atom.
        force: likewise in eV/Å, on the atom where it is largest.
        atom: that atom, or without a committee the one with the largest grade.
        grade: the largest extrapolation grade.
    """

    energy: float | None
    force: float | None
    atom: int
    grade: float | None = None

    @property
    def size(self) -> float:
        return (self.grade if self.force is None else self.force) or 0.0


def doubts(calculator: BOBOPCalculator, frames: Sequence[Atoms]) -> list[Doubt]:
    graded = "grades" in calculator.implemented_properties

    def doubt(atoms: Atoms) -> Doubt:
        calculator.calculate(atoms, ["grades"] * graded)
        results = calculator.results
        grade = float(results["grades"].max()) if graded else None
        if calculator.members < 2:
            return Doubt(None, None, int(results["grades"].argmax()), grade)
        spread = np.linalg.norm(results["forces_std"], axis=1)
        energy = float(results["energy_std"]) / len(atoms)
        return Doubt(energy, float(spread.max()), int(spread.argmax()), grade)

    return list(for_each(frames, doubt))


def select(
    frames: Sequence[Atoms], found: Sequence[Doubt], count: int, elements: Sequence[str]
) -> list[int]:
    """Each pick maximises the doubt times the distance from the picks so far.

    Frames that repeat a pick are never taken, so there may be fewer than `count`.
    """
    ranked = np.argsort([-doubt.size for doubt in found], kind="stable").tolist()
    picks: list[int] = []
    points: list[Array] = []
    for start in range(0, len(ranked), CANDIDATES_A_PICK * count):
        pool = ranked[start : start + CANDIDATES_A_PICK * count]
        places = np.array([_descriptor(frames[k], found[k].atom, elements) for k in pool])
        spreads = np.array([found[k].size for k in pool]) + 1e-12
        gaps = np.full(len(pool), 1e100)
        for point in points:
            gaps = np.minimum(gaps, np.linalg.norm(places - point, axis=1))
        while len(picks) < count and gaps.max() > 1e-6:
            best = int(np.argmax(spreads * gaps * (gaps > 1e-6)))
            picks.append(pool[best])
            points.append(places[best])
            gaps = np.minimum(gaps, np.linalg.norm(places - places[best], axis=1))
        if len(picks) == count:
            break
    return picks


def _descriptor(atoms: Atoms, atom: int, elements: Sequence[str]) -> Array:
    """Smeared radial densities of each element: around the doubtful atom, and on average."""
    species, bonds = species_of(atoms, elements), find_bonds(atoms, _RADIUS)
    lengths = np.linalg.norm(bonds.vectors, axis=1)[:, None]
    shells = np.exp(-0.5 * ((lengths - _SHELLS) / _WIDTH) ** 2) * (1 - lengths / _RADIUS)
    kinds = np.eye(len(elements))[species[bonds.neighbour]].T
    own = bonds.centre == atom
    densities = (kinds[:, own] @ shells[own], kinds @ shells / len(atoms))
    return np.concatenate([np.eye(len(elements))[species[atom]], *map(np.ravel, densities)])
