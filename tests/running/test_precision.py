"""Unless a dtype is named, static work is in double precision, and dynamics in single."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk
from ase.calculators.fd import calculate_numerical_forces
from ase.md.langevin import Langevin
from ase.optimize import BFGSLineSearch

import bobop
from bobop import analysis
from bobop.analysis import cost, dynamics

SILICON = """clear
units metal
atom_modify map array
lattice diamond 5.468
region box prism 0 1 0 1 0 1 0 0 0
create_box 2 box
create_atoms 1 box
mass * 28.0855
displace_atoms all random 0.1 0.1 0.1 1 units box
velocity all create 600 1
pair_style bobop {dtype}
pair_coeff * * si.bobop Si Si
compute virial all pressure NULL virial
"""
NVE = "fix move all nve\n"
# Each ends with a number to compare, or writes a matrix.
STATIC = {
    "run 0": (f"{NVE}run 0", "press"),
    "no integrator": ("run 2", "pe"),
    "minimize": (f"{NVE}minimize 0 1e-8 20 200", "fnorm"),
    "box/relax": ("fix box all box/relax tri 0\nmin_style sd\nminimize 0 1e-8 20 200", "lx"),
    "rerun": (f"{NVE}write_dump all atom a.dump\nrun 2\nrerun a.dump dump x y z", "pe"),
    "restart": (
        "write_restart a.restart\nclear\nread_restart a.restart\npair_style bobop {dtype}\n"
        "pair_coeff * * si.bobop Si Si\nrun 0",
        "pe",
    ),
}
# Within dynamics, whose own rounding moves the atoms by far less than the tolerance.
DIFFERENCES = {
    "born": ("compute d all born/matrix numdiff 1e-6 virial", "c_d[1]"),
    "numdiff": ("fix n all numdiff 1 1e-6\ncompute d all reduce max f_n[1]", "c_d"),
    "numdiff/virial": ("fix d all numdiff/virial 1 1e-6", "f_d[1]"),
}


@pytest.fixture
def printed(lammps):
    """Runs each script on a new cell of silicon, and returns the values of its expression."""
    bobop.load("silicon").save("si.bobop")

    def run_each(scripts, dtype=""):
        text = "".join(f'{SILICON}{body}\nprint "= $({value}:%.17g)"\n' for body, value in scripts)
        process = lammps.script(text.replace("{dtype}", dtype))
        assert process.returncode == 0, process.stdout[-2000:]
        return [float(value) for value in re.findall(r"(?m)^= (\S+)", process.stdout)]

    return run_each


def test_static_work_in_lammps(printed):
    found, double, single = (
        dict(zip(STATIC, printed(STATIC.values(), dtype), strict=True))
        for dtype in ("", "dtype float64", "dtype float32")
    )
    assert found == pytest.approx(double, rel=1e-13)
    assert all(single[name] != pytest.approx(double[name], rel=1e-11) for name in STATIC)


@pytest.mark.parametrize("command", ["dynamical_matrix", "third_order"])
def test_force_constants_in_lammps(printed, command):
    found = []
    for dtype in ("", "dtype float64"):
        body = f"{NVE}run 0\ngroup two id 1 5\n{command} two regular 1e-5 file matrix.txt"
        printed([(body, "atoms")], dtype)
        found.append(Path("matrix.txt").read_text())
    assert found[0] == found[1] != ""


def test_finite_differences_within_dynamics_in_lammps(printed):
    scripts = [
        (f"{NVE}{body}\nthermo_style custom step pe {value}\nthermo 1\nrun 2", value)
        for body, value in DIFFERENCES.values()
    ]
    assert printed(scripts) == pytest.approx(printed(scripts, "dtype float64"), rel=1e-5)


def test_a_monte_carlo_trial_that_changes_nothing_is_always_accepted(printed):
    """Both types are silicon. So near 0 K, a change of precision within a trial would decide it."""
    body = f"set atom 1*4 type 2\n{NVE}fix swap all atom/swap 1 1 7 1e-5 ke no types 1 2\nrun 30"
    assert printed([(body, "f_swap[2]")]) == [30]


def test_dynamics_in_lammps_is_in_single_precision(printed):
    runs = [
        f"{NVE}run 3",
        f"{NVE}thermo 1\nrun 0\nrun 3 pre no",
        "fix move all npt temp 600 600 0.1 iso 0 0 1\nrun 3",
        f"{NVE}run_style respa 2 2 pair 2\nrun 3",
    ]
    scripts = [(f"{run}\nvariable last equal $(pe:%.17g)\nrun 0", "v_last-pe") for run in runs]
    assert all(1e-9 < abs(error) < 1e-4 for error in printed(scripts))
    assert printed(scripts, "dtype float64") == pytest.approx([0] * len(runs), abs=1e-11)


def warm_silicon(**options):
    atoms = bulk("Si", a=5.468, cubic=True)
    atoms.rattle(0.05)
    dynamics.draw_velocities(atoms, 600, np.random.default_rng(0))
    atoms.calc = bobop.BOBOPCalculator("silicon", **options)
    return atoms


def rounding(calculator):
    """The error of the forces that it gave last."""
    exact = bobop.BOBOPCalculator("silicon", dtype="float64").get_forces(calculator.atoms)
    return np.abs(calculator.results["forces"] - exact).max()


@pytest.mark.parametrize("ensemble", ["nve", "nvt", "npt", "langevin"])
def test_ases_dynamics_is_in_single_precision(ensemble):
    atoms, rng = warm_silicon(), np.random.default_rng(0)
    run = dynamics.integrator(atoms, ensemble.replace("langevin", "nve"), 1.0, 600, 0, rng)
    if ensemble == "langevin":
        run = Langevin(atoms, units.fs, temperature_K=600, friction=0.01, fixcm=False, rng=rng)
    run.run(1)  # Langevin's first step shows no change of the momenta
    for _ in range(4):
        run.run(1)
        assert 1e-8 < rounding(atoms.calc) < 1e-4


@pytest.mark.parametrize("backend", ["engine", "torch"])
def test_finite_differences_in_ase_are_exact_even_after_dynamics(backend):
    atoms = warm_silicon(backend=backend)
    dynamics.integrator(atoms, "nve", 1.0, 0, 0, None).run(2)
    assert rounding(atoms.calc) > 1e-8
    found = calculate_numerical_forces(atoms, 1e-6, iatoms=[0])
    np.testing.assert_allclose(found[0], atoms.get_forces()[0], atol=1e-7)


def test_relaxations_reach_a_tight_tolerance():
    atoms = warm_silicon()
    assert analysis.relax(atoms.calc, atoms, fmax=5e-7).converged
    assert BFGSLineSearch(atoms, logfile=None).run(fmax=1e-5, steps=100)


def test_a_named_dtype_holds_for_all_work():
    single, double = warm_silicon(dtype="float32"), warm_silicon(dtype="float64")
    single.get_forces()
    dynamics.integrator(double, "nve", 1.0, 0, 0, None).run(2)
    assert rounding(double.calc) < 1e-12 and rounding(single.calc) > 1e-8


def test_the_cost_of_a_step_is_that_of_dynamics():
    atoms = warm_silicon()
    cost.costs([atoms.calc], atoms, rounds=1)
    assert rounding(atoms.calc) > 1e-8
