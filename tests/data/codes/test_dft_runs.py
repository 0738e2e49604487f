"""VASP, Quantum ESPRESSO and CASTEP output."""

import gzip

import numpy as np
import pytest
import samples as s
from ase import units

from bobop import InputError, read_dataset
from bobop.data.labels import Labels

RUNS = {
    "OUTCAR": (s.OUTCAR_HEAD, s.outcar_step),
    "vasprun.xml": (s.vasprun_head(), s.vasprun_step),
    "si.castep": (s.CASTEP_HEAD, s.castep_step),
    "pw.out": (s.ESPRESSO_HEAD, lambda energy: s.espresso_step(energy) + s.ESPRESSO_MOVE),
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, **options):
        (tmp_path / "run").write_bytes(text.encode() if isinstance(text, str) else text)
        return read_dataset(tmp_path / "run", **options)

    return read_text


def energies(frames):
    return [round(atoms.get_potential_energy(), 6) for atoms in frames]


@pytest.mark.parametrize("code", ["OUTCAR", "vasprun.xml", "si.castep"])
@pytest.mark.parametrize(
    "resave", [str, lambda t: gzip.compress(t.replace("\n", "\r\n").encode("utf-16"))]
)
def test_the_values_of_a_step(read, code, resave):
    head, step = RUNS[code]
    frames = read(resave(head + step() + step(-7.25)))
    assert energies(frames) == [-7.5, -7.25]  # the free energy, not the one at zero smearing
    atoms = frames[0]
    assert atoms.get_chemical_symbols() == ["Si", "O"]
    assert atoms.pbc.all()
    np.testing.assert_allclose(atoms.cell, [[4, 0, 0], [0, 5, 0], [0, -10, 5]])
    np.testing.assert_allclose(atoms.positions, [[0, 0, 0], [1, 1.25, 0]])
    np.testing.assert_allclose(atoms.get_forces(), [[0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]])
    np.testing.assert_allclose(atoms.get_stress() / units.GPa, [100, 200, -3, -4, -5, -6])


def test_espresso(read):
    text = s.ESPRESSO_HEAD + s.espresso_step() + s.ESPRESSO_MOVE + s.espresso_step(-7.25)
    first, second = frames = read(text + s.ESPRESSO_MOVE + s.ESPRESSO_UNCONVERGED)
    assert frames._left_out == {"not converged": 1}
    assert first.get_chemical_symbols() == ["Si", "O"]
    assert second.get_potential_energy() == pytest.approx(-7.25 * units.Ry)
    np.testing.assert_allclose(first.positions[1] / units.Bohr, [2.5, 1, 0])
    np.testing.assert_allclose(second.positions[1] / units.Bohr, [3.3, 1, 0])
    np.testing.assert_allclose(second.cell / units.Bohr, [[11, 0, 0], [0, 10, 0], [0, 5, 10]])
    np.testing.assert_allclose(
        second.get_forces()[0] * units.Bohr / units.Ry, [0.1, 0.2, 0.3], rtol=1e-6
    )
    stress = first.get_stress() * units.Bohr**3 / units.Ry
    np.testing.assert_allclose(stress, [-1e-3, -2e-3, -3e-3, -4e-4, -5e-4, -6e-4], rtol=1e-6)


@pytest.mark.parametrize(("code", "limit"), [("OUTCAR", 20), ("vasprun.xml", 4)])
def test_vasp_leaves_out_unconverged_and_machine_learned_steps(read, caplog, code, limit):
    head, step = RUNS[code]
    # In an OUTCAR, a computed step follows the force field's own attempt at it.
    attempt = step(-1, learned=True) if code == "OUTCAR" else ""
    steps = [
        attempt + step(-7),
        step(-2, learned=True),
        attempt + step(-3, limit),
        step(-4, learned=True),
    ]
    assert energies(read(head + "".join(steps) + attempt + step(-8))) == [-7, -8]
    assert "2 machine-learned" in caplog.text
    assert "1 not converged" in caplog.text


def test_vasprun_energy_leaves_out_the_pressure_term(read):
    enthalpy = -7.5 + 16.021766 * 0.1 * units.GPa * 100
    assert energies(read(s.vasprun_head(16.021766) + s.vasprun_step(enthalpy))) == [-7.5]


@pytest.mark.parametrize("code", RUNS)
def test_a_run_cut_anywhere_keeps_its_finished_steps_and_misreads_nothing(read, code):
    head, step = RUNS[code]
    first, second = head + step(-7.5), step(-7.25)
    whole = [Labels.of(atoms) for atoms in read(first + second)]
    counted = 0
    for size in range(0, len(second), 7):
        frames = read(first + second[:size])
        counted += frames._left_out["cut short at the end of a run"]
        assert Labels.of(frames[0]).present == ["energy", "forces", "stress"]
        for atoms, expected in zip(frames, whole, strict=False):
            assert {"energy", "forces"} <= set(Labels.of(atoms).present)
            for name in Labels.of(atoms).present:
                np.testing.assert_array_equal(
                    getattr(Labels.of(atoms), name), getattr(expected, name)
                )
    assert counted > len(second) / 7 / 3


@pytest.mark.parametrize("code", RUNS)
@pytest.mark.parametrize("fault", ["NaN", "*********"])
def test_a_bad_number_is_placed_or_skipped(read, code, fault):
    head, step = RUNS[code]
    bad = (
        step(-1)
        .replace(" -0.2", f" {fault} ", 1)
        .replace(f"{fault} 0000000", fault)
        .replace(f"{fault} 00000", fault)
        .replace(f"{fault} 0000", fault)
    )
    text = head + step(-7) + bad + step(-8)
    line = (
        text[: text.index(fault + " ") if fault == "NaN" else text.index(f" {fault} ")].count("\n")
        + 1
    )
    with pytest.raises(InputError, match=f"run: frame 2, line {line}: .* not a finite number"):
        read(text)
    assert len(read(text, skip_bad=True)) == 2


def test_castep_takes_the_dispersion_correction_and_every_appended_run(read):
    corrected = """Dispersion corrected final energy*, Ecor.          =  -7.8000000000     eV
Dispersion corrected final free energy* (Ecor.-TS) =  -8.0000000000     eV
NB dispersion corrected est. 0K energy*            =  -7.9000000000     eV"""
    unconverged = "  Warning: electronic minimisation did not converge when finding ground state."
    steps = [s.castep_step(extra=corrected), s.castep_step(extra=unconverged), s.castep_step(-6)]
    frames = read("".join(s.CASTEP_HEAD + step for step in steps))
    assert energies(frames) == [-8, -6]
    assert frames._left_out == {"not converged": 1}


def test_castep_forces_that_a_constraint_zeroed_are_not_used(read, caplog):
    (atoms,) = read(s.CASTEP_HEAD + s.castep_step(mark=" (cons'd)"))
    assert Labels.of(atoms).present == ["energy", "stress"]
    assert "only as constrained" in caplog.text


def test_a_folder_of_runs_reads_each_run_once_and_in_order(tmp_path):
    for number in (10, 2):
        folder = tmp_path / f"run {number}"
        folder.mkdir()
        (folder / "OUTCAR").write_text(s.OUTCAR_HEAD + s.outcar_step(-number - 0.5))
        (folder / "INCAR").write_text("ENCUT = 500\n")
    (folder / "vasprun.xml").write_text(s.vasprun_head() + s.vasprun_step(-2) + "</modeling>\n")
    assert energies(read_dataset(tmp_path)) == [-2, -10.5]
    assert energies(read_dataset(tmp_path / "*" / "OUTCAR")) == [-2.5, -10.5]


def test_an_outcars_extra_force_columns_are_passed_over(read):
    step = s.outcar_step().replace("(eV/Angst)", "(eV/Angst),   FORCE-w/o vdW (eV/Angst)")
    (atoms,) = read(s.OUTCAR_HEAD + step.replace("0.300000\n", "0.300000   9.0   NaN   9.0\n"))
    np.testing.assert_allclose(atoms.get_forces(), [[0.1, 0.2, 0.3], [-0.1, -0.2, -0.3]])


@pytest.mark.parametrize(("place", "labels"), [("0.250000", 3), ("0.300000", 1)])
def test_castep_forces_printed_with_the_final_geometry_need_that_geometry(read, place, labels):
    geometry, rest = s.castep_step().split("      1  -1.0")
    energy, tables = rest.split("\n\n")
    final = f"\n LBFGS: Final Configuration:\n{geometry.replace('0.250000', place)}{tables}"
    (atoms,) = read(f"{s.CASTEP_HEAD}{geometry}      1  -1.0{energy}{final}")
    assert len(Labels.of(atoms).present) == labels
    np.testing.assert_allclose(atoms.positions[1], [1, 1.25, 0])


def test_an_outcar_that_lists_only_some_of_its_atoms_is_refused(read):
    head = s.OUTCAR_HEAD.replace(
        "   ions per type", " number of ions  NIONS =  3\n   ions per type"
    )
    with pytest.raises(InputError, match="line 8: 'ions per type' lists 2 of the 3 atoms"):
        read(head + s.outcar_step())
