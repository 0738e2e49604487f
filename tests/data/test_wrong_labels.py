"""Frames from Python get the rules for files, and wrong labels are not fitted in silence."""

import ase.io
import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.emt import EMT
from ase.calculators.singlepoint import SinglePointCalculator
from ase.constraints import FixAtoms
from helpers import assert_same_model, emt_frames, errors, quick_fit

import bobop
from bobop import InputError, read_dataset
from bobop.data.checks.survey import survey
from bobop.data.labels import Labels
from bobop.training.fitting import split_for
from bobop.training.settings import Settings


def changed(frames, **functions):
    for atoms in frames:
        results = atoms.calc.results
        results |= {name: function(results[name]) for name, function in functions.items()}
    return frames


def under_keys(frames, prefix):
    for atoms in frames:
        results, atoms.calc = atoms.calc.results, None
        atoms.info |= {prefix + name: results[name] for name in ("energy", "stress")}
        atoms.arrays[prefix + "forces"] = results["forces"]
    return frames


def test_a_list_has_the_same_keys_as_a_file():
    expected = quick_fit(emt_frames(12))
    assert_same_model(quick_fit(under_keys(emt_frames(12), "REF_")), expected)
    keys = {f"{name}_key": f"pbe_{name}" for name in ("energy", "forces", "stress")}
    assert_same_model(quick_fit(under_keys(emt_frames(12), "pbe_"), **keys), expected)


def test_results_that_are_another_frames_are_refused():
    frames, shared = emt_frames(4), EMT()
    for atoms in frames:
        atoms.calc = shared
        atoms.get_forces()
    with pytest.raises(InputError, match=r"frame 1: .*results are for another structure"):
        quick_fit(frames)
    frames = emt_frames(4)
    frames[2].positions[0] += 0.1
    with pytest.raises(InputError, match=r"frame 3: .*another structure"):
        quick_fit(frames)


def test_a_frame_that_was_only_wrapped_keeps_its_results():
    (atoms,) = emt_frames(1)
    energy = atoms.get_potential_energy()
    atoms.translate([7, 0, 0])
    atoms.wrap()
    assert read_dataset([atoms])[0].get_potential_energy() == energy


def test_per_atom_stresses_are_not_the_cells_stress():
    atoms = Atoms("Cu", cell=[2.5] * 3, pbc=True)
    atoms.calc = SinglePointCalculator(atoms, energy=1.0, stresses=np.ones((1, 6)))
    assert Labels.of(read_dataset([atoms])[0]).stress is None


@pytest.mark.parametrize(
    ("factor", "remedy"),
    [
        (1 / units.GPa, "--stress-unit GPa"),
        (-10 / units.GPa, "--stress-unit kbar --flip-stress"),
        (-1, "sign is reversed; give --flip-stress"),
    ],
)
def test_a_model_tells_stresses_in_the_wrong_unit_or_sign(
    run, tmp_path, alloy_model, factor, remedy
):
    path = tmp_path / "wrong.xyz"
    ase.io.write(path, changed(emt_frames(12, seed=3), stress=lambda stress: factor * stress))
    assert remedy in run("eval", alloy_model, path)[2]
    _, output, messages = run("eval", alloy_model, path, *remedy[remedy.index("--") :].split())
    assert not messages and "hot" in output


def test_a_fit_to_stresses_in_kbar_says_so_and_keeps_its_forces(caplog):
    frames = changed(emt_frames(40), stress=lambda stress: 10 / units.GPa * stress)
    model = quick_fit(frames, epochs=60)
    assert "--stress-unit kbar" in caplog.text
    assert errors(model, emt_frames(10, seed=1))["force_rmse"] < 250  # of 700 meV/Å


def test_groups_with_different_energy_references_are_named(tmp_path):
    ase.io.write(tmp_path / "a.xyz", emt_frames(20))
    ase.io.write(tmp_path / "b.xyz", emt_frames(20, seed=1))
    assert not survey(read_dataset(tmp_path)).warnings
    ase.io.write(tmp_path / "b.xyz", changed(emt_frames(20, seed=1), energy=lambda e: e - 8))
    (warning,) = survey(read_dataset(tmp_path)).warnings
    assert "different references" in warning and "a.xyz" in warning and "b.xyz" in warning


def test_heads_are_named_and_one_can_be_chosen():
    frames = emt_frames(6)
    for index, atoms in enumerate(frames):
        atoms.info["head"] = "pbe" if index < 4 else "scan"
    assert "'pbe' (4 frames), 'scan' (2 frames)" in survey(read_dataset(frames)).warnings[0]
    assert len(read_dataset(frames, head="scan")) == 2


def test_a_file_that_loses_its_labels_to_anothers_key(tmp_path, caplog):
    ase.io.write(tmp_path / "a.xyz", under_keys(emt_frames(2), "pbe_"))
    ase.io.write(tmp_path / "b.xyz", emt_frames(2, seed=1))
    read_dataset(tmp_path, energy_key="pbe_energy")
    assert "b.xyz has frames with 'energy'" in caplog.text
    assert "--energy-key pbe_energy,energy" in caplog.text
    found = read_dataset(tmp_path, energy_key="pbe_energy,energy")
    expected = [a.get_potential_energy() for a in emt_frames(2) + emt_frames(2, seed=1)]
    assert [atoms.get_potential_energy() for atoms in found] == pytest.approx(expected)


@pytest.mark.parametrize("is_constraint_kept", [True, False])
def test_forces_zeroed_by_a_constraint_are_not_fitted(caplog, is_constraint_kept):
    frames = emt_frames(40)
    for atoms in frames:
        atoms.calc.results["forces"] = atoms.get_forces() * [[0], [1], [1], [1]]
        atoms.constraints = [FixAtoms([0])] * is_constraint_kept
    model = quick_fit(frames, epochs=60)
    assert "constraint" in caplog.text
    assert errors(model, emt_frames(10, seed=1))["force_rmse"] < 100  # 350 if they were fitted


def test_a_label_that_is_all_nan_is_absent():
    frames = emt_frames(2)
    changed(frames[:1], stress=lambda stress: np.nan * stress)
    assert [len(Labels.of(atoms).present) for atoms in read_dataset(frames)] == [2, 3]


def test_gpumds_weights_mean_what_gpumd_says():
    (atoms,) = emt_frames(1)
    atoms.info |= {"weight": 0.1, "energy_weight": 0.0}
    info = read_dataset([atoms])[0].info
    assert (info["config_weight"], info["config_energy_weight"]) == (pytest.approx(0.01), 0)


def test_resume_notices_changed_labels(tmp_path):
    path = tmp_path / "c.bobop"
    quick_fit(emt_frames(12), path, committee=2)
    for name in ("c.bobop", "c.1.bobop"):
        (tmp_path / name).unlink()
    with pytest.raises(InputError, match="labels or weights have changed"):
        quick_fit(changed(emt_frames(12), energy=lambda e: e + 1), path, committee=2, resume=True)
    assert isinstance(quick_fit(emt_frames(12), path, committee=2, resume=True)[1], bobop.BOBOP)


def test_frames_that_each_have_their_own_elements_get_validation_frames():
    rng, frames = np.random.default_rng(0), []
    for _ in range(200):
        atoms = Atoms(21 + rng.permutation(20)[:5], 2.5 * np.eye(5, 3) + rng.random((5, 3)))
        atoms.calc = SinglePointCalculator(atoms, energy=rng.normal())
        frames.append(atoms)
    split = split_for(frames, None, Settings())
    assert len(split.valid) == 10
    assert len({z for atoms in split.train for z in atoms.numbers}) == 20
