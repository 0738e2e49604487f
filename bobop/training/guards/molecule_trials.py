"""The ways in which the hunt tries to make a molecule react. Each gives structures to judge."""

from dataclasses import dataclass

import numpy as np
from ase import Atoms

from bobop.analysis.evaluation import Evaluate
from bobop.analysis.holes.reactions import Molecule
from bobop.analysis.holes.trials import Material, shake
from bobop.analysis.relaxation import descend

CHANCES = {"transferred": 0.6, "walked": 0.22, "forced": 0.15, "doubled": 0.03}
WALK_HEAT = (0.9, 1.5)  # in melting points
WALK_LOOKS, WALK_STEPS = 13, 15  # looks at the bonds, and steps between two of them


@dataclass(frozen=True)
class MoleculeTrials:
    """`floor` is the energy an atom at which a trial has found enough."""

    evaluate: Evaluate
    material: Material
    floor: float
    rng: np.random.Generator

    def any_kind(self) -> str:
        return str(self.rng.choice(list(CHANCES), p=list(CHANCES.values())))

    def relaxed(self, atoms: Atoms, steps: int = 30, floor: float = -np.inf) -> Atoms:
        return descend(self.evaluate, atoms, False, 0.0, 0.05, steps, floor).atoms

    def shaken(self, molecule: Molecule, start: Atoms) -> list[Atoms]:
        """Heated and relaxed. If `start` is the whole molecule, a pair of its atoms is forced."""
        rng, floor = self.rng, len(start) * self.floor
        heat = self.material.melting * rng.uniform(0.5, 2.0)
        end = shake(self.evaluate, start, self.material, heat, None, 60, floor, rng)
        if start is molecule.atoms:
            end = molecule.forced(self.evaluate, end, molecule.any_pair(end, rng), 60, rng)
        return [end, self.relaxed(end, floor=floor)]

    def walked(self, molecule: Molecule, atoms: Atoms) -> tuple[Atoms | None, list[Atoms]]:
        """A hot run. Gives where it stands, if it is whole, or else what it reacted to."""
        heat = self.material.melting * self.rng.uniform(*WALK_HEAT)
        for _ in range(WALK_LOOKS):
            atoms = shake(
                self.evaluate, atoms, self.material, heat, None, WALK_STEPS, -np.inf, self.rng
            )
            if not (changes := molecule.changes(atoms)).max() < 1:
                # The way there matters as much as the product.
                halfway = molecule.forced(self.evaluate, atoms, int(changes.argmax()), 30, self.rng)
                return None, [halfway, self.relaxed(atoms)]
        return atoms, []
