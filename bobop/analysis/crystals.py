"""The usual structures of an element."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, graphene
from ase.data import atomic_numbers, covalent_radii

from bobop.analysis.cells.folding import folded
from bobop.analysis.cells.shape import compact
from bobop.bonds import find_bonds
from bobop.errors import InputError, unknown_name

STRUCTURES = ("diamond", "sc", "bcc", "fcc", "hcp", "graphene", "bc8", "beta-tin")
_BC8_PARAMETER = 0.0943  # carbon's; silicon's is 0.1003
_BETA_TIN_RATIO = 0.55  # c / a
_LAYER_GAP = 30.0  # in nearest-neighbour distances
_MAX_SPGLIB_ATOMS = 256  # its time grows with the square of the atoms, or faster


def crystal(symbol: str, structure: str, distance: float | None = None) -> Atoms:
    """A cell of an element, with the cubic axes along x, y and z.

    Args:
        symbol: the element.
        structure: diamond, sc, bcc, fcc, hcp, graphene, bc8 or beta-tin.
        distance: between nearest neighbours; by default twice the covalent radius.

    Example:
        >>> round(float(crystal("Si", "diamond", 2.35).cell.cellpar()[0]), 3)
        5.427
    """
    if symbol not in atomic_numbers:
        raise InputError(f"{symbol!r} is not an element")
    if structure not in STRUCTURES:
        raise unknown_name("structure", structure, STRUCTURES)
    if structure == "graphene":
        atoms = graphene(f"{symbol}2", a=3**0.5, vacuum=_LAYER_GAP / 2)
        atoms.pbc = True
    elif structure in ("bc8", "beta-tin"):
        from ase.spacegroup import crystal as from_spacegroup

        if structure == "bc8":
            atoms = from_spacegroup(symbol, [[_BC8_PARAMETER] * 3], spacegroup=206, cell=np.eye(3))
        else:
            cell = np.diag([1, 1, _BETA_TIN_RATIO])
            atoms = from_spacegroup(symbol, [[0, 0, 0]], spacegroup=141, cell=cell)
    else:
        atoms = bulk(symbol, structure, a=2.0, covera=(8 / 3) ** 0.5, cubic=structure != "hcp")
    return scaled(atoms, (distance or 2 * covalent_radii[atoms.numbers[0]]) / shortest_bond(atoms))


def primitive_cell(atoms: Atoms, tolerance: float = 0.05) -> Atoms:
    """The smallest cell that repeats to this one, within `tolerance` Å, in the same orientation."""
    import spglib

    atoms = compact(bare(atoms))
    if len(atoms) > _MAX_SPGLIB_ATOMS:
        atoms = compact(folded(atoms, tolerance))
    if len(atoms) > _MAX_SPGLIB_ATOMS:
        return atoms
    described: Any = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    try:
        with warnings.catch_warnings(action="ignore"):  # of a change to how it reports failure
            found = spglib.standardize_cell(described, True, no_idealize=True, symprec=tolerance)
    except Exception:  # newer versions raise where older ones return None
        found = None
    if found is None or len(found[2]) >= len(atoms):
        return atoms
    return Atoms(found[2], scaled_positions=found[1], cell=found[0], pbc=True)


def shortest_bond(atoms: Atoms) -> float:
    for radius in (1.5, 3.0, 6.0, 12.0, 24.0):
        if len(vectors := find_bonds(atoms, radius).vectors):
            return float(np.linalg.norm(vectors, axis=1).min())
    raise InputError("the structure has no two atoms near each other")


def bare(atoms: Atoms) -> Atoms:
    """A copy with no calculator, labels or constraints."""
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)


def scaled(atoms: Atoms, factor: float) -> Atoms:
    cell = atoms.cell.array * factor
    return Atoms(atoms.numbers, atoms.positions * factor, cell=cell, pbc=atoms.pbc)
