"""CP2K's units, formats, methods and restarts, with made-up numbers."""

import numpy as np
import pytest
from ase import units
from samples import CP2K_OUTPUT

from bobop import InputError, read_dataset
from bobop.data.structure import read_structure

FORCES = np.array([[0.01, 0.02, 0.03], [-0.01, -0.02, -0.03]])
PLACES = np.array([[0, 0, 0], [1.6, 0, 0]])
ATOMIC_FORCE = units.Hartree / units.Bohr
ENERGY = "energy [a.u.]:              -19.500000000000000"
DYNAMICS = CP2K_OUTPUT.replace("ENERGY_FORCE", "MD")


@pytest.fixture
def read(tmp_path):
    def read_files(**files):
        for name, text in files.items():
            (tmp_path / NAMES[name]).write_text(text)
        return read_dataset(tmp_path)

    return read_files


NAMES = {"out": "run.out", "inp": "run.inp", "cell": "run-1.cell", "stress": "run-1.stress"}
NAMES |= {kind: f"run-{kind}-1.xyz" for kind in ("pos", "frc")}


def frame(vectors, step=0, energy=-19.5, comment="i = {0:8}, time = 0.500, E = {1:20.10f}"):
    (a, b, c), (d, e, f) = vectors
    return f"2\n{comment.format(step, energy)}\n Si {a} {b} {c}\n O {d} {e} {f}\n"


def section(path, *lines):
    names = path.split("/")
    return "".join(
        f"{line}\n" for line in [*("&" + n for n in names), *lines, *["&END"] * len(names)]
    )


@pytest.mark.parametrize(
    ("unit", "in_a_hartree"),
    [("eV", 27.211383856556), ("kcalmol", 627.509468713739), ("Ry", 2), ("kjmol", 2625.499617098)],
)
def test_an_energy_in_any_unit_is_read_and_found_from_its_trajectory(read, unit, in_a_hartree):
    text = DYNAMICS.replace(ENERGY, f"energy [{unit}]  {-19.5 * in_a_hartree:.12f}")
    for (atoms,) in (read(out=text), read(pos=frame(PLACES))):
        assert atoms.get_potential_energy() == pytest.approx(-19.5 * units.Hartree, abs=1e-6)
        np.testing.assert_allclose(atoms.get_forces(), FORCES * ATOMIC_FORCE)


def test_the_units_of_forces_and_stress(read):
    text = CP2K_OUTPUT.replace("FORCES in [a.u.]", "FORCES in [kcalmol*nm^-1]")
    (atoms,) = read(out=text.replace("[GPa]", "[atm]"))
    np.testing.assert_allclose(atoms.get_forces(), FORCES * 0.0433641 / 10, 1e-6)
    assert atoms.get_stress()[0] / units.GPa == pytest.approx(-1.01325e-4)


def test_a_gap_is_no_energy(read):
    gap = " ENERGY| Total FORCE_EVAL ( SIRIUS ) gap [hartree]   0.1\n"
    (atoms,) = read(out=CP2K_OUTPUT.replace(" ATOMIC FORCES", gap + " ATOMIC FORCES"))
    np.testing.assert_allclose(atoms.get_forces(), FORCES * ATOMIC_FORCE)


def test_a_cells_angles_give_the_digits_that_its_vectors_lack(read):
    angles = "".join(
        f" CELL| Angle {name} [degree]:   {angle:.6f}\n"
        for name, angle in (("(b,c), alpha", 90), ("(a,c), beta ", 90.004), ("(a,b), gamma", 90))
    )
    (atoms,) = read(out=CP2K_OUTPUT.replace("       6.000\n", "       6.000\n" + angles))
    assert atoms.cell.angles()[1] == pytest.approx(90.004)


@pytest.mark.parametrize("source", ["inp", "out"])
def test_the_units_of_a_trajectory_come_from_the_input_or_the_output(read, source):
    chosen = "&TRAJECTORY\nUNIT bohr\n&END\n&FORCES\nUNIT eV*angstrom^-1\n&END"
    text = section("MOTION/PRINT", chosen) if source == "inp" else DYNAMICS
    files = {"pos": frame(PLACES / units.Bohr), "frc": frame(FORCES * ATOMIC_FORCE), source: text}
    (atoms,) = read(**files)
    np.testing.assert_allclose(atoms.positions, PLACES)
    np.testing.assert_allclose(atoms.get_forces(), FORCES * ATOMIC_FORCE, 1e-6)


@pytest.mark.parametrize("layout", ['Properties="species:S:1:{}:R:3"', 'Properties={} pbc="T T T"'])
def test_extended_xyz_from_cp2k_is_in_hartree(read, layout):
    def comment(name):
        start = f'Lattice="4.0 0 0 0 5.0 0 0 0 6.5" {layout.format(name)}'
        return start + " Step={} Time=0.000 Energy={:.10f}"

    (atoms,) = read(
        pos=frame(PLACES, comment=comment("pos")), frc=frame(FORCES, comment=comment("force"))
    )
    assert atoms.get_potential_energy() == pytest.approx(-19.5 * units.Hartree)
    assert atoms.pbc.all() and atoms.cell.lengths().tolist() == [4, 5, 6.5]
    np.testing.assert_allclose(atoms.get_forces(), FORCES * ATOMIC_FORCE)


def test_each_attempt_at_a_step_has_its_own_cell_and_stress(read):
    first, second = read(
        pos=frame(PLACES, 7) + frame(PLACES, 7, -19.6),
        cell="7 1.0 4 0 0 0 5 0 0 0 6 120\n7 1.0 5 0 0 0 5 0 0 0 6 150\n",
        stress="7 1.0 1e4 0 0 0 0 0 0 0 0\n7 1.0 2e4 0 0 0 0 0 0 0 0\n",
    )
    assert (first.cell[0, 0], second.cell[0, 0]) == (4, 5)
    assert [a.get_stress()[0] / units.GPa for a in (first, second)] == pytest.approx([-1, -2])


def test_each_run_of_an_output_has_its_own_elements_and_charge(read):
    banner = " CP2K| version string:   CP2K version 2026.2\n"
    ion = CP2K_OUTPUT.replace("Si  14", "Ge  32").replace(" CELL|", " DFT| Charge  -1\n CELL|", 1)
    frames = read(out=banner + ion + banner + CP2K_OUTPUT)
    assert [(str(a.symbols), a.info.get("charge")) for a in frames] == [("GeO", -1), ("SiO", None)]


def with_line(line, text=DYNAMICS):
    return text.replace(" ENERGY|", f"{line}\n ENERGY|")


@pytest.mark.parametrize(
    ("files", "reason"),
    [
        ({"out": DYNAMICS.replace("( QS )", "( FIST )")}, "from a force field"),
        ({"out": DYNAMICS.replace("( QS )", "( NNP )")}, "from a force field"),
        ({"inp": section("FORCE_EVAL", "METHOD Fist")}, "from a force field"),
        ({"out": with_line("  Electric field interaction energy:  -0.0017")}, "applied field"),
        ({"out": with_line(" DOF| Number of intermolecular restraints   1")}, "or a bias"),
        ({"out": with_line(" METADYN| Meta").replace("19.500", "19.400")}, "or a bias"),
        (
            {
                "out": with_line("  Total energy:   -19.7"),
                "inp": section("FORCE_EVAL/EXTERNAL_POTENTIAL", "FUNCTION X"),
            },
            "under external forces",
        ),
    ],
)
def test_runs_that_give_no_labels_still_give_a_structure(read, tmp_path, files, reason):
    with pytest.raises(InputError, match=f"left out: 1 .*{reason}"):
        read(pos=frame(PLACES), **files)
    np.testing.assert_allclose(read_structure(str(tmp_path / NAMES["pos"])).positions, PLACES)


@pytest.mark.parametrize(
    ("line", "warning"),
    [
        ("  Repulsive potential energy:   0.04", "tight binding"),
        (" QS| Method:      OFGPW", "orbital-free"),
        ("  Total charge density on r-space grids:   0.9991", "charged"),
        ("  Total energy:   -19.7", "not that of its SCF cycle"),
        ("  Total energy:   -19.50000001\n DOF| Number of intermolecular restraints  0", None),
    ],
)
def test_labels_of_another_kind_are_kept_with_a_warning(read, caplog, line, warning):
    (atoms,) = read(out=with_line(line, CP2K_OUTPUT))
    assert atoms.get_potential_energy() == pytest.approx(-19.5 * units.Hartree)
    assert warning in caplog.text if warning else not caplog.text


def test_a_replay_does_not_start_from_the_inputs_atoms(read):
    with pytest.raises(InputError, match="without positions"):
        read(out=with_line(" MD_PAR| Ensemble type     REFTRAJ"))
