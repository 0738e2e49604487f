"""The extrapolation grade, from the engine to the commands."""

import json

import ase.io
import numpy as np
import pytest
from ase.calculators.calculator import PropertyNotImplementedError
from helpers import FILES, assert_same_results, emt_frames, evaluate, quick_fit

import bobop
from bobop.analysis.crystals import scaled
from bobop.engine.grade import Descriptor


def grades(model, atoms, **options):
    return bobop.BOBOPCalculator(model, **options).get_property("grades", atoms)


def test_the_training_data_reach_1_and_strange_structures_pass_2():
    model = quick_fit(frames := emt_frames(200), epochs=1, valid_fraction=0)
    assert max(grades(model, atoms).max() for atoms in frames) == pytest.approx(1, abs=0.01)
    assert np.mean([grades(model, atoms).max() > 2 for atoms in emt_frames(40, seed=1)]) <= 0.1
    surface, swapped = frames[0].repeat(2), frames[0].copy()
    surface.pbc[2], swapped.symbols[:] = False, "Au"
    for atoms in (surface, swapped, scaled(frames[0], 0.85), scaled(frames[0], 1.2)):
        assert grades(model, atoms).max() > 2


def test_the_engine_agrees_with_the_definition(alloy_model, monkeypatch):
    atoms = emt_frames(2, rattle=0.3)[1].repeat((2, 1, 1))
    found = grades(alloy_model, atoms, backend="engine", dtype="float64")
    monkeypatch.setattr(Descriptor, "__call__", Descriptor.by_definition)
    np.testing.assert_allclose(found, grades(alloy_model, atoms, backend="torch"), rtol=1e-4)
    atoms.rotate(40, [1, 2, 3], rotate_cell=True)
    np.testing.assert_allclose(grades(alloy_model, atoms[::-1])[::-1], found, rtol=1e-4)


@pytest.fixture
def start(tmp_path):
    ase.io.write(tmp_path / "start.xyz", emt_frames(1)[0].repeat(2))
    return tmp_path / "start.xyz"


def test_md_shows_the_grade_warns_once_and_can_stop(run, alloy_model, start, tmp_path):
    status, output, messages = run("md", alloy_model, start, "--temperature", 100, "--steps", 200)
    assert status == 0 and not messages and np.loadtxt(output.splitlines())[:, -1].max() < 2
    hot = ["md", alloy_model, start, "--temperature", 9000, "--steps", 400]
    status, _, messages = run(*hot)
    assert status == 0 and messages.count("has left the training data") == 1
    status, output, _ = run(*hot, "--max-grade", 3, "-o", tmp_path / "run.xyz")
    *earlier, last = np.loadtxt(output.splitlines())[:, -1]
    assert status == 3 and max(earlier) <= 3 < last + 0.005
    assert ase.io.read(tmp_path / "run.xyz").arrays["grades"].max() == pytest.approx(last, abs=0.01)


def test_eval_and_select_need_no_committee(run, alloy_model, tmp_path):
    frames, path = emt_frames(8, rattle=0.05), tmp_path / "frames.xyz"
    frames[5] = emt_frames(2, seed=3, rattle=0.5)[1]
    ase.io.write(path, frames)
    found = json.loads(run("eval", alloy_model, path, "--json")[1])
    assert found["frames_over_grade_2"] == 1
    (pick,) = json.loads(run("select", alloy_model, path, "-n", 1, "--json")[1])
    assert pick["index"] == 5 and pick["grade"] == pytest.approx(found["max_grade"], rel=1e-3)


@pytest.mark.parametrize("name", ["version1.bobop", "version1.committee.bobop"])
def test_an_older_model_says_that_it_has_none_and_one_command_adds_it(run, tmp_path, name):
    old, data, new = FILES / name, FILES / "version1.xyz", tmp_path / "new.bobop"
    frames = bobop.read_dataset(data)
    with pytest.raises(PropertyNotImplementedError, match="bobop grade MODEL DATA"):
        grades(old, frames[0])
    assert "bobop grade" in run("info", old)[1]
    assert "bobop grade" in run("md", old, data, "--max-grade", 2)[2]
    ase.io.write(tmp_path / "lone.xyz", ase.Atoms("N"))
    assert run("grade", old, data, tmp_path / "lone.xyz", "-o", new)[0] == 0
    assert max(grades(new, atoms).max() for atoms in frames) == pytest.approx(1, abs=0.01)
    assert_same_results(evaluate(new, frames[0]), evaluate(old, frames[0]), 0)
