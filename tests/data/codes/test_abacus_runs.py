"""ABACUS's layouts, solvers and restarts, with made-up numbers."""

import numpy as np
import pytest
from ase import units
from samples import ABACUS

from bobop import InputError, read_dataset

HEAD = ABACUS.partition(" charge density")[0]
RESULTS = ABACUS.removeprefix(HEAD)
CELL = "4 0 0\n0 5 0\n0 0 6\n"


@pytest.fixture
def read(tmp_path):
    def read_files(log, **beside):
        for name, text in {"running_md.log": log, **beside}.items():
            (tmp_path / name).write_text(text)
        return read_dataset(tmp_path)

    return read_files


# A step is known by its mark, which is its energy, its oxygen's force and its oxygen's place.
def logged(number, mark, colon=":"):
    forces = f" #TOTAL-FORCE (eV/Angstrom)#\n Si1 {-mark} 0 0\n O1 {mark} 0 0\n"
    return f" STEP OF MOLECULAR DYNAMICS{colon} {number}\n #TOTAL ENERGY# {mark} eV\n{forces}"


def dumped(number, mark, forces=True):
    heading = "INDEX LABEL POSITION (Angstrom)" + " FORCE (eV/Angstrom)" * forces
    rows = f"0 Si 0 0 0{f' {-mark} 0 0' * forces}\n1 O {mark} 0 0{f' {mark} 0 0' * forces}\n"
    cell = f"LATTICE_CONSTANT: 1.0 Angstrom\nLATTICE_VECTORS\n{CELL}"
    return f"MDSTEP:  {number}\n{cell}{heading}\n{rows}\n"


def marks(frames):
    for atoms in frames:
        assert atoms.get_potential_energy() == atoms.get_forces()[1, 0] == atoms.positions[1, 0]
    return [atoms.get_potential_energy() for atoms in frames]


@pytest.mark.parametrize("forces", [True, False])
@pytest.mark.parametrize(("colon", "offset"), [(" :", 0), (":", 0), (":", 1)])
def test_each_step_has_its_own_positions(read, colon, offset, forces):
    steps = list(enumerate([1.6, 1.7, 1.8]))
    log = HEAD + "".join(logged(k + offset, mark, colon) for k, mark in steps)
    assert marks(read(log, MD_dump="".join(dumped(*s, forces) for s in steps))) == [1.6, 1.7, 1.8]


@pytest.mark.parametrize("offset", [0, 1])
def test_a_restart_in_a_folder_of_its_own(read, offset):
    log = HEAD + "".join(logged(k + offset, k / 2) for k in (3, 4, 5, 6))
    assert marks(read(log, MD_dump=dumped(4, 2.0) + dumped(6, 3.0))) == [2, 3]


@pytest.mark.parametrize(
    ("forces", "kept"), [(True, [1.6, 1.7, 1.8, 1.9]), (False, [1.6, 1.7, 1.9])]
)
def test_a_restart_that_goes_back_and_takes_another_path(read, forces, kept):
    runs = [[(0, 1.6), (1, 1.7), (2, 1.8)], [(1, 1.7), (2, 1.9)]]
    log = "".join(HEAD + "".join(logged(k + 1, mark) for k, mark in run) for run in runs)
    dump = "".join(dumped(*step, forces) for run in runs for step in run)
    assert marks(read(log, MD_dump=dump)) == kept


def test_another_runs_dump_gives_no_positions(read):
    with pytest.raises(InputError, match="1 printed without positions"):
        read(HEAD + logged(2, 1.7), MD_dump=dumped(1, 2.5))


def test_dynamics_whose_forces_are_in_stru_files(read):
    def stru(number, mark):
        cell = f"LATTICE_CONSTANT\n{1 / units.Bohr}\n\nLATTICE_VECTORS\n{CELL}"
        atoms = "".join(
            f"{name} #label\n0.0 #magnetism\n1 #number of atoms\n{x} 0 0 m 1 1 1 f {force} 0 0\n"
            for name, x, force in (("Si", 0, -mark), ("O", mark, mark))
        )
        return f"# MD step {number}\n\n{cell}\nATOMIC_POSITIONS\nCartesian_angstrom\n{atoms}"

    step = " --> #ION MOVE#   1\n #TOTAL ENERGY# {} eV\n"
    virial = (
        " VIRIAL (kbar):\n 10 0 0\n 0 10 0\n 0 0 10\n MD TOTAL STRESS (kbar):\n" + " 9 9 9\n" * 3
    )
    log = f"{HEAD} STEP OF MOLECULAR DYNAMICS: 1\n{step.format(1.6)}{virial}{step.format(1.7)}"
    frames = read(log, STRU=stru(1, 1.6) + stru(2, 1.7))
    assert marks(frames) == [1.6, 1.7]
    np.testing.assert_allclose(frames[0].get_stress() / units.GPa, [-1, -1, -1, 0, 0, 0])
    np.testing.assert_allclose(frames[1].cell.lengths(), [4, 5, 6])


def test_cartesian_coordinates_in_the_later_layout(read):
    log = ABACUS.replace("DIRECT COORDINATES", " CARTESIAN COORDINATES ( UNIT =   10.0 Bohr )")
    assert read(log)[0].positions[1, 0] == pytest.approx(4 * units.Bohr)


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("The esolver type has been set to : lj_pot", "from a force field"),
        ("#ENERGY SOLVER# nep_pot", "from a force field"),
        ("#ENERGY SOLVER# ksdft_lcao_tddft", "not in the ground state"),
        ("Amplitute of Efield (Hartree) = 0.01", "in an applied field"),
        ("E_gatefield    0.76    10.39", "in an applied field"),
    ],
)
def test_runs_that_give_no_labels(read, line, reason):
    with pytest.raises(InputError, match=f"left out: 1 {reason}"):
        read(f"{HEAD} {line}\n{RESULTS}")


@pytest.mark.parametrize(
    ("line", "settings", "warning"),
    [
        ("#ENERGY SOLVER# ofdft", "", "orbital-free"),
        ("E_sol_el  -0.01  -0.13", "", "implicit solvent"),
        ("valence electrons = 4\n valence electrons = 6", "nelec  9 #electrons", "charged"),
        ("#ENERGY SOLVER# ksdft_pw\n valence electrons = 4\n valence electrons = 6", "nelec 0", ""),
    ],
)
def test_labels_of_another_kind_are_kept_with_a_warning(read, caplog, line, settings, warning):
    (atoms,) = read(f"{HEAD} {line}\n{RESULTS}", INPUT=settings)
    assert atoms.get_potential_energy() == -19.5
    assert atoms.info.get("charge", 0) == (warning == "charged")
    assert warning in caplog.text if warning else not caplog.text
