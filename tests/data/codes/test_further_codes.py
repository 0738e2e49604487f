"""CP2K, VASP's ML_AB, ABACUS and Gaussian, on small files in their layouts with made-up numbers."""

import numpy as np
import pytest
from ase import units
from samples import ABACUS, CP2K_OUTPUT, GAUSSIAN, RULE

from bobop import InputError, read_dataset

FORCES = np.array([[0.01, 0.02, 0.03], [-0.01, -0.02, -0.03]])
ATOMIC_UNIT = units.Hartree / units.Bohr

ML_AB = "\n".join(
    [
        " 1.0 Version",
        *("*" * 50, "     The number of configurations", RULE, "         1"),
        *("*" * 50, "     The atom types in the data file", RULE, "     Si O"),
        *("*" * 50, "     Configuration num.      1"),
        *("=" * 50, "     Atom types and atom numbers", RULE, "     Si   1", "     O    1"),
        *("=" * 50, "     Primitive lattice vectors (ang.)", RULE, "4 0 0", "0 5 0", "0 0 6"),
        *("=" * 50, "     Atomic positions (ang.)", RULE, "0 0 0", "1.6 0 0"),
        *("=" * 50, "     Total energy (eV)", RULE, "  -19.5"),
        *("=" * 50, "     Forces (eV ang.^-1)", RULE, "0.01 0.02 0.03", "-0.01 -0.02 -0.03"),
        *("=" * 50, "     Stress (kbar)", RULE, "     XX YY ZZ", RULE, "10 20 30"),
        *(RULE, "     XY YZ ZX", RULE, "6 4 5", ""),
    ]
)

SAMPLES = {"run.out": CP2K_OUTPUT, "ML_AB": ML_AB, "running_scf.log": ABACUS}


@pytest.mark.parametrize("name", SAMPLES)
def test_values_units_and_signs(tmp_path, name):
    (tmp_path / name).write_text(SAMPLES[name])
    (atoms,) = read_dataset(tmp_path)
    energy, force = (units.Hartree, ATOMIC_UNIT) if name == "run.out" else (1, 1)
    assert str(atoms.symbols) == "SiO" and atoms.pbc.all()
    np.testing.assert_allclose(atoms.cell, np.diag([4, 5, 6]))
    np.testing.assert_allclose(atoms.positions, [[0, 0, 0], [1.6, 0, 0]])
    assert atoms.get_potential_energy() == pytest.approx(-19.5 * energy)
    np.testing.assert_allclose(atoms.get_forces(), force * FORCES)
    np.testing.assert_allclose(atoms.get_stress() / units.GPa, [-1, -2, -3, -0.4, -0.5, -0.6])


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("run.out", "SCF run converged in    12 steps", "SCF run NOT converged"),
        ("running_scf.log", "convergence is achieved", "convergence has not been achieved"),
    ],
)
def test_an_unconverged_cycle_gives_no_frame(tmp_path, name, old, new):
    (tmp_path / name).write_text(SAMPLES[name].replace(old, new))
    with pytest.raises(InputError, match="not converged"):
        read_dataset(tmp_path / name)


def cp2k_frames(vectors, steps=(0, 1)):
    frame = "2\n i = {0:8}, time = {0:12.3f}, E = {1:20.10f}\n Si {2} {3} {4}\n O {5} {6} {7}\n"
    return "".join(frame.format(k, -19.5 - k, *np.ravel(vectors) * (1 + k)) for k in steps)


def test_cp2ks_files_are_paired_by_step(tmp_path):
    (tmp_path / "run-pos-1.xyz").write_text(cp2k_frames([[0, 0, 0], [1.1, 0, 0]]))
    (tmp_path / "run-frc-1.xyz").write_text(cp2k_frames(FORCES, steps=[1]))
    (tmp_path / "run-1.cell").write_text(
        "# Step\n0 0.0 4 0 0 0 5 0 0 0 6 120\n1 1.0 5 0 0 0 5 0 0 0 6 150\n"
    )
    (tmp_path / "run-1.stress").write_text("# Step\n1 1.0 3e4 0 0 0 3e4 0 0 0 3e4\n")
    (tmp_path / "run-1.ener").write_text("# Step\n1 1.0 0.03 300 -20.5 -20.47 1.0\n")
    first, second = read_dataset(tmp_path)
    assert "forces" not in first.calc.results
    assert (second.cell[0, 0], second.positions[1, 0]) == (5, 2.2)
    assert second.get_potential_energy() == pytest.approx(-20.5 * units.Hartree)
    np.testing.assert_allclose(second.get_forces(), 2 * ATOMIC_UNIT * FORCES)
    kinetic = 2 / 3 * 0.03 * units.Hartree / 150
    assert second.get_stress()[0] == pytest.approx(kinetic - 3 * units.GPa)


def test_cp2ks_forces_alone_are_not_taken_for_positions(tmp_path):
    (tmp_path / "run-frc-1.xyz").write_text(cp2k_frames(FORCES))
    with pytest.raises(InputError, match="holds CP2K's forces"):
        read_dataset(tmp_path / "run-frc-1.xyz")


def test_an_output_that_ase_reads_is_checked_too(tmp_path):
    def read(x=0.0, y=0.0, warning=""):
        (tmp_path / "a.log").write_text(GAUSSIAN.format(rule=RULE, x=x, y=y, warning=warning))
        return read_dataset(tmp_path / "a.log")[0].calc.results

    assert read(x=0.02)["energy"] == pytest.approx(-100.25 * units.Hartree)
    assert read(x=0.02)["forces"][1, 0] == pytest.approx(0.02 * ATOMIC_UNIT)
    assert "forces" not in read(y=0.02)  # they would turn the molecule
    with pytest.raises(InputError, match="not converged"):
        read(warning=" >>>>>>>>>> Convergence criterion not met.\n")
