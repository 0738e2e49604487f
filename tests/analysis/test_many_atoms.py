"""Large structures get the same answers, by ways that never take all pairs of atoms."""

import tracemalloc

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.collections import g2
from helpers import FILES

import bobop
from bobop.analysis.crystals import primitive_cell
from bobop.analysis.holes.ground import grounds_of
from bobop.analysis.holes.hull import lowest_frames
from bobop.analysis.molecules import covalent_bonds, far_side, largest_molecule, outside_rings
from bobop.analysis.report.subject import Subject
from bobop.data.labels import Labels
from bobop.training.data.collisions import collisions


@pytest.mark.parametrize("repeats", [(4, 4, 4), (1, 1, 50), (7, 1, 6)])
def test_a_large_supercell_is_folded_to_its_primitive_cell(repeats):
    atoms = bulk("NaCl", "rocksalt", a=5.6, cubic=True).repeat(repeats)
    atoms.rattle(0.004)
    atoms.cell = atoms.cell[[1, 0, 2]]
    found = primitive_cell(atoms)
    assert found.get_chemical_formula() == "ClNa"
    assert found.cell.volume == pytest.approx(5.6**3 / 4)
    assert found.get_distance(0, 1, mic=True) == pytest.approx(2.8, abs=0.005)


def test_one_defect_leaves_a_large_cell_whole():
    atoms = bulk("Cu", cubic=True).repeat(6)
    assert len(primitive_cell(atoms[1:])) == 863
    atoms.symbols[500] = "Au"
    assert len(primitive_cell(atoms)) == 864


def test_the_bonds_outside_rings():
    flexible = bobop.read_dataset(FILES / "3bpa.xyz")[0]
    for atoms in (flexible, g2["bicyclobutane"], g2["C6H6"], g2["CH3CH2OH"], g2["H2"]):
        pairs = covalent_bonds(atoms)
        expected = [far_side(atoms, *pair) is not None for pair in pairs]
        assert outside_rings(pairs, len(atoms)).tolist() == expected


def test_a_long_chain_is_made_whole():
    line = np.outer(np.arange(3000), [1.3, 0, 0])
    atoms = Atoms("C3000", line - 700, cell=[4000, 20, 20], pbc=True)
    atoms.wrap()
    np.testing.assert_allclose(largest_molecule(atoms).positions, line, atol=1e-8)


def test_a_large_cluster_needs_no_table_of_all_pairs():
    cluster = bulk("Cu", cubic=True).repeat(11)
    cluster.pbc = False
    Labels(0.0, np.zeros((len(cluster), 3)), None).attach(cluster)
    tracemalloc.start()
    (ground,) = grounds_of([cluster], lowest_frames([cluster]), 1)
    pair = next(collisions([cluster], seed=0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert ground.molecule is None and len(pair) == 2 * len(cluster)
    assert peak < 8 * len(cluster) ** 2


def test_a_large_cell_still_gets_a_whole_curve(monkeypatch):
    monkeypatch.setattr("bobop.analysis.report.subject.cohesive_curve", lambda *given: given[2])
    subject = Subject.of("silicon", [], bulk("Si", cubic=True).repeat(12))
    (distances,) = subject.cohesive_curves["Si"]
    assert len(distances) == 12 and distances[0] < 1 and distances[-1] > 4
