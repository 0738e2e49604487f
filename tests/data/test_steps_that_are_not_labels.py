"""Settings under which a DFT code prints values that are not the converged, complete ones."""

import pytest
from ase import units
from samples import (
    CASTEP_HEAD,
    ESPRESSO_HEAD,
    OUTCAR_HEAD,
    castep_step,
    espresso_step,
    outcar_step,
    vasprun_head,
    vasprun_step,
)

from bobop import read_dataset
from bobop.data.checks.survey import survey


@pytest.fixture
def read(tmp_path):
    """Reads the text beside a sound run. Gives the text's frames, and what was left out."""

    def read_text(name, text):
        (tmp_path / "a.castep").write_text(CASTEP_HEAD + castep_step())
        (tmp_path / name).write_text(text)
        frames = read_dataset([tmp_path / "a.castep", tmp_path / name])
        return frames[1:], survey(frames).left_out

    return read_text


def outcar(tags, step=None):
    lines = "".join(f"   {name} = {value}\n" for name, value in tags.items())
    return "OUTCAR", OUTCAR_HEAD + lines + (step or outcar_step())


def vasprun(tags, step=None):
    items = "".join(f'<i name="{name}"> {value}</i>' for name, value in tags.items())
    head = vasprun_head().replace("<parameters>", f"<parameters><separator>{items}</separator>")
    return "vasprun.xml", head + (step or vasprun_step()) + "</modeling>\n"


vasp_files = pytest.mark.parametrize("build", [outcar, vasprun])


@vasp_files
@pytest.mark.parametrize(
    ("tags", "reason"),
    [
        ({"ICHARG": 11}, "not self-consistent"),
        ({"ICHARG": 12}, "not self-consistent"),
        ({"IALGO": 2}, "not self-consistent"),
        ({"ALGO": "EVGW0"}, "not self-consistent"),
        ({"EFIELD": 0.1}, "in an applied field"),
        ({"EFIELD_PEAD": "0 0 0.01"}, "in an applied field"),
        ({"SCALEE": 0.5}, "scaled by SCALEE"),
    ],
)
def test_vasp_steps_that_are_left_out(read, build, tags, reason):
    assert read(*build(tags)) == ([], {reason: 1})


@vasp_files
@pytest.mark.parametrize("tags", [{"ICHARG": 1}, {"ALGO": "Fast"}, {"EFIELD": 0.0}, {"ISIF": 3}])
def test_ordinary_vasp_settings_lose_nothing(read, build, tags):
    (atoms,), left_out = read(*build(tags))
    assert (atoms.get_potential_energy(), left_out) == (-7.5, {})
    assert atoms.get_stress()[0] == pytest.approx(100 * units.GPa)


@vasp_files
def test_isif_1_gives_no_stress(read, build):
    (atoms,), left_out = read(*build({"ISIF": 1}))
    assert set(atoms.calc.results) >= {"energy", "forces"} and "stress" not in atoms.calc.results
    assert left_out == {"stresses that ISIF < 2 leaves incomplete": 1}


@pytest.mark.parametrize(("change", "count"), [("0.3000000E-06", 1), ("0.3000000E-02", 0)])
def test_a_step_that_ends_at_nelm_is_judged_by_its_last_change(read, change, count):
    line = f" total energy-change (2. order) :-{change}  (-{change})\n"
    step = outcar_step(iterations=20).replace("  free energy ", line + "  free energy ")
    assert len(read(*outcar({"EDIFF": "0.1E-05"}, step))[0]) == count


def test_a_response_calculations_iterations_do_not_count_towards_nelm(read):
    frames, _ = read(*vasprun({"LEPSILON": "T", "EDIFF": 1e-6}, vasprun_step(iterations=9)))
    assert [atoms.get_potential_energy() for atoms in frames] == [-7.5]


HYBRID = "     EXX-fraction              =        0.25\n"
THRESHOLD = "     scf convergence threshold =      1.0E-08\n"


def with_accuracy(accuracy):
    line = f"     estimated scf accuracy    <       {accuracy} Ry\n"
    return THRESHOLD + espresso_step().replace("     Forces acting", line + "     Forces acting")


@pytest.mark.parametrize(
    ("body", "reason"),
    [
        (HYBRID + espresso_step(), "not converged"),
        (with_accuracy("0.00310000"), "not converged"),
        (
            "     E field amplitude [Ha a.u.]:  1.0000E-03\n" + espresso_step(),
            "in an applied field",
        ),
        ("     Using Berry phase electric field\n" + espresso_step(), "in an applied field"),
    ],
)
def test_espresso_steps_that_are_left_out(read, body, reason):
    assert read("a.pwo", ESPRESSO_HEAD + body) == ([], {reason: 1})


@pytest.mark.parametrize(
    "body",
    [
        HYBRID + "!    total energy = -5.00000000 Ry\n" + espresso_step().replace("!  ", "!! "),
        with_accuracy("3.0E-09"),
        "     E field amplitude [Ha a.u.]:  0.0000E+00\n" + espresso_step(),
    ],
)
def test_converged_espresso_runs_are_kept(read, body):
    (atoms,), _ = read("a.pwo", ESPRESSO_HEAD + body)
    assert atoms.get_potential_energy() == pytest.approx(-7.5 * units.Ry)


def test_a_slabs_stress_under_a_2d_cutoff_is_left_out(read):
    (atoms,), _ = read("a.pwo", f"{ESPRESSO_HEAD}  running with the 2D cutoff\n{espresso_step()}")
    assert "stress" not in atoms.calc.results and "forces" in atoms.calc.results


def test_only_the_last_of_casteps_trial_cutoffs_is_a_label(read):
    trial = "Calculating total energy with cut-off of  {}.000 eV.\n"
    start = "Calculating finite basis set correction with  2 cut-off energies.\n" + trial.format(
        290
    )
    start += "Final energy, E             =  -6.0000000000     eV\n"
    text = CASTEP_HEAD + castep_step().replace("      1  -1.0", start + "{}      1  -1.0")
    (atoms,), _ = read("b.castep", text.format(trial.format(300)))
    assert atoms.get_potential_energy() == -7.5
    assert read("b.castep", text.partition("{}")[0]) == ([], {"cut short at the end of a run": 1})
