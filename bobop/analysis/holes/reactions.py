"""Forcing a molecule to react, and measuring how far it has."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.spatial.transform import Rotation

from bobop.analysis.evaluation import Evaluate
from bobop.analysis.molecules import BONDED
from bobop.analysis.relaxation import descend
from bobop.data.labels import Array

# In sums of covalent radii: where a new bond starts to form, and an old one to break.
FORMING, BREAKING, SPAN = 1.6, 1.3, 0.45
SPRING = 30.0  # eV/Å²
FOLDING_ATOMS = 15  # a smaller molecule can hardly touch itself


def contacts(atoms: Atoms) -> Array:
    """The distance of each pair of atoms over the sum of their covalent radii."""
    radii = covalent_radii[atoms.numbers]
    first, second = np.triu_indices(len(atoms), 1)
    return pdist(atoms.positions) / (radii[first] + radii[second])


@dataclass(frozen=True)
class Molecule:
    """One in open space, with the bonds that it is meant to keep."""

    atoms: Atoms

    @property
    def can_fold(self) -> bool:
        return len(self.atoms) >= FOLDING_ATOMS

    def changes(self, moved: Atoms) -> Array:
        """For each pair of atoms: up to 0 while it is as it was, and 1 once it has reacted."""
        before, now = contacts(self.atoms), contacts(moved)
        broken, formed = now - BREAKING, np.minimum(FORMING, 0.9 * before) - now
        return np.where(before < BONDED, broken, formed) / SPAN

    def extent(self, moved: Atoms) -> float:
        """From 0 while its bonds are as they were, to 1 once one has formed or broken."""
        return float(np.clip(self.changes(moved).max(), 0, 1))

    def doubled(self, rng: np.random.Generator) -> "Molecule":
        """With a copy, turned at random and just out of touch."""
        twin = self.atoms.copy()
        twin.positions = twin.positions @ Rotation.random(1, rng).as_matrix()[0]
        twin.positions += self.atoms.positions.mean(axis=0) - twin.positions.mean(axis=0)
        direction = rng.normal(size=3)
        while np.linalg.norm(twin.positions - self.atoms.positions[:, None], axis=2).min() < 3.0:
            twin.positions += 0.3 * direction / np.linalg.norm(direction)
        return Molecule(self.atoms + twin)

    def transferred(self, rng: np.random.Generator) -> Atoms | None:
        """With an end atom, such as a hydrogen, moved to the most open side of another atom.

        That reaches a reaction's product without the cost of folding the molecule first.
        """
        bonded = squareform(contacts(self.atoms) < BONDED)
        if not (ends := np.flatnonzero(bonded.sum(axis=1) == 1)).size:
            return None
        moved, atoms = rng.choice(ends), self.atoms.copy()
        others = np.delete(np.arange(len(atoms)), moved)
        if not (hosts := others[~bonded[moved, others]]).size:
            return None
        # Each element is as likely a host as any other, however few its atoms.
        host = rng.choice(
            hosts[atoms.numbers[hosts] == rng.choice(np.unique(atoms.numbers[hosts]))]
        )
        sides = rng.normal(size=(12, 3))
        sides *= (
            covalent_radii[atoms.numbers[[moved, host]]].sum()
            / np.linalg.norm(sides, axis=1)[:, None]
        )
        places = atoms.positions[host] + sides
        room = cdist(places, atoms.positions[others[others != host]]).min(axis=1)
        atoms.positions[moved] = places[room.argmax()]
        return atoms

    def any_pair(self, start: Atoms, rng: np.random.Generator) -> int:
        """To force: each pair of elements is as likely as any other, and near atoms the most."""
        first, second = np.triu_indices(len(start), 1)
        bonded, pulls = contacts(self.atoms) < BONDED, rng.random() < 0.2
        codes = np.sort(start.numbers[[first, second]], axis=0).T @ [119, 1]
        chances = (bonded == (pulls or bonded.all())) / np.maximum(contacts(start), 2.0) ** 3
        chances /= np.sqrt(np.bincount(codes, chances)[codes] + 1e-12)
        return int(rng.choice(len(first), p=chances / chances.sum()))

    def forced(
        self, evaluate: Evaluate, start: Atoms, pair: int, steps: int, rng: np.random.Generator
    ) -> Atoms:
        """Relaxed with a spring that presses a pair of atoms together, or pulls its bond apart."""
        i, j = (ends[pair] for ends in np.triu_indices(len(start), 1))
        is_bond = contacts(self.atoms)[pair] < BONDED
        share = rng.uniform(1.5, 2.1) if is_bond else rng.uniform(0.95, 1.35)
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
