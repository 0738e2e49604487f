import itertools

import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from ase.neighborlist import neighbor_list
from helpers import PRESET_ELEMENTS, TINY, random_model
from hypothesis import given, settings
from hypothesis import strategies as st

import bobop
from bobop import BOBOP, Graph, InputError, blocks, heads
from bobop.bonds import find_bonds
from bobop.testing.structures import sample_structures

PAPER_COUNTS = [348_510, 615_200, 11_321, 22_193, 22_193, 31_872, 35_520, 53_059, 56_219]


@pytest.mark.parametrize(("preset", "count"), list(zip(PRESET_ELEMENTS, PAPER_COUNTS, strict=True)))
def test_presets_have_the_papers_parameter_counts(preset, count):
    model = BOBOP.from_preset(preset, PRESET_ELEMENTS[preset])
    assert sum(parameter.numel() for parameter in model.parameters()) == count


def papers_energy(model, atoms):
    """The three-body model's equations, one number at a time."""
    p = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
    kinds = [model.elements.index(symbol) for symbol in atoms.symbols]
    w, v = p["mixing.weights.0.radial"], p["mixing.weights.0.angular"]
    eta = 1 + 4 / (1 + np.exp(-p["bond_order.logit_eta"]))
    sigma = 1 + np.exp(p["bond_order.log_sigma_excess"])

    def cutoff(r, part):
        steepness = np.exp(p[f"{part}.cutoff.log_steepness"])
        return (np.tanh(steepness * max(1 - r / model.cutoff, 0)) / np.tanh(steepness)) ** 3

    energy = model.isolated_energies[kinds].sum()
    for i, j in itertools.permutations(range(len(atoms)), 2):
        r, features = atoms.get_distance(i, j), np.zeros((w.shape[1], v.shape[1]))
        for k in set(range(len(atoms))) - {i, j}:
            r_ik, cosine = atoms.get_distance(i, k), np.cos(np.radians(atoms.get_angle(j, i, k)))
            radial = p["basis.chi"][kinds[i], kinds[k]] * cutoff(r_ik, "basis")
            radial = radial * np.exp(np.exp(p["basis.radial.log_decay"]) * (r - r_ik))
            features += np.outer(radial, cosine ** np.arange(v.shape[1]))
        zeta = np.einsum(
            "c,cnq,qlp,nl->p", p["mixing.embedding"][kinds[i], kinds[j]], w, v, features
        )
        hat = np.sign(zeta) * ((abs(zeta) + 0.01) ** eta - 0.01**eta)
        norm = np.sqrt(hat @ hat + 0.01**2) - 0.01
        b = (1 + norm) ** -sigma + p["bond_order.projection"] @ hat * (1 + norm) ** -(sigma + 1)
        pair = kinds[i] + kinds[j]  # for two elements
        d_r, d_a, alpha, beta, q = (
            np.exp(p[f"pair.log_{name}"][pair])
            for name in ("repulsion", "attraction", "alpha", "beta", "core")
        )
        stretch = r - p["pair.reference_length"][pair]
        repulsion, attraction = (
            (1 + q / r) * d_r * np.exp(-alpha * stretch),
            d_a * np.exp(-beta * stretch),
        )
        energy += cutoff(r, "pair") * (repulsion - b * attraction)
    return energy


def test_the_energy_is_the_papers():
    model, atoms = random_model(["H", "C"], "water-3b"), molecule("C2H4")
    atoms.rattle(0.1, seed=1)
    assert model(atoms).energy.item() == pytest.approx(papers_energy(model, atoms), rel=1e-12)


def test_bond_results_add_up_to_the_atoms_and_the_total():
    model, atoms = random_model(["H", "O"], **TINY).eval(), molecule("H2O")
    graph = Graph.from_atoms(atoms, model.elements, model.cutoff)
    result = model(graph)
    sums = np.bincount(graph.centre, result.bond_energy) + model.isolated_energies[graph.species]
    np.testing.assert_allclose(result.energies, sums)
    assert result.energy.item() == pytest.approx(sums.sum())
    assert result.bond_order.shape == (6,)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_spherical_harmonics_stand_in_for_monomials(order):
    pair = [
        random_model(["H", "O"], order=order, angular=a, **TINY) for a in ("cartesian", "spherical")
    ]
    for atoms in sample_structures(["H", "O"]):
        torch.testing.assert_close(
            pair[0](atoms).forces, pair[1](atoms).forces, rtol=1e-9, atol=1e-9
        )


def test_a_batch_gives_each_structures_own_results():
    model = random_model(["H", "O"], order=4, **TINY)
    structures = [*sample_structures(["H", "O"]), Atoms("O")]
    together = model(Graph.batch([Graph.from_atoms(a, model.elements, 4.0) for a in structures]))
    for name in ("energy", "forces", "stress", "bond_order"):
        apart = torch.cat([getattr(model(atoms), name) for atoms in structures])
        torch.testing.assert_close(getattr(together, name), apart)


def test_float32_keeps_large_energies_and_far_positions_exact():
    model, atoms = random_model(["H", "C"], **TINY), molecule("CH4")
    model.isolated_energies = np.array([-13.123456789, -17660.123456789])
    exact = model(atoms).energy.item()
    atoms.positions += 1e5
    assert model.float()(atoms).energy.item() == pytest.approx(exact, abs=1e-4)
    assert model.isolated_energies[1] == -17660.123456789


@pytest.mark.parametrize("changes", [{"order": 5}, {"angular": "spherical"}, {"ranks": 2}])
def test_every_tensor_follows_the_models_device(changes):
    """The meta device computes nothing, but refuses to mix with tensors left on the CPU."""
    model = random_model(["H", "O"], **TINY | changes).to("meta")
    result = model(sample_structures(["H", "O"])[1])
    assert result.forces.device.type == result.stress.device.type == "meta"


@pytest.mark.parametrize("angular", ["cartesian", "spherical"])
def test_without_its_k_equals_h_terms_order_4_needs_four_atoms(angular):
    model = random_model(["H", "O"], order=4, distinct_neighbours=True, angular=angular, **TINY)
    bobop.testing.check_model(model)
    for name, is_zero in (("H2O", True), ("H2O2", False)):
        three, four = model.features(Graph.from_atoms(molecule(name), model.elements, model.cutoff))
        assert (four.abs().max() < 1e-12 * three.abs().max()) == is_zero


def test_ablations():
    atoms = bulk("Si")
    assert (BOBOP.from_preset("silicon", ["Si"], bond_order="none")(atoms).bond_order == 1).all()
    assert BOBOP.from_preset("silicon", ["Si"], order=2).basis is None
    assert BOBOP.from_preset("silicon", ["Si"], pmax=1).mixing.channels == 1
    assert isinstance(
        BOBOP.from_preset("silicon", ["Si"], bond_order="mlp").bond_order, heads.MLPHead
    )
    five = BOBOP.from_preset("water-4b", ["Si"], order=5, lmax=(4, 2, 1))
    assert [(s.order, s.lmax) for s in five.symmetrizers] == [(3, 4), (4, 2), (5, 1)]
    assert five.mixing.ranks == [24, 12, 12]
    assert BOBOP.from_preset("water-4b", ["Si"], order=3).mixing.ranks == [24]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BOBOP.from_preset("silicone", ["Si"]), "did you mean 'silicon'"),
        (lambda: BOBOP.from_preset("silicon", ["Si"], l_max=3), "did you mean 'lmax'"),
        (lambda: BOBOP.from_preset("silicon", ["Si"], lmax=(3, 2)), r"one for each.*\[3, 2\]"),
        (lambda: BOBOP.from_preset("silicon", ["Si"], order=6), "got 6"),
        (lambda: BOBOP.from_preset("silicon", ["Si", "Xx"]), "Xx"),
        (lambda: BOBOP.from_preset("silicon", ["Si", "Si"]), "distinct"),
        (lambda: BOBOP.from_preset("silicon", ["Si"], pmax=10**7), "exceed the limit"),
        (lambda: BOBOP.from_preset("silicon", ["Si"], bond_order=heads.BondOrderHead(3)), "3 chan"),
        (lambda: blocks.TanhCutoff(-1.0), "got -1.0"),
        (lambda: blocks.ExponentialBasis(2.5), "got 2.5"),
        (lambda: BOBOP(["H"], pair=heads.MorseHead(2, blocks.TanhCutoff(3))), "for 2 elements"),
        (
            lambda: BOBOP(
                ["H"], pair=heads.MorseHead(1, blocks.TanhCutoff(3)), bond_order=heads.MLPHead(2)
            ),
            "also needs basis",
        ),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(InputError, match=message):
        build()


@settings(max_examples=40)
@given(st.integers(0, 2**31), st.tuples(*[st.booleans()] * 3))
def test_bonds_match_ases_in_skewed_left_handed_and_partly_open_cells(seed, periodic):
    rng = np.random.default_rng(seed)
    cell = np.diag(rng.choice([-1, 1], 3) * rng.uniform(2, 5, 3)) + np.tril(
        rng.normal(0, 3, (3, 3)), -1
    )
    atoms = Atoms("H4", rng.normal(0, 5, (4, 3)), cell=cell, pbc=periodic)
    centre, expected = neighbor_list("id", atoms, 4.0)
    bonds = find_bonds(atoms, 4.0)
    np.testing.assert_array_equal(bonds.centre, centre)
    np.testing.assert_allclose(np.sort(np.linalg.norm(bonds.vectors, axis=1)), np.sort(expected))


def test_the_public_names_exist():
    assert all(getattr(bobop, name) is not None for name in dir(bobop))
