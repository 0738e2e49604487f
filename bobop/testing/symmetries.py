"""The energy does not depend on where a structure is, how it is turned, or how it is listed."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from ase import Atoms

from bobop.blocks.spherical import import_o3
from bobop.model import BOBOP
from bobop.testing._compare import Results, exact_copy, require_same, results


def check_rotation(
    model: BOBOP, atoms: Atoms, seed: int = 0, rotation: np.ndarray | None = None
) -> None:
    """Forces and stress turn with the structure, under a rotation and under a reflection.

    Without a `rotation` matrix, one is drawn from the seed.
    """
    o3 = import_o3()

    exact = exact_copy(model)
    before = results(exact, atoms)
    if rotation is None:
        angles = torch.from_numpy(np.random.default_rng(seed).uniform(0, 2 * np.pi, 3))
        rotation = o3.angles_to_matrix(*angles).numpy()
    for name, matrix in (("a rotation", rotation), ("a reflection", -rotation)):
        turned = atoms.copy()
        turned.positions = atoms.positions @ matrix
        turned.cell = atoms.cell.array @ matrix
        expected = dataclasses.replace(
            before, forces=before.forces @ matrix, stress=matrix.T @ before.stress @ matrix
        )
        require_same(name, results(exact, turned), expected)


def check_translation(model: BOBOP, atoms: Atoms, seed: int = 0) -> None:
    """Nothing changes if all atoms move alike, or each by lattice vectors of its own."""
    exact, rng = exact_copy(model), np.random.default_rng(seed)
    moved = atoms.copy()
    moved.positions += rng.uniform(-20, 20, 3)
    moved.positions += (rng.integers(-3, 4, (len(atoms), 3)) * atoms.pbc) @ atoms.cell.array
    require_same("a translation", results(exact, moved), results(exact, atoms))


def check_permutation(
    model: BOBOP, atoms: Atoms, seed: int = 0, order: Sequence[int] | None = None
) -> None:
    """Each atom keeps its energy and force, whatever its place in the list.

    Without an `order` of the atoms, one is drawn from the seed.
    """
    exact = exact_copy(model)
    before = results(exact, atoms)
    new = np.random.default_rng(seed).permutation(len(atoms)) if order is None else np.array(order)
    if (np.diff(new) > 0).all():
        new = new[::-1]
    expected = Results(before.energy, before.energies[new], before.forces[new], before.stress)
    require_same("a permutation", results(exact, atoms[new]), expected)


def check_cell_doubling(model: BOBOP, atoms: Atoms) -> None:
    """Twice the cell has twice the energy, and the same forces and stress."""
    exact = exact_copy(model)
    one = results(exact, atoms)
    expected = Results(
        2 * one.energy, np.tile(one.energies, 2), np.tile(one.forces, (2, 1)), one.stress
    )
    for axis in np.flatnonzero(atoms.pbc):
        doubled = atoms.repeat([1 + (axis == k) for k in range(3)])
        require_same("doubling the cell", results(exact, doubled), expected)
