"""Putting any cell that ASE accepts into the form that supercells and other libraries need."""

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from bobop.bonds import check_geometry, heights_of, periodic_cell
from bobop.errors import InputError

_SKEWED = 0.5  # a cell's heights multiply to less than this share of its compact form's


def compact(atoms: Atoms) -> Atoms:
    """The same structure, not turned, in a cell that is neither left-handed nor very skewed.

    A cell that is already so is kept.
    """
    check_geometry(atoms)
    found, cell = atoms.copy(), periodic_cell(atoms)
    reduced, transform = minkowski_reduce(cell, atoms.pbc)
    if heights_of(cell).prod() < _SKEWED * heights_of(np.array(reduced)).prod():
        found.cell = transform @ atoms.cell.array
    if atoms.pbc.all() and np.linalg.det(found.cell) < 0:
        found.cell = -found.cell.array
    return found


def enclosed(atoms: Atoms, gap: float) -> Atoms:
    """Compact and periodic all round, with `gap` Å for each open direction or wider vacuum."""
    found = compact(atoms)
    cell = periodic_cell(found)
    places, heights = found.positions @ np.linalg.inv(cell), heights_of(cell)
    for axis in range(3):
        own = places[:, axis]
        if found.pbc[axis]:
            ordered = np.sort(own % 1)
            voids = np.diff(ordered, append=ordered[0] + 1)
            if voids.max() * heights[axis] <= gap:
                continue
            own -= np.floor(own - ordered[voids.argmax()] - voids.max() / 2)
        stretch = np.ptp(own) + gap / heights[axis]
        places[:, axis], cell[axis] = (own - own.min()) / stretch, cell[axis] * stretch
    found.positions, found.cell, found.pbc = places @ cell, cell, True
    return compact(found)


def at_least(atoms: Atoms, width: float) -> tuple[int, int, int]:
    """The repeats that make a cell this wide between each two of its periodic faces."""
    repeats = np.ceil(width / heights_of(periodic_cell(atoms)) - 1e-6)
    a, b, c = np.maximum(repeats * atoms.pbc, 1).tolist()
    return int(a), int(b), int(c)


def require_volume(atoms: Atoms, purpose: str) -> None:
    if not atoms.cell.volume:
        raise InputError(f"{purpose} needs a cell with three lattice vectors that span a volume")
