"""DeePMD, n2p2, MLIP, MD17 and ASE's own files."""

import gzip
import pickle
import sqlite3

import ase.db
import ase.io
import numpy as np
import pytest
from ase import units
from ase.constraints import FixAtoms
from helpers import emt_frames

from bobop import InputError, read_dataset
from bobop.data.labels import Labels

FRAMES = emt_frames(3)


def assert_frames(found, labels=("energy", "forces", "stress"), expected=FRAMES):
    assert len(found) == len(expected)
    for atoms, original in zip(found, expected, strict=True):
        assert atoms.get_chemical_symbols() == original.get_chemical_symbols()
        np.testing.assert_allclose(atoms.positions, original.positions, atol=1e-12)
        assert Labels.of(atoms).present == list(labels)
        for name in labels:
            np.testing.assert_allclose(
                atoms.calc.results[name], original.calc.results[name], atol=1e-12
            )
        if "stress" in labels:
            np.testing.assert_allclose(atoms.cell, original.cell)
            assert atoms.pbc.all()


def write_deepmd(folder, raw=False):
    arrays = {
        "coord": [a.positions for a in FRAMES],
        "box": [a.cell.array for a in FRAMES],
        "energy": [a.get_potential_energy() for a in FRAMES],
        "force": [a.get_forces() for a in FRAMES],
        "virial": [-a.get_stress(voigt=False) * a.get_volume() for a in FRAMES],
    }
    folder.mkdir(parents=True)
    (folder / "type.raw").write_text("1\n0 0 0\n")
    (folder / "type_map.raw").write_text("Cu\r\nAu\r\n")
    for name, values in arrays.items():
        rows = np.reshape(values, (3, -1))
        if raw:
            np.savetxt(folder / f"{name}.raw", rows)
            continue
        for number, part in enumerate([rows[:2], rows[2:]]):
            (folder / f"set.00{number}").mkdir(exist_ok=True)
            np.save(folder / f"set.00{number}" / name, part)
    return folder


@pytest.mark.parametrize("raw", [False, True])
def test_deepmd(tmp_path, raw):
    folder = write_deepmd(tmp_path / "deep" / "system", raw)
    assert_frames(read_dataset(tmp_path))
    (folder / "type_map.raw").unlink()
    with pytest.raises(InputError, match=r"system: .*--type-map"):
        read_dataset(folder)
    assert_frames(read_dataset(folder, type_map=["Cu", "Au"]))
    (folder / "nopbc").touch()
    assert not read_dataset(folder, type_map=["Cu", "Au"])[0].pbc.any()


def test_deepmd_mixed_types_and_a_single_set(tmp_path):
    folder = write_deepmd(tmp_path / "system")
    np.save(folder / "set.001/real_atom_types.npy", [[0, 1, -1, 1]])
    (atoms,) = read_dataset(folder / "set.001")
    assert atoms.get_chemical_symbols() == ["Cu", "Au", "Au"]
    np.testing.assert_array_equal(atoms.get_forces(), FRAMES[2].get_forces()[[0, 1, 3]])


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("something was unpickled",)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "set.000/force.npy is cut short"),
        (
            lambda path: np.save(path, np.zeros((1, 12))),
            "force.npy has 1 frames, and set.000/coord.npy has 2",
        ),
        (
            lambda path: np.save(path, np.tile([0, np.nan], (2, 6))),
            "frame 1: NaN .* set.000/force.npy",
        ),
        (lambda path: np.save(path, np.array([Tripwire()])), "not an array"),
        (lambda path: path.with_name("box.npy").unlink(), "box.npy is missing"),
    ],
)
def test_deepmd_faults(tmp_path, damage, message):
    damage(write_deepmd(tmp_path / "system") / "set.000" / "force.npy")
    with pytest.raises(InputError, match=f"system: .*{message}"):
        read_dataset(tmp_path / "system")


def words(*values):
    return " ".join(repr(float(value)) for value in np.concatenate([np.ravel(v) for v in values]))


def n2p2_text(energy=1.0, length=1.0):
    text = ""
    for atoms in FRAMES:
        text += "begin\ncomment made for a test\n"
        text += "".join(f"lattice {words(row / length)}\n" for row in atoms.cell)
        for atom, force in zip(atoms, atoms.get_forces() * length / energy, strict=True):
            text += f"atom {words(atom.position / length)} {atom.symbol} 0.0 0.0 {words(force)}\n"
        text += f"energy {words(atoms.get_potential_energy() / energy)}\ncharge 0.0\nend\n"
    return text


@pytest.mark.parametrize(
    ("sizes", "said"),
    [((1, 1), "eV and angstrom"), ((units.Hartree, units.Bohr), "hartree and bohr")],
)
def test_n2p2_says_which_units_it_takes(tmp_path, caplog, sizes, said):
    (tmp_path / "input.data").write_text(n2p2_text(*sizes))
    frames = read_dataset(tmp_path / "input.data")
    assert_frames(frames, ["energy", "forces"])
    np.testing.assert_allclose(frames[1].cell, FRAMES[1].cell)
    assert said in caplog.text


def test_n2p2_with_unit_options_and_cut_short(tmp_path, caplog):
    path, options = tmp_path / "data.txt", {"energy_unit": "Ry", "length_unit": "angstrom"}
    path.write_text(n2p2_text(units.Ry))
    assert_frames(read_dataset(path, **options), ["energy", "forces"])
    assert not caplog.text
    path.write_text(n2p2_text(units.Ry)[:-20])
    with pytest.raises(InputError, match="frame 3, line 34: the frame is cut short"):
        read_dataset(path, **options)
    assert len(read_dataset(path, skip_bad=True, **options)) == 2


def mlip_text(direct):
    text = ""
    for atoms in FRAMES:
        axes = " ".join(f"{'direct' if direct else 'cartes'}_{axis}" for axis in "xyz")
        places = atoms.get_scaled_positions(wrap=False) if direct else atoms.positions
        text += "BEGIN_CFG\n Size\n 4\n Supercell\n" + "".join(
            f" {words(row)}\n" for row in atoms.cell
        )
        text += f" AtomData:  id type {axes} fx fy fz\n"
        for k, force in enumerate(atoms.get_forces()):
            text += f" {k + 1} {int(k == 0)} {words(places[k], force)}\n"
        text += (
            f" Energy\n {words(atoms.get_potential_energy())}\n PlusStress:  xy xx yy zz yz xz\n"
        )
        text += f" {words(np.roll(atoms.get_stress(), 1) * -atoms.get_volume())}\n"
        text += " Feature EFS_by EMT\nEND_CFG\n\n"
    return text


@pytest.mark.parametrize("direct", [False, True])
def test_mlip(tmp_path, direct):
    path = tmp_path / "train.cfg"
    path.write_text(mlip_text(direct))
    assert_frames(read_dataset(path, type_map=["Cu", "Au"]))
    with pytest.raises(InputError, match="--type-map"):
        read_dataset(path)
    with pytest.raises(InputError, match="has atom types 0 to 1"):
        read_dataset(path, type_map=["Cu"])
    path.write_text(mlip_text(direct).replace(" 4\n Super", " 5\n Super", 1))
    with pytest.raises(InputError, match="frame 1, line 12: Size is 5, and 4 atoms follow"):
        read_dataset(path, type_map=["Cu", "Au"])


@pytest.mark.parametrize(
    "keys", [("z", "R", "E", "F"), ("nuclear_charges", "coords", "energies", "forces")]
)
def test_md17_is_in_kcal_per_mol(tmp_path, keys):
    unit = units.kcal / units.mol
    assert unit == pytest.approx(0.0433641)
    energies = np.array([a.get_potential_energy() for a in FRAMES]) / unit
    arrays = (
        FRAMES[0].numbers.astype(np.uint8),
        [a.positions for a in FRAMES],
        energies[:, None] if "E" in keys else energies,
        np.array([a.get_forces() for a in FRAMES]) / unit,
    )
    np.savez_compressed(
        tmp_path / "m.npz", extra=np.array([Tripwire()]), **dict(zip(keys, arrays, strict=True))
    )
    frames = read_dataset(tmp_path / "m.npz")
    assert_frames(frames, ["energy", "forces"])
    assert not frames[0].pbc.any()
    assert (
        read_dataset(tmp_path / "m.npz", energy_unit="eV")[0].get_potential_energy() == energies[0]
    )


def test_nothing_is_unpickled(tmp_path):
    np.savez(tmp_path / "a.npz", z=[1], R=np.array([Tripwire()]))
    (tmp_path / "b.traj").write_bytes(b"PickleTrajectory" + pickle.dumps(Tripwire()))
    for name in ("a.npz", "b.traj"):
        with pytest.raises(InputError, match=name):
            read_dataset(tmp_path / name)


@pytest.mark.parametrize("suffix", ["traj", "db"])
def test_ase_files_give_the_forces_on_fixed_atoms_as_computed(tmp_path, suffix):
    frames = emt_frames(3)
    for atoms in frames:
        atoms.set_constraint(FixAtoms([0]))
    ase.io.write(tmp_path / f"a.{suffix}", frames)
    found = read_dataset(tmp_path / f"a.{suffix}")
    assert_frames(found)
    np.testing.assert_array_equal(found[0].get_forces()[0], FRAMES[0].get_forces()[0])
    content = (tmp_path / f"a.{suffix}").read_bytes()
    (tmp_path / "packed").write_bytes(gzip.compress(content))
    assert_frames(read_dataset(tmp_path / "packed"))
    (tmp_path / "cut").write_bytes(content[: len(content) * 3 // 4])
    with pytest.raises(InputError, match=r"cut: .*cut short or damaged"):
        read_dataset(tmp_path / "cut")


def test_a_database_may_hold_its_labels_as_data(tmp_path):
    database = ase.db.connect(tmp_path / "a.db")
    for atoms in FRAMES:
        labels = {"REF_forces": atoms.get_forces().tolist()}
        database.write(
            atoms.copy(), REF_energy=atoms.get_potential_energy(), config_type="x", data=labels
        )
    frames = read_dataset(tmp_path / "a.db")
    assert_frames(frames, ["energy", "forces"])
    assert frames[0].info["config_type"] == "x"


def test_another_programs_database_is_left_untouched(tmp_path):
    sqlite3.connect(tmp_path / "a.db").execute("CREATE TABLE mine (x)").connection.close()
    before = (tmp_path / "a.db").read_bytes()
    with pytest.raises(InputError, match="not an ASE database"):
        read_dataset(tmp_path / "a.db")
    assert (tmp_path / "a.db").read_bytes() == before


def test_runner_names_its_columns_after_begin(tmp_path):
    (path := tmp_path / "input.data").write_text(
        "begin position(3) element forces(3) charge spin\n"
        "atom 0 0 0 O 0.1 0.2 0.3 -1.4 0\natom 1 0 0 H -0.1 -0.2 -0.3 0.4 0\n"
        "energy -2\ncharge -1\nend\n"
    )
    (atoms,) = read_dataset(path, energy_unit="eV", length_unit="angstrom")
    assert atoms.get_forces()[0].tolist() == [0.1, 0.2, 0.3] and atoms.info["charge"] == -1


def test_deepmds_capitals_and_further_inputs(tmp_path, caplog):
    files = {"type": "0 1", "type_map": "C CL", "coord": "0 0 0 1.8 0 0", "fparam": "300"}
    for name, text in files.items():
        (tmp_path / f"{name}.raw").write_text(text + "\n")
    (tmp_path / "nopbc").touch()
    assert str(read_dataset(tmp_path)[0].symbols) == "CCl"
    assert "depend on 'fparam'" in caplog.text
