"""Settings under which a DFT code prints values that are not the converged, complete ones."""

import pytest
from ase import units
from samples import (
    CASTEP_HEAD,
    ESPRESSO_HEAD,
    ESPRESSO_MOVE,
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


@vasp_files
@pytest.mark.parametrize(
    ("tags", "reason"),
    [
        ({"EFOR": "2*0.0 1.0 2*0.0 -1.0"}, "under external forces or a bias"),
        ({"EFOR": "0 0 0 \\"}, "under external forces or a bias"),
        ({"VCA": "1.00 0.50"}, "with virtual atoms"),
        ({"ICORELEVEL": 2}, "not in the ground state"),
        ({"EFOR": "6*0.0", "VCA": "1.00 1.00"}, None),
    ],
)
def test_vasp_runs_that_are_not_plain_dft(read, build, tags, reason):
    frames, left_out = read(*build(tags))
    assert (len(frames), left_out) == ((0, {reason: 1}) if reason else (1, {}))


@pytest.mark.parametrize("charge", [0, -1])
def test_a_cells_charge_is_kept_and_warned_of(read, caplog, charge):
    potentials = "".join(f" POMASS = 28.0; ZVAL = {z}.000    mass and valenz\n" for z in (4, 6))
    types = "".join(
        f"<rc><c>1</c><c>{name}</c><c>28.0</c><c>{z}.000</c><c>PAW_PBE {name}</c></rc>"
        for name, z in (("Si", 4), ("O", 6))
    )
    species = (
        "     atomic species   valence\n   Si1  4.00 28.0 Si( 1.00)\n   Oup  6.00 16.0 O ( 1.00)\n"
    )
    electrons = f"     number of electrons       =  {10 - charge}.00\n{species}\n"
    additions = [
        (outcar({"NELECT": 10 - charge}), "   ions per type", potentials),
        (
            vasprun({"NELECT": 10 - charge}),
            "</atominfo>",
            f'<array name="atomtypes"><set>{types}</set></array>',
        ),
        (("a.pwo", ESPRESSO_HEAD + espresso_step()), "     site n.", electrons),
        (
            ("b.castep", CASTEP_HEAD + castep_step()),
            "   Unit Cell",
            f"net charge of system : {charge}\n",
        ),
    ]
    for (name, text), place, addition in additions:
        caplog.clear()
        (atoms,), _ = read(name, text.replace(place, addition + place))
        assert (atoms.info.get("charge", 0), "charged" in caplog.text) == (charge, bool(charge))


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("External forces energy    =       0.24 Ry", "under external forces or a bias"),
        ("Adding charged plate to compensate the charge", "in an applied field"),
        ("field strength                   =   0.0100 Ry/a.u.", "in an applied field"),
    ],
)
def test_espresso_runs_that_are_not_plain_dft(read, line, reason):
    assert read("a.pwo", f"{ESPRESSO_HEAD}{espresso_step()}     {line}\n") == ([], {reason: 1})


@pytest.mark.parametrize(
    ("lines", "count"),
    [
        ("Atomic positions from file used, from input discarded", 1),
        ("press convergence thresh. = 0.5\n Atomic positions and unit cell read from directory", 1),
        ("Atomic positions and unit cell read from directory:", 2),  # and found to be the same
    ],
)
def test_a_restart_of_espresso_does_not_start_where_its_header_says(read, lines, count):
    text = f"{ESPRESSO_HEAD}     {lines}\n{espresso_step(-7)}{ESPRESSO_MOVE}{espresso_step(-8)}"
    frames, _ = read("a.pwo", text)
    energies = [atoms.get_potential_energy() / units.Ry for atoms in frames]
    assert energies == pytest.approx([-7, -8][-count:])


@pytest.mark.parametrize(("field", "count"), [("0.0 0.0 0.01", 0), ("0.0 0.0 0.0", 1)])
def test_casteps_field_is_in_its_cell_file(read, tmp_path, field, count):
    (tmp_path / "b.cell").write_text(
        f"%BLOCK EXTERNAL_EFIELD\n{field}\n%ENDBLOCK EXTERNAL_EFIELD\n"
    )
    assert len(read("b.castep", CASTEP_HEAD + castep_step())[0]) == count


def test_casteps_pair_potentials_are_no_labels(read):
    text = f"{CASTEP_HEAD} ****** PairParams ******\n{castep_step()}"
    assert read("b.castep", text) == ([], {"from a force field": 1})


def test_casteps_rarer_units(read):
    text = castep_step().replace("     eV", "  cm-1").replace("(GPa)", "(Mbar)")
    (atoms,), _ = read("b.castep", CASTEP_HEAD + text.replace("(eV/A)", "(mHa/Bohr)"))
    assert atoms.get_potential_energy() == pytest.approx(-7.5 * 1.239842e-4)
    assert atoms.get_forces()[0, 0] == pytest.approx(0.1 * 0.05142207)
    assert atoms.get_stress()[0] / units.GPa == pytest.approx(1e4)
