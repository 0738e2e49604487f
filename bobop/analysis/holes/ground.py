"""The structures that a search for holes starts from, and measures against."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from bobop.analysis.crystals import bare
from bobop.analysis.evaluation import Evaluate
from bobop.analysis.holes.hull import Formula, Hull, Lowest
from bobop.analysis.holes.reactions import Molecule, contacts
from bobop.analysis.molecules import BONDED, is_isolated, largest_molecule
from bobop.analysis.relaxation import descend
from bobop.data.labels import Array
from bobop.engine.grade import TRUSTED

ISOLATION = 4.0  # Å
MAX_MOLECULE = 150  # atoms
LARGE_UNIT = 30  # atoms
RARE = 0.05  # of the frames of the commonest composition
NEAR_THE_HULL = 0.03  # eV an atom
Grades = Callable[[Atoms], Array]


@dataclass(frozen=True)
class Ground:
    """The lowest frame of one composition, and its energy an atom in the data."""

    formula: Formula
    atoms: Atoms
    energy: float
    frames: int
    molecule: Molecule | None


def grounds_of(frames: Sequence[Atoms], lowest: dict[Formula, Lowest], most: int) -> list[Ground]:
    """Those on or near the hull, the commonest first.

    A composition with few frames is left out, as they may be far from its ground state. So is one
    with a large formula unit, such as a crystal with a defect, if there are others.
    """
    hull = Hull({formula: known.energy for formula, known in lowest.items()})
    found: list[Ground] = []
    for formula in sorted(lowest, key=lambda f: (len(f) > LARGE_UNIT, -lowest[f].frames)):
        place, energy, count = lowest[formula]
        if found and (
            count < RARE * found[0].frames or len(formula) > LARGE_UNIT >= len(found[0].formula)
        ):
            continue
        atoms = bare(frames[place])
        alone = is_isolated(atoms, ISOLATION)
        if (alone and len(atoms) < 3) or energy > hull.at(formula) + NEAR_THE_HULL:
            continue
        if alone:
            atoms = Atoms(atoms.numbers, atoms.positions)
        molecule = Molecule(atoms) if alone and _keeps_its_bonds(atoms, frames) else None
        found.append(Ground(formula, atoms, energy, count, molecule))
        if len(found) == most:
            break
    return found


def _keeps_its_bonds(atoms: Atoms, frames: Sequence[Atoms]) -> bool:
    """Whether it is one covalent molecule, which has these same bonds in most of its frames."""
    whole = largest_molecule(atoms) if len(atoms) <= MAX_MOLECULE else None
    if whole is None or len(whole) < len(atoms):
        return False
    bonds = contacts(atoms) < BONDED
    if bonds.sum() > 1.5 * len(atoms):  # a cluster, whose atoms trade places freely
        return False
    alike = (
        a for a in frames[:: 1 + len(frames) // 200] if np.array_equal(a.numbers, atoms.numbers)
    )
    same = [np.array_equal(contacts(a) < BONDED, bonds) for a in alike]
    return not same or 2 * sum(same) > len(same)


def settled(
    evaluate: Evaluate, grades: Grades | None, atoms: Atoms, steps: int
) -> tuple[Atoms, float]:
    """Relaxed, with its energy. It stops rather than slide out of the data and into a hole."""
    energy = evaluate(atoms)[0]
    for cell in (False, True)[: 1 + bool(atoms.pbc.all())]:
        for _ in range(max(1, steps // 50)):
            found = descend(evaluate, atoms, cell, 0.0, 2e-3, 25)
            if found.collapsed or (grades is not None and grades(found.atoms).max() > TRUSTED):
                break
            atoms, energy = found.atoms, found.energy
            if found.converged:
                break
    return atoms, energy
