"""Each of the paper's studies, at its quick size, on stand-ins for the public data."""

import importlib
import importlib.util
import re
import sys

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.calculators.singlepoint import SinglePointCalculator
from helpers import FILES

import bobop
from benchmarks.paper.labelling import DATA, label_into
from benchmarks.paper.study import integrity


def labelled(model, atoms, count=6, **scan):
    calculator, frames = bobop.BOBOPCalculator(model), []
    for seed in range(count):
        frame = atoms.copy()
        frame.rattle(0.02, seed=seed)
        frame.info = {key: float(seed) for key in scan}
        labels = {name: calculator.get_property(name, frame) for name in ("energy", "forces")}
        frame.calc = SinglePointCalculator(frame, **labels)
        frames.append(frame)
    return frames


@pytest.fixture
def study(tmp_path, monkeypatch, capsys):
    """Writes the files, runs a study on them, and returns its tables' rows by their first cells."""

    def run_study(name, files, *words):
        for path, frames in files.items():
            (tmp_path / path).parent.mkdir(exist_ok=True)
            ase.io.write(tmp_path / path, frames)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, "--quick", "--data", ".", "--work", ".", *words])
        importlib.import_module(f"benchmarks.paper.{name}").main()
        output = capsys.readouterr().out
        assert not re.search(r"\b(nan|inf)\b", output)
        rows = [line[2:-2].split(" | ") for line in output.splitlines() if line.startswith("| ")]
        return {first: rest for first, *rest in reversed(rows)}

    return run_study


def test_silicon(study):
    files = {"silicon/test.xyz": labelled("silicon", bulk("Si"), 2)}
    rows = study("silicon", files, *["--no-peers"] * (importlib.util.find_spec("lammps") is None))
    lattice, _, *stiffness = map(float, rows["bobop"][2:7])
    # PBE: the cell of Zuo et al.'s frames, and the Materials Project's constants for mp-149.
    assert lattice == pytest.approx(5.469, rel=0.005)
    assert stiffness == pytest.approx([144, 53, 75], rel=0.1)
    if "Tersoff" in rows:  # the parameters of 1989; the earlier ones have a C44 of 10 GPa
        assert rows["Tersoff"][2:7] == ["5.432", "98", "143", "75", "69"]


def test_silicon_safety(study):
    assert study("silicon_safety", {})["0"][1] == "5 of 5"


def test_carbon(study):
    assert float(study("carbon", {})["constrained"][1].split()[0]) == pytest.approx(1, abs=1e-3)


def test_liquid_carbon(study):
    assert 4 < float(study("carbon_liquid", {})["500"][1]) < 8  # g/cm³


def test_methane(study):
    rows = study("methane", {})
    assert float(rows["order 3"][-1]) < 1e-10 < float(rows["order 4"][-1])


def test_water(study):
    files = {"ice.xyz": labelled("water", ase.io.read(DATA / "ices.xyz", 0), 2)}
    rows = study("water", files, "--train", "ice.xyz", "--test", "ice.xyz", "--model", "water")
    assert float(rows["O-O peak, Å"][0]) == pytest.approx(2.75, abs=0.1)  # as in ice


def test_ethanol(study):
    frames = labelled("ethanol", molecule("CH3CH2OH"), OH_dist=0, displacement=0)
    names = ("MD", "H_removal", "norm_mode_874", "norm_mode_3005")
    rows = study("ethanol", {f"ethanol/test_{name}.xyz": frames for name in names})
    assert float(rows["test MAE, meV/Å"][0]) < 0.1  # its own labels
    assert float(rows["normal modes, 1/cm"][0].split()[-1]) == pytest.approx(3700, abs=100)  # O-H


def test_3bpa(study):
    frames = labelled("3bpa", ase.io.read(FILES / "3bpa.xyz"))
    files = {"cold.xyz": frames[:3], "hot.xyz": frames[3:]}
    rows = study("three_bpa", files, "--train", "cold.xyz", "--test", "hot.xyz", "--model", "3bpa")
    assert rows["hot.xyz"][0] == "3" and float(rows["hot.xyz"][2]) < 0.1  # its own labels
    assert float(rows["lowest at β = 180°, eV"][0]) > -0.01  # nothing far below the relaxed one


def test_a_broken_bond_is_counted_but_not_one_that_crosses_the_cell():
    whole = Atoms("OH2", [[0.1, 0, 0], [9.1, 0, 0], [0.1, 1, 0]], cell=[10] * 3, pbc=True)
    broken = whole.copy()
    broken.positions[2, 1] = 3
    assert integrity([whole, whole])["bonds ever beyond 2 of it"] == 0
    assert integrity([whole, broken, whole])["bonds ever beyond 2 of it"] == 1


def test_labelling_goes_on_where_it_stopped_and_leaves_out_failures(tmp_path):
    done, path = [], tmp_path / "set.xyz"

    def compute(atoms):
        done.append(len(atoms))
        return None if len(atoms) == 2 else {"energy": -1.0 * len(atoms)}

    for count in (3, 4):
        chains = (Atoms([1] * n, np.outer(range(n), [1, 0, 0])) for n in range(1, count + 1))
        label_into(path, chains, compute, "counting")
    assert done == [1, 2, 3, 4]
    assert [a.get_potential_energy() for a in bobop.read_dataset(path)] == [-1, -3, -4]
