"""Results do not depend on how a cell is written down, and vacuum costs nothing."""

import gsd.hoomd
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.io import write
from ase.neighborlist import neighbor_list
from helpers import assert_same_results, evaluate

import bobop
from bobop import InputError, analysis, bonds

LEFT, SKEWED = [[0, 1, 0], [1, 0, 0], [0, 0, 1]], [[1, 0, 0], [17, 1, 0], [-9, 12, -1]]


def silicon(transform=None, periodic=True):
    atoms = bulk("Si", a=5.468, cubic=True)
    atoms.cell, atoms.pbc = (
        (np.eye(3) if transform is None else transform) @ atoms.cell[:],
        periodic,
    )
    return atoms


@pytest.mark.parametrize("seed", range(12))
def test_the_search_for_sparse_structures_finds_ases_bonds(seed, monkeypatch):
    monkeypatch.setattr(bonds, "_search_bins", bonds._search_tree)
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.choice([-2.5, 3, 9], 3)) + rng.normal(0, 0.4, (3, 3))
    atoms = Atoms("H6", rng.normal(0, 3, (6, 3)), cell=cell, pbc=rng.random(3) < 0.7)
    found = bonds.find_bonds(atoms, 4.0)
    assert (np.diff(found.centre) >= 0).all()
    ours = np.column_stack([found.centre, found.neighbour, found.vectors])
    theirs = np.column_stack(neighbor_list("ijD", atoms, 4.0))
    np.testing.assert_allclose(*(a[np.lexsort(a.round(6).T)] for a in (ours, theirs)), atol=1e-9)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("backend", ["engine", "torch"])
def test_a_molecule_across_the_corner_of_a_huge_box(backend):
    alone, boxed = molecule("CH3CH2OH"), molecule("CH3CH2OH", cell=[1e5, 1e5, -1e5], pbc=True)
    found = evaluate("ethanol", boxed, backend=backend)
    del found["stress"]
    assert_same_results(found, evaluate("ethanol", alone, backend=backend), 1e-8)


def test_a_far_atom_leaves_the_forces_on_the_others_alone():
    block = silicon(periodic=False).repeat(5)
    expected = evaluate("silicon", block)
    found = evaluate("silicon", block + Atoms("Si", [[1e6, -1e6, 1e6]]))
    np.testing.assert_allclose(found["forces"][:-1], expected["forces"], atol=1e-10)


def test_three_long_vectors_that_are_nearly_in_a_plane():
    cell = [[300, 0, 0], [-150, 260, 0], [0, 0, 2.5]]
    flat = Atoms("Si1600", np.indices((40, 40, 1)).reshape(3, -1).T * 3.0, cell=cell, pbc=True)
    expected = evaluate("silicon", flat)
    flat.cell[2] -= flat.cell[0] + flat.cell[1]
    assert_same_results(evaluate("silicon", flat), expected)


@pytest.mark.parametrize("transform", [LEFT, SKEWED])
def test_a_crystals_properties(transform):
    calculator = bobop.BOBOPCalculator("silicon")

    def properties(atoms):
        face = np.rint(atoms.cell[:] @ [1, 1, 1] / 5.468).astype(int)
        return [
            analysis.phonon_bands(calculator, atoms, width=8, points=12).frequencies.max(),
            analysis.vacancy_energy(calculator, atoms),
            analysis.surface_energy(calculator, atoms, face, thickness=8),
            analysis.elastic_constants(calculator, atoms)[0, 0],
            analysis.with_dispersion(calculator, "d2").get_potential_energy(atoms),
        ]

    assert properties(silicon(transform)) == pytest.approx(properties(silicon()), rel=1e-4)


@pytest.mark.parametrize(("height", "periodic"), [(0, False), (-0.1, False), (1e5, True)])
def test_a_sheets_third_vector_means_nothing(height, periodic):
    pytest.importorskip("dftd3")
    calculator = bobop.BOBOPCalculator("silicon")

    def properties(atoms):
        return [
            analysis.phonon_bands(calculator, atoms, width=8, points=12).frequencies.max(),
            analysis.with_dispersion(calculator, "d3bj").get_potential_energy(atoms),
            analysis.relax(calculator, atoms, cell=True).energy,
        ]

    expected = properties(silicon(np.diag([1, 1, 20])))
    found = properties(silicon(np.diag([1, 1, height]), [True, True, periodic]))
    assert found == pytest.approx(expected, rel=1e-4)


def test_what_needs_a_volume_says_so():
    sheet, calculator = silicon(np.diag([1, 1, 0]), [1, 1, 0]), bobop.BOBOPCalculator("silicon")
    for function in (analysis.elastic_constants, analysis.equation_of_state):
        with pytest.raises(InputError, match="needs a cell with three lattice vectors"):
            function(calculator, sheet)


def test_diffusion_in_a_skewed_cell():
    steps = np.random.default_rng(0).normal(0, 0.1, (20, 8, 3)).cumsum(axis=0)
    plain, skewed = (
        [Atoms("Si8", step, cell=silicon(transform).cell, pbc=True) for step in steps]
        for transform in (None, SKEWED)
    )
    for atoms in skewed:
        atoms.wrap()
    expected = analysis.diffusion_constant(plain, 1.0)
    assert analysis.diffusion_constant(skewed, 1.0) == pytest.approx(expected)


def test_the_bonds_of_a_skewed_cell_need_no_more_atoms(run, tmp_path):
    write(tmp_path / "a.xyz", silicon(SKEWED))
    assert run("bonds", "silicon", tmp_path / "a.xyz", "-o", tmp_path / "a.gsd")[0] == 0
    with gsd.hoomd.open(tmp_path / "a.gsd") as file:
        assert (file[0].particles.N, file[0].bonds.N) == (64, 128)


def test_errors_on_a_sheet_whose_open_vector_lies_in_it(run, tmp_path):
    sheet = silicon([[1, 0, 0], [0, 1, 0], [1, 0, 0]], [1, 1, 0])
    sheet.info["energy"] = evaluate("silicon", silicon(None, sheet.pbc))["energy"] + 0.008
    write(tmp_path / "a.xyz", sheet)
    status, output, _ = run("eval", "silicon", tmp_path / "a.xyz")
    assert status == 0 and "1.00" in output
