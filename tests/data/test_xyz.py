"""Extended XYZ: its dialects, the ways it gets re-saved, and its faults."""

import bz2
import gzip
import lzma
import re

import ase.io
import numpy as np
import pytest
from ase import units
from ase.calculators.calculator import PropertyNotImplementedError
from helpers import TINY, emt_frames
from hypothesis import given, settings
from hypothesis import strategies as st

import bobop
from bobop import InputError, read_dataset
from bobop.data.labels import Labels
from bobop.data.writing import write_xyz

FRAME = """2
Lattice="4 0 0 0 5 0 0 0 5" Properties=species:S:1:pos:R:3:forces:R:3 energy=-7.5 \
stress="0.01 0.06 0.05 0.06 0.02 0.04 0.05 0.04 0.03" config_type=Bulk note="a b" pbc="T T F"
Si 0.0 0.0 0.0 0.001 0.2 0.3
O 1.5 0.25 0.0 -0.001 -0.2 -0.3
"""
CLEAN = FRAME * 3


@pytest.fixture
def read(tmp_path):
    def read_text(content, name="my data.xyz", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_dataset(tmp_path / name, **options)

    return read_text


def assert_clean(frames):
    assert len(frames) == 3
    for atoms in frames:
        assert atoms.get_chemical_symbols() == ["Si", "O"]
        assert atoms.pbc.tolist() == [True, True, False]
        assert atoms.info["config_type"] == "Bulk"
        np.testing.assert_allclose(atoms.cell, np.diag([4, 5, 5]))
        np.testing.assert_allclose(atoms.positions, [[0, 0, 0], [1.5, 0.25, 0]])
        assert atoms.get_potential_energy() == pytest.approx(-7.5)
        np.testing.assert_allclose(atoms.get_forces(), [[0.001, 0.2, 0.3], [-0.001, -0.2, -0.3]])
        np.testing.assert_allclose(atoms.get_stress(), [0.01, 0.02, 0.03, 0.04, 0.05, 0.06])


def with_stress(replacement, text=CLEAN):
    return re.sub('stress="[^"]*"', replacement, text)


RESAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "files with marks, joined": FRAME.encode("utf-8-sig") * 3,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "cr cr lf": CLEAN.replace("\n", "\r\r\n"),
    "blank lines": "\n" + (FRAME + "\n \n") * 3,
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(" ", "\t"),
    "no-break spaces": CLEAN.replace(" ", "\u00a0"),
    "padding": re.sub("(?m)^(.+)$", r"  \1  ", CLEAN).replace("energy=", "energy = "),
    "fortran": CLEAN.replace("0.001", "1.0D-3").replace("-7.5", "-0.75d+01"),
    "minus signs": CLEAN.replace("-", "−"),
    "atomic numbers": CLEAN.replace("Si ", "14 ").replace("\nO ", "\n8 "),
    "upper case": CLEAN.upper().replace("BULK", "Bulk"),
    "lower case": CLEAN.lower().replace("bulk", "Bulk"),
    "accents, utf-8": CLEAN.replace("a b", "5 Å café"),
    "accents, latin-1": CLEAN.replace("a b", "5 Å café").encode("latin-1"),
    "free text": CLEAN.replace("energy=", "Bob's run empty= energy="),
    "a key inside a quoted value": CLEAN.replace("a b", r"not \"this\" energy=3"),
    "single quotes": CLEAN.replace('"', "'"),
    "brackets": with_stress("stress=[[0.01, 0.06, 0.05], [0.06, 0.02, 0.04], [0.05, 0.04, 0.03]]"),
    "six stresses": with_stress('stress="0.01 0.02 0.03 0.04 0.05 0.06"'),
    "six virials": with_stress('virial="-1 -2 -3 -4 -5 -6"'),
    "keys that agree": CLEAN.replace(
        "energy=", 'virial="-1 -2 -3 -4 -5 -6" free_energy=-7.5 energy='
    ),
    "fixed atoms": re.sub(r"(?m)(0\.3)$", r"\1 F", CLEAN).replace(
        "forces:R:3", "forces:R:3:move_mask:L:1"
    ),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("form", RESAVED)
@pytest.mark.parametrize("name", ["my data [1]@2.xyz", "no_suffix"])
def test_a_resaved_file_gives_the_clean_result(read, form, name):
    assert_clean(read(RESAVED[form], name))


cases = st.sampled_from([str, str.lower, str.upper])


@settings(max_examples=60)
@given(
    st.integers(0, 1000),
    st.sampled_from(["energy", "Energy", "REF_energy", "dft_energy", "free_energy", "TotEnergy"]),
    st.sampled_from(["forces", "force", "REF_forces", "dft_force"]),
    st.sampled_from(["stress", "REF_stress", "virial", "REF_virials", "dft_virial"]),
    st.booleans(),
    cases,
)
def test_every_dialect_reads_back_what_was_written(
    tmp_path, seed, energy, forces, tensor, voigt, case
):
    atoms = emt_frames(1, seed)[0]
    atoms.cell[0] *= -1 if seed % 2 else 1  # a left-handed cell has a positive volume too
    labels = Labels.of(atoms)
    values = labels.stress * (1 if "stress" in tensor else -atoms.get_volume())
    values = values[[0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]] if voigt else values

    def words(array):
        return " ".join(map(repr, np.ravel(array).tolist()))

    comment = (
        f'Lattice="{words(atoms.cell)}" {energy}={labels.energy!r} {tensor}="{words(values)}" '
        f"Properties=species:S:1:{forces}:R:3:pos:R:3"
    )
    rows = [f"{a.symbol} {words(labels.forces[a.index])} {words(a.position)}" for a in atoms]
    (tmp_path / "a.xyz").write_text(case("\n".join(["4", comment, *rows, ""])))
    (found,) = read_dataset(tmp_path / "a.xyz")
    assert found == atoms
    assert found.get_potential_energy() == labels.energy
    np.testing.assert_array_equal(found.get_forces(), labels.forces)
    np.testing.assert_allclose(found.get_stress(voigt=False), labels.stress, atol=1e-15)


@settings(max_examples=30)
@given(
    st.text(st.characters(exclude_categories=["Cs", "Cc", "Zl", "Zp"]), min_size=1).map(
        lambda t: f"<{t}>"
    )
)
def test_written_files_read_back_exactly_and_text_stays_text(tmp_path, text):
    frames = emt_frames(2)
    frames[0].info["config_type"] = text + '" energy=1 \\'
    write_xyz(tmp_path / "a.xyz", frames)
    for found, atoms in zip(read_dataset(tmp_path / "a.xyz"), frames, strict=True):
        assert found == atoms
        assert found.info["config_type"] == atoms.info["config_type"]
        for name in ("energy", "forces", "stress"):
            np.testing.assert_array_equal(found.calc.results[name], atoms.calc.results[name])


def test_agrees_with_ase_both_ways(tmp_path, alloy_file):
    ours = read_dataset(alloy_file)
    write_xyz(tmp_path / "again.xyz", ours)
    for path in (alloy_file, tmp_path / "again.xyz"):
        for found, atoms in zip(ours, ase.io.read(path, ":"), strict=True):
            assert found == atoms
            for name in ("energy", "forces", "stress"):
                np.testing.assert_array_equal(found.calc.results[name], atoms.calc.results[name])


def test_stress_and_virial_give_the_same_fit(read):
    texts = (CLEAN, RESAVED["six virials"], with_stress('virial="1 2 3 4 5 6"'))
    options = {"epochs": 5, "architecture": TINY, "dtype": "float64", "progress": False}
    stress, virial, flipped = (bobop.fit(read(text), **options).pair.log_alpha for text in texts)
    assert (stress - virial).abs().max() < 1e-9 < (stress - flipped).abs().max()


def test_keys_that_disagree_are_named_and_an_option_settles_it(read):
    text = CLEAN.replace("energy=", 'virial="1 2 3 4 5 6" energy=')
    with pytest.raises(InputError, match=r"frame 1, line 2: 'stress' and 'virial'.*--stress-key"):
        read(text)
    assert_clean(read(text, stress_key="stress"))
    assert read(text, virial_key="virial")[0].get_stress()[0] == pytest.approx(-0.01)
    with pytest.raises(InputError, match="'energy' and 'dft_energy' disagree"):
        read(CLEAN.replace("pbc=", "dft_energy=-7.4 pbc="), skip_bad=True)


def test_the_force_consistent_energy_wins_with_a_warning(read, caplog):
    assert_clean(read(CLEAN.replace("energy=", "energy=-7.49 free_energy=")))
    assert "'energy' and 'free_energy' differ" in caplog.text


def test_ref_keys_win_and_another_models_stress_is_not_taken(read, caplog):
    text = CLEAN.replace("energy=", "energy=1.5 REF_energy=").replace(":forces", ":REF_forces")
    with caplog.at_level("INFO", "bobop"):
        assert_clean(read(text.replace("stress=", "REF_stress=")))
    assert "energy from 'REF_energy' on 3 frames" in caplog.text
    assert Labels.of(read(text)[0]).present == ["energy", "forces"]
    assert "--stress-key" in caplog.text


def test_other_keys_need_an_option_and_get_a_hint(read, caplog):
    text = CLEAN.replace("energy=", "energy_xtb=").replace(":forces", ":F").replace("stress=", "S=")
    assert Labels.of(read(text)[0]).present == []
    assert "--energy-key energy_xtb" in caplog.text
    assert_clean(read(text, energy_key="ENERGY_xtb", forces_key="F", stress_key="S"))
    with pytest.raises(InputError, match=r"no frame has a usable 'e_dft'.*energy_xtb"):
        read(text, energy_key="e_dft")


def test_a_missing_label_is_absent_not_zero(read):
    frames = read(
        with_stress("", FRAME)
        + FRAME.replace("energy=-7.5", "")
        + with_stress('virial="' + "-1e6 " * 9 + '"', FRAME)
    )
    assert [Labels.of(atoms).present for atoms in frames] == [
        ["energy", "forces"],
        ["forces", "stress"],
        ["energy", "forces"],
    ]
    with pytest.raises(PropertyNotImplementedError):
        frames[0].get_stress()


def test_units_come_from_options_or_from_the_frame(read):
    atoms = read(FRAME, energy_unit="Hartree", length_unit="bohr")[0]
    assert atoms.get_potential_energy() == pytest.approx(-7.5 * units.Hartree)
    assert atoms.positions[1, 0] == pytest.approx(1.5 * units.Bohr)
    assert atoms.get_forces()[0, 1] == pytest.approx(0.2 * units.Hartree / units.Bohr)
    assert atoms.get_stress()[0] == pytest.approx(0.01 * units.Hartree / units.Bohr**3)
    atoms = read(FRAME.replace("pbc=", "stress-unit=GPa force_unit=kcal/mol/Ang pbc="))[0]
    assert atoms.get_stress()[0] == pytest.approx(0.01 / 160.21766)
    assert atoms.get_forces()[0, 1] == pytest.approx(0.2 / 23.060548)


def test_weights_are_read_under_maces_and_gpumds_names(read):
    info = read(FRAME.replace("pbc=", "Weight=2 config_virials_weight=0.5 pbc="))[0].info
    assert (info["config_weight"], info["config_stress_weight"]) == (4, 0.5)  # GPUMD squares it


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2\n", "3\n", "line 8: the frame is cut short, or its count is wrong"),
        ("2\n", "1\n", "line 8: the frame should end after 1 atoms"),
        ("2\n", "1000000000000\n", "line 5: claims 1000000000000 atoms"),
        ("1.5", "NaN", "line 8: 'NaN' in the column 'pos'"),
        ("-0.2", "*****", r"line 8: '\*+' in the column 'forces'.*overflowed"),
        ("-7.5", "inf", "line 6: 'inf' in 'energy'"),
        ("-7.5", "-7,5", "line 6: '-7,5' in 'energy'"),
        ('Lattice="4 0 0 0 5 0 0 0 5"', "", "line 6: the frame is periodic .*no cell"),
        ("4 0 0 0 5", "0 0 0 0 5", "line 6: .*cell is missing or flat"),
        ('0 0 0 5"', '0 0 5"', "line 6: 'Lattice' has 8 numbers"),
        (" 0.25", "", "line 8: expected 7 columns, found 6"),
        ("Si", "Qq", "line 7: 'Qq' is not an element"),
        ("T T F", "T T maybe", "line 6: pbc should be"),
        ("pbc=", "weight=-1 pbc=", "line 6: config_weight must be"),
    ],
)
def test_a_bad_frame_is_placed_or_skipped_and_counted(read, caplog, old, new, message):
    text = FRAME + FRAME.replace(old, new, 1) + FRAME * 2
    with pytest.raises(InputError, match=f"my data.xyz: frame 2, {message}"):
        read(text)
    assert_clean(read(text, skip_bad=True))
    assert "left out: 1 bad" in caplog.text


def test_a_file_cut_anywhere_is_refused_or_read_right(read, tmp_path):
    ase.io.write(tmp_path / "whole.xyz", emt_frames(2))
    content, whole = (tmp_path / "whole.xyz").read_bytes(), read_dataset(tmp_path / "whole.xyz")
    refused = 0
    for size in range(len(content)):
        try:
            frames = read(content[:size])
        except InputError:
            refused += 1
        else:
            np.testing.assert_array_equal(
                frames[-1].get_forces(), whole[len(frames) - 1].get_forces()
            )
    assert refused == len(content) - 3  # all but the ends of the frames


def test_coincident_atoms_can_be_skipped(read):
    assert_clean(read(FRAME.replace("1.5 0.25", "4.0 0.00") + CLEAN, skip_bad=True))


@pytest.mark.parametrize("name", ["gap", "gpumd", "ref_keys", "windows", "stress_on_some"])
def test_the_shared_cases_read_as_the_clean_file(shared, name):
    clean, frames = (
        ase.io.read(shared / "cases/clean.xyz", ":"),
        read_dataset(shared / f"cases/{name}.xyz"),
    )
    for index, (found, atoms) in enumerate(zip(frames, clean, strict=True)):
        assert found == atoms
        assert found.get_potential_energy() == atoms.get_potential_energy()
        np.testing.assert_allclose(found.get_forces(), atoms.get_forces())
        if (name, index) == ("stress_on_some", 0):
            assert Labels.of(found).stress is None
        else:
            np.testing.assert_allclose(found.get_stress(), atoms.get_stress(), atol=1e-9)


def test_the_shared_faulty_cases(shared):
    with pytest.raises(InputError, match=r"'stress' and 'virial'.*--stress-key"):
        read_dataset(shared / "cases/conflict.xyz")
    with pytest.raises(InputError, match=r"frame 3, line \d+.*cut short"):
        read_dataset(shared / "cases/cut_short.xyz")
    assert len(read_dataset(shared / "cases/cut_short.xyz", skip_bad=True)) == 2


def test_atomic_numbers_that_contradict_the_symbols_get_a_warning(read, caplog):
    assert_clean(read(CLEAN.replace("0.3\n", "0.3 14\n").replace("forces:R:3", "forces:R:3:Z:I:1")))
    assert "'species' and 'Z' disagree" in caplog.text
