"""A calculator as a plain function, for loops that take many steps on small cells."""

from collections.abc import Callable

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator

from bobop.calculator import BOBOPCalculator
from bobop.data.labels import Array

Evaluate = Callable[[Atoms], tuple[float, Array, Array]]
"""Gives the energy, the forces, and stress × volume."""


def evaluator(
    calculator: BaseCalculator, with_stress: bool = True, static: bool = False
) -> Evaluate:
    """`static` is for tight tolerances, which need double precision; rough trials do without."""

    def directly(atoms: Atoms) -> tuple[float, Array, Array]:
        assert isinstance(calculator, BOBOPCalculator)
        found = calculator._evaluate(atoms, static=static)
        return found.energy, found.forces, found.by_strain

    def through_ase(atoms: Atoms) -> tuple[float, Array, Array]:
        atoms.calc, by_strain = calculator, np.zeros((3, 3))
        if with_stress:
            by_strain = atoms.cell.volume * atoms.get_stress(voigt=False)
        forces = atoms.get_forces()
        return float(atoms.get_potential_energy()), forces, by_strain

    return directly if type(calculator) is BOBOPCalculator else through_ase
