"""Surfaces, vacancies and adatoms."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms, units
from ase.build import surface
from ase.calculators.calculator import BaseCalculator
from numpy.typing import ArrayLike

from bobop.analysis.cells.shape import at_least, compact
from bobop.analysis.crystals import bare
from bobop.analysis.curves import Curve, energy_of, lone_energy, rising
from bobop.analysis.relaxation import relax
from bobop.data.sites import copy_initial_arrays
from bobop.errors import InputError

VACUUM = 12.0  # Å on each side


def slab(atoms: Atoms, miller: Sequence[int], thickness: float) -> Atoms:
    """Cut through the widest gap between layers, which breaks the fewest bonds.

    Each atom keeps its initial charge and magnetic moment.
    """
    if not atoms.pbc.all():
        raise InputError("a surface is cut from a crystal that is periodic all round")
    given, atoms = atoms.cell.array, compact(atoms)
    atoms.set_constraint()
    indices = np.rint(atoms.cell.array @ np.linalg.solve(given, miller)).astype(int)
    if not indices.any():
        raise InputError(f"{tuple(miller)} are not the Miller indices of a surface")
    miller = (indices // np.gcd.reduce(indices)).tolist()
    spacing = 1 / np.linalg.norm(np.array(miller) @ atoms.cell.reciprocal())
    layers = int(np.ceil(thickness / spacing))
    cut = surface(atoms, tuple(miller), layers, periodic=True)
    period = layers * spacing
    heights = np.sort(cut.positions[:, 2] % period)
    gaps = np.diff([*heights, heights[0] + period])
    plane = heights[gaps.argmax()] + gaps.max() / 2
    # The third lattice vector is not normal to the surface, so atoms are kept, not wrapped.
    thick = surface(atoms, tuple(miller), 2 * layers + 1, periodic=True)
    cut = thick[(thick.positions[:, 2] > plane) & (thick.positions[:, 2] < plane + period)]
    cut.center(vacuum=VACUUM, axis=2)
    cut.pbc = True
    copy_initial_arrays(cut, found := bare(cut))
    return found


def surface_energy(
    calculator: BaseCalculator, atoms: Atoms, miller: Sequence[int], thickness: float = 20.0
) -> float:
    """In J/m², relaxed but not reconstructed.

    Args:
        calculator: any ASE calculator.
        atoms: the relaxed crystal. `miller` refers to its cell.
        miller: the surface's indices.
        thickness: the least of the slab, in Å.
    """
    cut = slab(atoms, miller, thickness)
    excess = relax(calculator, cut).energy - energy_of(calculator, atoms) * len(cut) / len(atoms)
    return float(excess / (2 * cut.cell.area(2)) / (units.J / units.m**2))


def vacancy_energy(calculator: BaseCalculator, atoms: Atoms, width: float = 10.0) -> float:
    """The formation energy of a vacancy on the first site, at fixed volume.

    Args:
        calculator: any ASE calculator.
        atoms: the relaxed crystal of one element.
        width: the least of the supercell, in Å.
    """
    if len(set(atoms.numbers)) > 1:
        raise InputError("a vacancy in a compound has no energy without chemical potentials")
    atoms = compact(bare(atoms))
    supercell = atoms.repeat(at_least(atoms, width))[1:]
    supercell.rattle(0.01, seed=0)  # lets it distort out of its symmetry
    perfect = energy_of(calculator, atoms) * len(supercell) / len(atoms)
    return relax(calculator, supercell).energy - perfect


def decohesion_curve(
    calculator: BaseCalculator, atoms: Atoms, miller: Sequence[int], heights: ArrayLike
) -> Curve:
    """The energy of an adatom above the top atom of a rigid surface, less that of the two apart.

    Args:
        calculator: any ASE calculator.
        atoms: the relaxed crystal. The adatom is of the top atom's element.
        miller: the surface's indices.
        heights: in Å, up to 12.
    """
    cut = slab(atoms, miller, 10.0)
    cut = cut.repeat((*at_least(cut, 10.0)[:2], 1))
    top = cut[[int(cut.positions[:, 2].argmax())]]
    apart = energy_of(calculator, cut) + lone_energy(calculator, top.symbols)
    values, energies = rising(heights), []
    for height in values:
        adatom = Atoms(top.numbers, top.positions + np.array([0, 0, height]))
        energies.append(energy_of(calculator, cut + adatom) - apart)
    return Curve(values, np.array(energies))
