"""Users' functions of a length, and further pair terms, on the engine and in LAMMPS."""

import pickle

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import TINY, assert_same_results, emt_frames, errors, evaluate, python, random_model
from own_blocks import (
    VARIANTS,
    Cosine,
    Dispersion,
    Gaussians,
    Squared,
    bumps,
    variant,
)

import bobop
from bobop import InputError, blocks, heads
from bobop.model.certificate import certify
from bobop.storage import read_members
from bobop.training.data.examples import Batch
from bobop.training.optimiser.loss import Emphasis
from bobop.training.optimiser.objective import EngineObjective, Objective
from bobop.training.optimiser.process_group import ProcessGroup
from bobop.training.settings import Settings

variants = pytest.mark.parametrize("name", VARIANTS)


@variants
def test_the_saved_model_runs_on_the_engine_as_on_torch(tmp_path, name):
    model, atoms = variant(name), emt_frames(2)[1].repeat((2, 1, 1))
    model.save(tmp_path / "m.bobop")
    expected = evaluate(tmp_path / "m.bobop", atoms, backend="torch")
    found = evaluate(tmp_path / "m.bobop", atoms, backend="engine")
    for quantity, tolerance in (("energies", 1e-6), ("forces", 1e-5), ("stress", 1e-6)):
        np.testing.assert_allclose(found[quantity], expected[quantity], rtol=0, atol=tolerance)
    assert_same_results(evaluate(model, atoms, backend="engine", dtype="float32"), expected, 2e-4)
    on_engine, on_torch = (
        bobop.BOBOPCalculator(model, backend=backend, dtype="float64").get_bonds(atoms)
        for backend in ("engine", "torch")
    )
    for column in ("length", "energy"):
        np.testing.assert_allclose(on_engine[column], on_torch[column], atol=1e-7)


@variants
def test_the_gradient_reaches_the_blocks_own_parameters(name):
    model = variant(name)
    frames = [Batch.of_frame(a, model.elements, model.cutoff, Settings()) for a in emt_frames(3)]
    found, expected = (
        make(model, [0], 0.3, ProcessGroup(), *threads).loss_and_gradient(
            Batch.join(frames), Emphasis()
        )[1]
        for make, threads in ((EngineObjective, [2]), (Objective, []))
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-5 * expected.abs().max())


def test_a_fit_on_the_engine_runs_in_a_program_that_lacks_the_blocks(tmp_path, alloy_file):
    path, radial, fixed = tmp_path / "m.bobop", Gaussians(4), Dispersion(6.0)
    terms = [heads.GaussianTerm(2, blocks.TanhCutoff(5.0)), fixed.requires_grad_(False)]
    shape = TINY | {"radial": radial, "terms": terms}
    bobop.fit(alloy_file, path, architecture=shape, epochs=60, backend="engine", progress=False)
    model = bobop.load(path)
    assert errors(path, emt_frames(10, seed=1))["force_rmse"] < 60  # of 700 meV/Å
    assert not torch.equal(model.basis.radial.centres, Gaussians(4).centres)
    assert model.terms[0].heights.any() and model.terms[1].strength == Dispersion(6.0).strength
    script = f"""
import sys, bobop.cli
assert bobop.cli.main(["info", {str(path)!r}]) == 0
assert bobop.cli.main(["eval", {str(path)!r}, {str(alloy_file)!r}]) == 0
assert "torch" not in sys.modules
"""
    stranger = python("-c", script)
    assert stranger.returncode == 0, stranger.stderr
    assert "tabulated    tests.Gaussians" in stranger.stdout


def test_terms_add_to_the_energy_and_to_the_certificate(tmp_path):
    plain, term = random_model(["Cu", "Au"], **TINY), bumps(6.0).double()
    term.heights.data -= 0.2
    model = pickle.loads(pickle.dumps(plain))
    model.terms.append(term)
    dimer, length = Atoms("CuAu", [[0, 0, 0], [2.6, 0, 0]]), torch.tensor([2.6], dtype=float)
    added = evaluate(model, dimer)["energy"] - evaluate(plain, dimer)["energy"]
    assert added == pytest.approx(2 * term(length, torch.tensor([[0, 1]])).item(), abs=1e-8)
    bobop.testing.check_model(model)
    model.save(tmp_path / "m.bobop")
    lowest = certify(read_members(tmp_path / "m.bobop")).pairs["Cu-Au"].lowest_energy
    assert lowest < certify([plain._to_file()]).pairs["Cu-Au"].lowest_energy - 0.1


def test_forces_are_smooth_across_knots_and_below_the_table():
    calculator = bobop.BOBOPCalculator(variant("a pair head alone"), dtype="float64")
    lengths = np.geomspace(0.09, 0.12, 400)
    forces = [calculator.get_forces(Atoms("Cu2", [[0, 0, 0], [r, 0, 0]]))[1, 0] for r in lengths]
    assert min(forces) > 0
    assert np.abs(np.diff(np.log(forces))).max() < 2e-3


class Stepped(Gaussians):
    def forward(self, lengths):
        return super().forward(lengths + 0.1 * (lengths > 2.5))


class Rooted(Gaussians):
    def forward(self, lengths):
        return super().forward((lengths - 1).sqrt())


class Endless(Cosine):
    def forward(self, lengths):
        return torch.exp(-lengths)


class Kinked(Cosine):
    def forward(self, lengths):
        return (1 - lengths / self.radius).clamp(min=0)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"pair": Squared(2, blocks.TanhCutoff(4.0))}, "'tests.Squared' .* not linear in the bond"),
        ({"radial": Stepped(3)}, "'Stepped' .* not smooth near 2.50 Å"),
        ({"radial": Rooted(3)}, "'Rooted' .* not finite near 0.10 Å"),
        ({"pair": heads.MorseHead(2, Endless(4.0))}, "'Endless' .* not zero beyond its radius"),
        ({"pair": heads.MorseHead(2, Kinked(4.0))}, "'Kinked' .* not smooth near 4.00 Å"),
    ],
)
def test_a_block_that_cannot_be_tabulated_is_named_with_the_reason(changes, reason):
    model = random_model(["Cu", "Au"], **TINY | changes)
    with pytest.warns(UserWarning, match=reason):
        assert bobop.BOBOPCalculator(model).backend == "torch"
    with pytest.raises(InputError, match=reason):
        bobop.BOBOPCalculator(model, backend="engine")
