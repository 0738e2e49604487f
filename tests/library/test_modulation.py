"""The functions of length and the far end: their definitions, their bounds and their limits."""

import copy

import numpy as np
import pytest
import torch
from ase import Atoms
from helpers import TINY, TWO_ENDED, assert_same_results, emt_frames, evaluate, random_model
from numpy.polynomial.legendre import legvander

import bobop
from bobop import InputError, blocks, heads
from bobop.model.bounds import largest_order
from bobop.testing.structures import random_structure
from bobop.training.start.extension import with_elements
from bobop.training.start.pruning import with_channels


def two_ended(**changes):
    return random_model(["Cu", "Au"], **TINY | TWO_ENDED | changes)


def test_the_far_end_is_its_sums_over_neighbours():
    block = two_ended(far_lmax=4).modulation.contexts[1].requires_grad_(False)
    graph = bobop.Graph.from_atoms(emt_frames(2)[1], ["Cu", "Au"], 4.0)
    matrices = torch.tensordot(block.embedding, block.weights, 1)[graph.bond_species.unbind(1)]
    weights = torch.einsum("ek,eko->eo", block.lengths(graph), matrices).view(-1, 5, 2).numpy()
    weights *= ((1 - (graph.lengths / 4) ** 2) ** 3).numpy()[:, None, None]
    u = (graph.vectors / graph.lengths[:, None]).numpy()
    for bond, found in enumerate(block(graph).numpy()):
        near, far = (graph.centre == end[bond] for end in (graph.centre, graph.neighbour))
        along = np.einsum("hlq,hl->lq", weights[far], legvander(u[far] @ u[bond], 4))
        angles = legvander(u[near] @ u[far].T, 4)
        across = np.einsum("klq,hlq,khl->lq", weights[near], weights[far], angles)
        x = np.concatenate([along, across]).ravel()
        np.testing.assert_allclose(found, x / np.sqrt(1 + x @ x), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "feels_it"),
    [({"far_channels": 0}, False), ({"dihedral": False}, False), ({}, True)],
)
def test_only_the_dihedral_term_feels_a_twist(changes, feels_it):
    """Atoms two bonds apart are beyond the cutoff, so no other angle changes."""

    def energy(twist):
        end = [2.5 + 1.5, 2 * np.cos(twist), 2 * np.sin(twist)]
        chain = Atoms("Cu4", [[-1.5, 2, 0], [0, 0, 0], [2.5, 0, 0], end])
        return evaluate(two_ended(**changes), chain)["energy"]

    assert (abs(energy(0.3) - energy(2.0)) > 1e-9) == feels_it


def test_a_new_modulation_changes_nothing():
    model = bobop.BOBOP.from_preset("default", ["Cu", "Au"], **TINY | TWO_ENDED).double()
    plain = copy.deepcopy(model)
    plain.modulation = None
    assert_same_results(evaluate(model, emt_frames(1)[0]), evaluate(plain, emt_frames(1)[0]), 1e-13)


def test_the_functions_of_length_fade_below_the_datas_shortest_distance(alloy_model):
    model = bobop.load(alloy_model)
    lengths = model.modulation.contexts[0]
    assert 1.9 < lengths.shortest[0, 0] < 2.5
    dimer = Atoms("Cu2", [[0, 0, 0], [0.6 * lengths.shortest[0, 0].item(), 0, 0]])
    assert lengths(bobop.Graph.from_atoms(dimer, model.elements, model.cutoff)).max() < 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_the_bound_on_a_shift_holds_and_is_close(seed):
    torch.manual_seed(seed)
    block, weights = blocks.LengthGaussians(1, 5.0).double(), torch.randn(1, 8, 3).double()
    dimers = [Atoms("H2", [[0, 0, 0], [r, 0, 0]]) for r in np.geomspace(0.2, 12, 400)]
    graph = bobop.Graph.batch([bobop.Graph.from_atoms(a, ["H"], 13.0) for a in dimers])
    largest = (block(graph) @ weights[0]).norm(dim=1).max()
    assert largest < block.combination_bound(weights) < 1.2 * largest


@torch.no_grad()
def test_the_certificate_allows_for_the_shifts():
    model = two_ended()
    model.modulation.to_shift *= 100
    orders = model(random_structure("molecule", model.elements)).bond_order.abs()
    assert model.bond_order.order_bound() < orders.max() < largest_order(model)


class Crowding(torch.nn.Module):
    size, reach = 1, 4.5

    def forward(self, graph):
        closeness = (1 - graph.lengths / self.reach).clamp(min=0) ** 3
        sums = closeness.new_zeros(graph.n_atoms).index_add(0, graph.centre, closeness)
        return torch.tanh(sums)[graph.centre, None]


def test_a_users_own_context_runs_on_torch_and_voids_the_certificate():
    model = two_ended()
    model.modulation = blocks.Modulation(2, [Crowding()], nmax=3, channels=4).double()
    model.modulation.to_gain.data.fill_(0.5)
    assert model.cutoff == 4.5
    assert largest_order(model) is None
    bobop.testing.check_model(model)
    with pytest.warns(UserWarning, match="no block 'Crowding'"):
        evaluate(model, emt_frames(1)[0])


def test_elements_are_added_and_channels_reordered_without_a_change():
    model, atoms = two_ended(), emt_frames(1)[0]
    expected = evaluate(model, atoms)
    grown = with_elements(model, ["Ag"], np.full((3, 3), 2.7))
    assert_same_results(evaluate(grown, atoms), expected)
    assert_same_results(evaluate(with_channels(model, [2, 0, 3, 1]), atoms), expected)


def test_a_preset_still_takes_other_sizes_and_the_state_of_a_plain_model():
    model, atoms = two_ended(), emt_frames(1)[0]
    plain = random_model(["Cu", "Au"], length_functions=0, **TINY)
    model.load_state_dict(plain.state_dict())
    assert_same_results(evaluate(model, atoms), evaluate(plain, atoms))
    model = two_ended()
    with pytest.warns(UserWarning, match="loses its modulation"):
        model.mixing = blocks.ZetaMixing(2, model.mixing.shapes, channels=7).double()
    model.bond_order = heads.BondOrderHead(7).double()
    assert model.modulation is None
    assert evaluate(model, atoms)["energy"] == pytest.approx(model(atoms).energy.item())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"length_functions": 2.5}, "length_functions must be a whole number"),
        ({"far_channels": -1}, "channels must be a whole number"),
        ({"far_cutoff": "far"}, "far_cutoff must be a number"),
    ],
)
def test_settings_that_cannot_be_met(changes, message):
    with pytest.raises(InputError, match=message):
        two_ended(**changes)


def test_both_back_ends_share_the_stress_among_atoms_alike():
    model, atoms = two_ended(), emt_frames(2)[1].repeat((2, 1, 1))
    atoms.rattle(0.1)
    engine, on_torch = (
        bobop.BOBOPCalculator(model, backend=name, dtype="float64").get_stresses(atoms)
        for name in ("engine", "torch")
    )
    np.testing.assert_allclose(engine, on_torch, atol=1e-12)
