"""The anchor of cohesion for matter that only dispersion holds together, such as Ar or solid N₂.

Pulled on as a whole, such matter would put its atoms' binding between its molecules. So a lone
molecule is anchored in its place, and a noble gas not at all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from bobop import chemistry
from bobop.analysis.holes.ground import ISOLATION
from bobop.analysis.holes.hull import Formula, Lowest
from bobop.analysis.molecules import is_isolated, largest_molecule
from bobop.chemistry import tables
from bobop.data.labels import Array
from bobop.training.data.examples import Batch
from bobop.training.guards.penalty import unlabelled

TOLERANCE = 0.2  # as a share of a molecule's energy of atomisation
# Such a fit starts far from its anchors. A pull that dwarfs the data's gradient looks like noise to
# the optimiser, which then shortens its steps in the very direction that is wanted.
GENTLE_PUSH = 0.3
MOST = 4  # molecules, of the commonest compositions
_ACCEPTORS = {7, 8, 9}  # of hydrogen bonds, which are strong enough to be left to the usual anchor


def molecules_of(frames: Sequence[Atoms], lowest: dict[Formula, Lowest]) -> list[Atoms] | None:
    """The largest of each composition; None unless the data are such matter, and condensed."""
    found: dict[str, Atoms] = {}
    is_condensed = False
    for formula in sorted(lowest, key=lambda formula: -lowest[formula].frames):
        atoms = frames[lowest[formula][0]]
        if all(tables.group(z) == 18 for z in formula):
            is_condensed = True
            continue
        if (1 in formula and _ACCEPTORS & set(formula)) or not (
            molecule := largest_molecule(atoms)
        ):
            return None
        found.setdefault(molecule.get_chemical_formula(), molecule)
        is_condensed |= len(molecule) < len(atoms) or not is_isolated(atoms, ISOLATION)
    return list(found.values())[:MOST] if is_condensed else None


@dataclass(frozen=True)
class LoneMolecules:
    """Each one's bonds, and the energy that would pull it into atoms."""

    batch: Batch
    expected: Array

    @classmethod
    def of(
        cls, molecules: Sequence[Atoms], elements: Sequence[str], cutoff: float
    ) -> "LoneMolecules | None":
        estimates = [(m, chemistry.cohesive_energy(m.numbers, isolated=True)) for m in molecules]
        known = [(unlabelled(m, elements, cutoff), len(m) * each) for m, each in estimates if each]
        if not known:
            return None
        batches, energies = zip(*known, strict=True)
        return cls(Batch.join(batches), np.array(energies))

    def misses(self, energies: Array) -> tuple[Array, Array]:
        """How far each one's energy is outside its limits, and the scale of that."""
        miss, tolerance = energies + self.expected, TOLERANCE * self.expected
        return miss - np.clip(miss, -tolerance, tolerance), tolerance
