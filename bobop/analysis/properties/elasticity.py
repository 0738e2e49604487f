"""A crystal's response to strain."""

from typing import NamedTuple

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator
from ase.eos import EquationOfState
from ase.stress import voigt_6_to_full_3x3_strain

from bobop.analysis.cells.shape import require_volume
from bobop.analysis.crystals import bare, scaled
from bobop.analysis.relaxation import relax
from bobop.data.labels import Array
from bobop.errors import InputError


class BirchMurnaghan(NamedTuple):
    """The minimum: Å³ and eV an atom, and the bulk modulus in GPa."""

    volume: float
    energy: float
    bulk_modulus: float


def equation_of_state(
    calculator: BaseCalculator, atoms: Atoms, span: float = 0.04, points: int = 9
) -> BirchMurnaghan:
    """A Birch-Murnaghan fit, with the cell's shape fixed and the atoms relaxed.

    Returns:
        `volume` and `energy` an atom, and `bulk_modulus` in GPa.

    Args:
        calculator: any ASE calculator.
        atoms: a crystal near its equilibrium.
        span: the share by which the volume is changed each way.
        points: how many volumes.
    """
    require_volume(atoms, "an equation of state")
    shares = np.linspace(1 - span, 1 + span, points)
    energies = np.array([relax(calculator, scaled(atoms, s ** (1 / 3))).energy for s in shares])
    if np.argmin(energies) in (0, points - 1):
        raise InputError(
            f"the energy has no minimum within {span:.0%} of this volume; relax it first"
        )
    volumes, lowest = shares * atoms.get_volume() / len(atoms), energies.min()
    fit = EquationOfState(volumes, (energies - lowest) / len(atoms), "birchmurnaghan")
    volume, energy, modulus = map(float, fit.fit())
    return BirchMurnaghan(volume, energy + float(lowest) / len(atoms), modulus / units.GPa)


def elastic_constants(calculator: BaseCalculator, atoms: Atoms, strain: float = 0.005) -> Array:
    """The 6 × 6 stiffness in GPa, in Voigt's order, with the atoms relaxed at each strain.

    Args:
        calculator: any ASE calculator that gives a stress.
        atoms: a crystal with no stress.
        strain: the step each way.
    """
    require_volume(atoms, "a stiffness")

    def stress(voigt: Array) -> Array:
        strained = bare(atoms)
        strained.set_cell(atoms.cell.array @ voigt_6_to_full_3x3_strain(voigt), scale_atoms=True)
        strained = relax(calculator, strained, fmax=1e-5).atoms
        strained.calc = calculator
        return strained.get_stress()

    rows = np.array([stress(step) - stress(-step) for step in strain * np.eye(6)])
    return (rows + rows.T) / (4 * strain * units.GPa)
