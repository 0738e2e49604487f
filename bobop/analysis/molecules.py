"""Rigid scans of a molecule's bonds and dihedral angles."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.data import covalent_radii
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import breadth_first_order, connected_components, depth_first_order

from bobop.analysis.crystals import bare
from bobop.analysis.curves import Curve, energy_of, rising
from bobop.bonds import find_bonds
from bobop.errors import InputError

BONDED = 1.3  # times the sum of the covalent radii


def covalent_bonds(atoms: Atoms) -> NDArray[np.int64]:
    """[bonds, 2], with the lower index first."""
    radii = BONDED * covalent_radii[atoms.numbers]
    bonds = find_bonds(atoms, 2 * radii.max())
    pairs = np.column_stack([bonds.centre, bonds.neighbour])
    near = np.linalg.norm(bonds.vectors, axis=1) < radii[pairs].sum(axis=1)
    return np.unique(pairs[near & (bonds.centre < bonds.neighbour)], axis=0)


def far_side(atoms: Atoms, first: int, second: int) -> NDArray[np.bool_] | None:
    """The atoms that go with `second` when its bond to `first` is cut; None in a ring."""
    pairs = covalent_bonds(atoms)
    pairs = pairs[(pairs != sorted((first, second))).any(axis=1)]
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(atoms),) * 2)
    parts = connected_components(links, directed=False)[1]
    return None if parts[first] == parts[second] else parts == parts[second]


def outside_rings(pairs: NDArray[np.int64], count: int) -> NDArray[np.bool_]:
    """Which bonds of one molecule of `count` atoms would each part it, if they were cut."""
    links = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    order, parents = depth_first_order(links, 0, directed=False)
    ranks = np.zeros(count, dtype=int)
    ranks[order] = np.arange(len(order))
    upper, lower = np.take_along_axis(pairs, ranks[pairs].argsort(axis=1), axis=1).T
    # Each bond that the search did not follow closes a ring over the path between its two ends.
    closes = parents[lower] != upper
    rings = np.bincount(lower[closes], minlength=count) - np.bincount(
        upper[closes], minlength=count
    )
    for atom in order[:0:-1]:
        rings[parents[atom]] += rings[atom]
    return ~closes & (rings[lower] == 0)


def _movable(atoms: Atoms, first: int, second: int) -> NDArray[np.bool_]:
    if (side := far_side(atoms, first, second)) is None:
        raise InputError(f"the atoms with indices {first} and {second} are in a ring")
    return side


def bond_scan(
    calculator: BaseCalculator, atoms: Atoms, bond: Sequence[int], distances: ArrayLike
) -> Curve:
    """Pull a molecule apart at one bond. Energies are from that of `atoms`.

    Args:
        calculator: any ASE calculator.
        atoms: the molecule.
        bond: two atoms' indices. All on the second's side moves with it.
        distances: the bond's lengths.
    """
    first, second = bond
    side, values, energies = _movable(atoms, first, second), rising(distances), []
    for distance in values:
        moved = bare(atoms)
        moved.set_distance(first, second, distance, fix=0, mask=list(side))
        energies.append(energy_of(calculator, moved))
    return Curve(values, np.array(energies) - energy_of(calculator, atoms))


def dihedral_scan(
    calculator: BaseCalculator, atoms: Atoms, dihedral: Sequence[int], angles: ArrayLike
) -> Curve:
    """Turn one side of a bond. Energies are from that of `atoms`.

    Args:
        calculator: any ASE calculator.
        atoms: the molecule.
        dihedral: four atoms' indices. All on the third's side of the middle bond turns.
        angles: in degrees.
    """
    a, b, c, d = dihedral
    side, values, energies = _movable(atoms, b, c), rising(angles), []
    for angle in values:
        moved = bare(atoms)
        moved.set_dihedral(a, b, c, d, angle, mask=side)
        energies.append(energy_of(calculator, moved))
    return Curve(values, np.array(energies) - energy_of(calculator, atoms))


def is_isolated(atoms: Atoms, reach: float) -> bool:
    """In open space, or whole within a periodic box and clear of its images."""
    if not atoms.pbc.any():
        return True
    alone = Atoms(atoms.numbers, atoms.positions)
    return len(find_bonds(atoms, reach).centre) == len(find_bonds(alone, reach).centre)


def largest_molecule(atoms: Atoms) -> Atoms | None:
    """The largest molecule, made whole and with no cell; None if bonds run through the cell."""
    radii = BONDED * covalent_radii[atoms.numbers]
    bonds = find_bonds(atoms, 2 * radii.max())
    near = np.linalg.norm(bonds.vectors, axis=1) < radii[bonds.centre] + radii[bonds.neighbour]
    centre, neighbour, vectors = bonds.centre[near], bonds.neighbour[near], bonds.vectors[near]
    links = coo_matrix((np.ones(len(centre)), (centre, neighbour)), shape=(len(atoms),) * 2)
    parts = connected_components(links, directed=False)[1]
    inside = parts == np.bincount(parts).argmax()
    order, parents = breadth_first_order(links, inside.argmax())
    positions, is_followed = np.zeros((len(atoms), 3)), centre == parents[neighbour]
    positions[neighbour[is_followed]] = vectors[is_followed]
    for atom in order[1:]:
        positions[atom] += positions[parents[atom]]
    mismatch = (positions[neighbour] - positions[centre] - vectors)[inside[centre]]
    if inside.sum() < 2 or np.abs(mismatch).max() > 1e-3:
        return None
    return Atoms(atoms.numbers[inside], positions[inside])
