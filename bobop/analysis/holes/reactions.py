"""Forcing a molecule to react, and measuring how far it has."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from bobop.analysis.evaluation import Evaluate
from bobop.analysis.molecules import BONDED
from bobop.analysis.relaxation import descend
from bobop.data.labels import Array

# In sums of covalent radii: where a new bond starts to form, and an old one to break.
FORMING, BREAKING, SPAN = 1.6, 1.3, 0.45
SPRING = 30.0  # eV/Å²


def contacts(atoms: Atoms) -> Array:
    """The distance of each pair of atoms over the sum of their covalent radii."""
    radii = covalent_radii[atoms.numbers]
    first, second = np.triu_indices(len(atoms), 1)
    return pdist(atoms.positions) / (radii[first] + radii[second])


@dataclass(frozen=True)
class Molecule:
    """One in open space, with the bonds that it is meant to keep."""

    atoms: Atoms

    def extent(self, moved: Atoms) -> float:
        """From 0 while its bonds are as they were, to 1 once one has formed or broken."""
        before, now = contacts(self.atoms), contacts(moved)
        broken, formed = now - BREAKING, np.minimum(FORMING, 0.9 * before) - now
        return float(np.clip(np.where(before < BONDED, broken, formed).max() / SPAN, 0, 1))

    def doubled(self, rng: np.random.Generator) -> "Molecule":
        """With a copy, turned at random and just out of touch."""
        twin = self.atoms.copy()
        twin.positions = twin.positions @ Rotation.random(1, rng).as_matrix()[0]
        twin.positions += self.atoms.positions.mean(axis=0) - twin.positions.mean(axis=0)
        direction = rng.normal(size=3)
        while np.linalg.norm(twin.positions - self.atoms.positions[:, None], axis=2).min() < 3.0:
            twin.positions += 0.3 * direction / np.linalg.norm(direction)
        return Molecule(self.atoms + twin)

    def forced(
        self, evaluate: Evaluate, start: Atoms, steps: int, rng: np.random.Generator
    ) -> Atoms:
        """Relaxed with a spring that presses two atoms together, or pulls a bond apart."""
        first, second = np.triu_indices(len(start), 1)
        bonded, pulls = contacts(self.atoms) < BONDED, rng.random() < 0.2
        # Each pair of elements gets a like share of the trials, and near atoms the most of that.
        codes = np.sort(start.numbers[[first, second]], axis=0).T @ [119, 1]
        chances = (bonded == (pulls or bonded.all())) / np.maximum(contacts(start), 2.0) ** 3
        chances /= np.sqrt(np.bincount(codes, chances)[codes] + 1e-12)
        pair = rng.choice(len(first), p=chances / chances.sum())
        i, j = first[pair], second[pair]
        share = rng.uniform(1.5, 2.1) if bonded[pair] else rng.uniform(0.95, 1.35)
        length = share * covalent_radii[start.numbers[[i, j]]].sum()

        def with_spring(atoms: Atoms) -> tuple[float, Array, Array]:
            energy, forces, by_strain = evaluate(atoms)
            vector = atoms.positions[j] - atoms.positions[i]
            distance = np.linalg.norm(vector)
            # It stiffens only near its length, so that it drags a far atom without tearing it off.
            root = np.hypot(distance - length, 0.12)
            pull = 0.12 * SPRING * (distance - length) / root * vector / distance
            forces[i] += pull
            forces[j] -= pull
            return energy + 0.12 * SPRING * root, forces, by_strain

        return descend(with_spring, start, False, 0.0, 0.05, steps).atoms
