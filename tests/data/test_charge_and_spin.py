"""A structure's charge and magnetic moments survive reading and writing."""

import ase.io
import numpy as np
import pytest
from ase import Atoms

from bobop import read_dataset
from bobop.data.checks.survey import survey
from bobop.data.structure import read_structure
from bobop.data.writing import write_xyz


def ion(moments):
    atoms = Atoms("FeO", [[0, 0, 0], [1.7, 0, 0]], cell=[5] * 3, pbc=True, magmoms=moments)
    atoms.set_initial_charges([2, -1])
    atoms.info = {"charge": 1, "spin": 6, "note": "no concern of a run"}
    return atoms


@pytest.mark.parametrize("moments", [[4, -1], [[0, 0, 4], [0.5, 0, 0]]])
@pytest.mark.parametrize("name", ["ours.xyz", "ases.xyz", "ases.traj"])
@pytest.mark.parametrize("read", [read_structure, ase.io.read, lambda p: read_dataset(p)[0]])
def test_they_read_back(tmp_path, moments, name, read):
    (write_xyz if name == "ours.xyz" else ase.io.write)(tmp_path / name, [ion(moments)])
    atoms = read(str(tmp_path / name))
    np.testing.assert_array_equal(atoms.get_initial_magnetic_moments(), moments)
    np.testing.assert_array_equal(atoms.get_initial_charges(), [2, -1])
    assert (atoms.info["charge"], atoms.info["spin"]) == (1, 6)


def test_a_repeated_cell_holds_the_charge_and_spin_of_all_its_copies(tmp_path):
    write_xyz(tmp_path / "a.xyz", [ion([4, 1])])
    atoms = read_structure(str(tmp_path / "a.xyz"), repeat=(3, 1, 1))
    assert atoms.info == {"charge": 3, "spin": 16}
    assert atoms.get_initial_magnetic_moments().tolist() == [4, 1] * 3


def test_the_same_atoms_with_another_charge_are_warned_of():
    cation, neutral = ion([4, 1]), ion([4, 1])
    neutral.info["charge"] = 0
    neutral.positions[1, 0] += 0.1
    assert "has the same atoms with 1" in " ".join(survey([cation, neutral]).warnings)
    neutral.info["charge"] = 1
    assert not survey([cation, neutral]).warnings
