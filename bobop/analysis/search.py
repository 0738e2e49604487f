"""Random structure search. The defaults are the paper's, for silicon."""

from collections.abc import Iterable, Iterator
from functools import cache

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from ase.cell import Cell
from ase.spacegroup import Spacegroup

from bobop.analysis.relaxation import Relaxed, relax
from bobop.bonds import find_bonds
from bobop.data.labels import Array
from bobop.errors import InputError

OPERATIONS = (2, 4)  # of a symmetric structure, the identity included
ATTEMPTS = 200  # at placing each orbit, and then at a new cell
GENERAL_SHARE = 0.8  # of the orbits; the rest are on special positions

_SMALL_GROUPS = (*range(2, 47), *range(75, 83), *range(143, 147))  # the rest have more operations

Symmetry = tuple[Array, Array]


def random_structures(
    formula: str,
    count: int,
    *,
    symmetric: bool = False,
    volumes: tuple[float, float] = (12.0, 30.0),
    spacing: float = 1.7,
    seed: int = 0,
) -> list[Atoms]:
    """Atoms placed at random in cells of random shape.

    Args:
        formula: the cell's atoms, such as "Si8".
        count: how many structures.
        symmetric: give each a random space group with two to four operations.
        volumes: the range, in Å³ an atom, that volumes are drawn from evenly.
        spacing: the least distance between atoms, in Å.
        seed: for the random numbers.
    """
    rng, numbers = np.random.default_rng(seed), Atoms(formula).numbers
    volumes_drawn = rng.uniform(*volumes, count) * len(numbers)
    return [draw_cell(numbers, symmetric, volume, spacing, rng) for volume in volumes_drawn]


def draw_cell(
    numbers: np.ndarray,
    symmetric: bool,
    volume: float,
    spacing: float,
    rng: np.random.Generator,
    attempts: int = ATTEMPTS,
) -> Atoms:
    groups = _small_groups() if symmetric else [(np.eye(3)[None], np.zeros((1, 3)))]
    for _ in range(attempts):
        if atoms := _fill(
            numbers, groups[rng.integers(len(groups))], volume, spacing, rng, attempts
        ):
            return atoms
    formula = Atoms(numbers).get_chemical_formula()
    raise InputError(f"{formula} does not fit in {volume:.3g} Å³ with atoms {spacing} Å apart")


@cache
def _small_groups() -> list[Symmetry]:
    """The rotations and translations of each such group, in its primitive cell."""
    groups = []
    for group in map(Spacegroup, _SMALL_GROUPS):
        rotations, shifts = group.get_op()
        _, firsts = np.unique(rotations, axis=0, return_index=True)
        if OPERATIONS[0] <= len(firsts) <= OPERATIONS[1]:
            basis = group.scaled_primitive_cell.T
            inverse = np.linalg.inv(basis)
            groups.append(
                ((inverse @ rotations[firsts] @ basis).round(), shifts[firsts] @ inverse.T)
            )
    return groups


def _cell(rotations: Array, volume: float, rng: np.random.Generator) -> Array:
    while True:
        angles = rng.uniform(60, 120, 3)
        cosines = np.cos(np.radians(angles))
        if 1 - cosines @ cosines + 2 * cosines.prod() > 0.25:  # not nearly flat
            break
    cell = Cell.fromcellpar([*rng.uniform(0.6, 1.4, 3), *angles]).array
    metric = (rotations.transpose(0, 2, 1) @ cell @ cell.T @ rotations).mean(axis=0)
    cell = np.linalg.cholesky(metric)
    return cell * (volume / np.linalg.det(cell)) ** (1 / 3)


def _orbit(symmetry: Symmetry, rng: np.random.Generator) -> Array:
    rotations, shifts = symmetry
    point = rng.random(3)
    if len(rotations) == 1:
        return point[None]
    special = rng.random() > GENERAL_SHARE
    if special:
        # The mean of a point's images under one operation is fixed by it, unless it glides.
        k, images = rng.integers(len(rotations)), [point]
        for _ in range(11):  # 12 is a multiple of each operation's order
            images.append(rotations[k] @ images[-1] + shifts[k])
        point = np.mean(images, axis=0)
    points = (rotations @ point + shifts) % 1
    if not special:
        return points
    return points[np.unique(points.round(6) % 1, axis=0, return_index=True)[1]]


def _fill(
    numbers: np.ndarray,
    symmetry: Symmetry,
    volume: float,
    spacing: float,
    rng: np.random.Generator,
    attempts: int,
) -> Atoms | None:
    cell = _cell(symmetry[0], volume, rng)
    images = (np.indices((3, 3, 3)).reshape(3, -1).T - 1) @ cell
    placed, numbers = np.zeros((0, 3)), np.sort(numbers)
    for end in np.cumsum(np.unique(numbers, return_counts=True)[1]):
        for _ in range(attempts):
            orbit = _orbit(symmetry, rng)
            if len(both := np.vstack([placed, orbit])) > end:
                continue
            steps = orbit[0] - both
            vectors = ((steps - steps.round()) @ cell)[:, None] + images
            if np.count_nonzero(np.einsum("abx,abx->ab", vectors, vectors) < spacing**2) == 1:
                placed = both
            if len(placed) == end:
                break
        else:
            return None
    atoms = Atoms(numbers, placed @ cell, cell=cell, pbc=True)
    return None if len(find_bonds(atoms, spacing).centre) else atoms


def structure_search(
    calculator: BaseCalculator, structures: Iterable[Atoms], pressure: float = 0.0
) -> Iterator[Relaxed]:
    """Relax each structure's atoms and cell, to 0.001 eV/Å. Symmetry is not enforced.

    Args:
        calculator: any ASE calculator that gives a stress.
        structures: the starts, such as those of `random_structures`.
        pressure: in GPa.
    """
    return (relax(calculator, atoms, cell=True, pressure=pressure) for atoms in structures)
