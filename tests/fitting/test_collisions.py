"""Made-up collisions between the data's molecules."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from helpers import emt_frames

import bobop
from bobop.data.labels import Labels
from bobop.training.data.collisions import _repulsion, collisions

ETHANE = Path(__file__).parents[2] / "examples" / "ethane.xyz"


@pytest.fixture(scope="module")
def ethanes():
    return [atoms for atoms in bobop.read_dataset(ETHANE) if len(atoms) == 8][:40]


def with_springs(atoms):
    """Labels that follow from the positions, so that they can be checked after any turn."""
    vectors = atoms.positions - atoms.positions[:, None]
    return Labels((vectors**2).sum() / 4, vectors.sum(axis=1)).attach(atoms.copy())


def test_the_forces_are_those_of_the_energy(ethanes):
    def energy(pair):
        lengths = pair.get_all_distances()[:8, 8:]
        between = _repulsion(lengths, pair.numbers[:8, None], pair.numbers[8:])[0].sum()
        return between + sum(with_springs(a).get_potential_energy() for a in (pair[:8], pair[8:]))

    rng = np.random.default_rng(0)
    for pair in itertools.islice(collisions(list(map(with_springs, ethanes)), 0), 10):
        assert pair.get_potential_energy() == pytest.approx(energy(pair))
        step = 1e-5 * rng.normal(size=(16, 3))
        ahead, behind = (Atoms(pair.numbers, pair.positions + sign * step) for sign in (1, -1))
        work = (pair.get_forces() * step).sum()
        assert (energy(behind) - energy(ahead)) / 2 == pytest.approx(work, rel=1e-5)


def test_a_fit_with_collisions_repels_in_new_ones_and_reports_only_the_data(ethanes):
    models = {
        on: bobop.fit(ethanes, epochs=20, collisions=on, architecture={"order": 3})
        for on in (False, True)
    }
    unseen, errors = list(itertools.islice(collisions(ethanes, 1), 30)), {}
    for on, model in models.items():
        energy = bobop.BOBOPCalculator(model).get_potential_energy
        errors[on] = np.median([abs(energy(a.copy()) - a.get_potential_energy()) for a in unseen])
    assert errors[True] < errors[False] / 2
    for key in ("range", "frames", "shortest_distances"):
        assert models[True].provenance["fit"][key] == models[False].provenance["fit"][key]


def test_a_whole_molecule_in_a_box_collides_and_a_wrapped_one_does_not(ethanes):
    boxed = ethanes[0].copy()
    boxed.center(vacuum=5)
    boxed.pbc = True
    assert len(next(collisions([with_springs(boxed)], 0))) == 16
    boxed.translate(boxed.cell.sum(axis=0) / 2)
    boxed.wrap()
    with pytest.raises(bobop.InputError, match="molecules in vacuum"):
        next(collisions([with_springs(boxed)], 0))


def test_crystals_alone_are_refused(tmp_path, run):
    emt_frames(1)[0].write(tmp_path / "a.xyz")
    code, _, error = run("train", tmp_path / "a.xyz", "-o", tmp_path / "m.bobop", "--collisions")
    assert code == 1
    assert "molecules in vacuum" in error
    assert not (tmp_path / "m.bobop").exists()
