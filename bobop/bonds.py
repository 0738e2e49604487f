"""A structure's bonds as numpy arrays: what the torch graph and the engine's fit start from."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols
from numpy.typing import NDArray

from bobop.errors import InputError

COINCIDENT_DISTANCE = 1e-4  # Å
MAX_NEIGHBOURS = 20_000
MAX_ATOMS_IN_A_CUBE = 2000  # with the cutoff as its edge
MAX_CELL_IMAGES = 1_000_000
MAX_BINS_AN_ATOM, SPARE_BINS = 200, 100_000  # beyond these, a tree is cheaper than empty bins


@dataclass(frozen=True)
class Bonds:
    """Directed bonds, sorted by the atom at their centre. `vectors` point to the neighbour."""

    centre: NDArray[np.int64]
    neighbour: NDArray[np.int64]
    vectors: NDArray[np.float64]


def species_of(atoms: Atoms, elements: Sequence[str]) -> NDArray[np.int64]:
    """Each atom's index in `elements`."""
    table = np.full(len(chemical_symbols), -1, dtype=np.int64)
    table[[atomic_numbers[symbol] for symbol in elements]] = np.arange(len(elements))
    species = table[atoms.numbers]
    if (species < 0).any():
        atom = int(np.argmax(species < 0))
        raise InputError(
            f"atom {atom + 1} is {atoms.symbols[atom]}, an element that the model does not know "
            f"(it has {', '.join(elements)})"
        )
    return species


def check_geometry(atoms: Atoms) -> None:
    """Refuse positions and cells that no neighbour search can use."""
    finite = np.isfinite(atoms.positions).all(axis=1)
    if not finite.all():
        raise InputError(f"the position of atom {np.argmin(finite) + 1} is not a finite number")
    if not np.isfinite(atoms.cell.array).all():
        raise InputError("the cell is not made of finite numbers")
    periodic = atoms.cell.array[atoms.pbc]
    overlaps = periodic @ periodic.T
    if len(periodic) and not np.linalg.det(overlaps) > 1e-15 * math.prod(overlaps.diagonal()):
        raise InputError("the structure is periodic, but its cell is missing or flat")


def heights_of(cell: NDArray[np.float64]) -> NDArray[np.float64]:
    """The distance between each two opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(cell), axis=0)


def periodic_cell(atoms: Atoms) -> NDArray[np.float64]:
    """The cell, with unit normals for the open directions, whose own vectors mean nothing."""
    from ase.geometry import complete_cell

    return complete_cell(atoms.cell.array * atoms.pbc[:, None])


def search_cell(atoms: Atoms, cutoff: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """A compact full-rank cell of the same lattice, and the positions moved inside it.

    Open directions get a vector normal to the periodic ones that spans all the atoms.
    """
    check_geometry(atoms)
    periodic = atoms.pbc
    cell = np.eye(3)
    if periodic.any():
        from ase.geometry import minkowski_reduce

        cell = np.array(minkowski_reduce(periodic_cell(atoms), periodic)[0])
    inverse = np.linalg.inv(cell)
    heights = heights_of(cell)
    images = np.prod(np.where(periodic, 2 * cutoff / heights + 1, 1))
    crowded = periodic.all() and (
        len(atoms) * 4.19 * cutoff**3 > MAX_NEIGHBOURS * abs(np.linalg.det(cell))
    )
    if crowded or images > MAX_CELL_IMAGES:
        raise InputError(
            f"the cell is only {heights[periodic].min():.3g} Å thick and gives an atom more than "
            f"{MAX_NEIGHBOURS} neighbours; are its lengths in Å?"
        )
    fractions = atoms.positions @ inverse
    shifts = np.floor(fractions)
    if len(atoms):
        shifts[:, ~periodic] = fractions.min(axis=0)[~periodic] - 0.5
    positions = atoms.positions - shifts @ cell
    spans = (fractions - shifts).max(axis=0, initial=0.0) + 0.5
    return cell * np.where(periodic, 1.0, np.maximum(spans, cutoff))[:, None], positions


def _check_crowding(positions: NDArray[np.float64], cutoff: float) -> None:
    """Refuse a heap of atoms before listing its pairs fills the memory."""
    if len(positions) <= MAX_ATOMS_IN_A_CUBE:
        return
    most = np.unique(np.floor(positions / cutoff), axis=0, return_counts=True)[1].max()
    if most > MAX_ATOMS_IN_A_CUBE:
        raise InputError(f"{most} atoms lie in one cube of {cutoff:g} Å; are the lengths in Å?")


def _search_bins(
    positions: NDArray[np.float64], cell: NDArray[np.float64], pbc: NDArray[np.bool_], cutoff: float
) -> tuple[np.ndarray, ...]:
    """The quickest for matter, but its time and memory grow with the cell's volume."""
    from matscipy.neighbours import neighbour_list

    return neighbour_list("ijD", positions=positions, cell=cell, pbc=pbc, cutoff=cutoff)


def _search_tree(
    positions: NDArray[np.float64], cell: NDArray[np.float64], pbc: NDArray[np.bool_], cutoff: float
) -> tuple[np.ndarray, ...]:
    """Among the atoms and those of their images that are near the cell."""
    from scipy.spatial import KDTree

    fractions, margins = positions @ np.linalg.inv(cell), cutoff / heights_of(cell)
    owners, shifts = np.arange(len(positions)), np.zeros((len(positions), 3))
    for axis in np.flatnonzero(pbc):
        steps = np.arange(-np.ceil(margins[axis]), np.ceil(margins[axis]) + 1)
        from_middle = np.abs(fractions[owners, axis, None] + steps - 0.5)
        site, step = np.nonzero((from_middle <= 0.5 + margins[axis]) | (steps == 0))
        owners, shifts = owners[site], shifts[site]
        shifts[:, axis] = steps[step]
    sites = positions[owners] + shifts @ cell
    pairs = KDTree(positions).sparse_distance_matrix(KDTree(sites), cutoff, output_type="ndarray")
    is_itself = (owners[pairs["j"]] == pairs["i"]) & ~shifts[pairs["j"]].any(axis=1)
    pairs = pairs[(pairs["v"] < cutoff) & ~is_itself]
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"]))]
    return pairs["i"], owners[pairs["j"]], sites[pairs["j"]] - positions[pairs["i"]]


def find_bonds(atoms: Atoms, cutoff: float) -> Bonds:
    """Every ordered pair closer than `cutoff`; each periodic image is a bond of its own."""
    cell, positions = search_cell(atoms, cutoff)
    if not len(atoms):
        return Bonds(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros((0, 3)))
    _check_crowding(positions, cutoff)
    bins = np.maximum(heights_of(cell) / cutoff, 1).prod()
    search = _search_bins if bins < MAX_BINS_AN_ATOM * len(atoms) + SPARE_BINS else _search_tree
    centre, neighbour, vectors = search(positions, cell, atoms.pbc, float(cutoff))
    coincident = np.flatnonzero((vectors**2).sum(axis=1) < COINCIDENT_DISTANCE**2)
    if len(coincident):
        bond = coincident[0]
        raise InputError(f"atoms {centre[bond] + 1} and {neighbour[bond] + 1} coincide")
    return Bonds(centre.astype(np.int64), neighbour.astype(np.int64), vectors)
