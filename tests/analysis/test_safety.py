"""The certificate, the ZBL core, and each bond's results."""

import gsd.hoomd
import numpy as np
import pytest
import torch
from ase import Atoms
from ase.build import bulk, molecule
from helpers import TINY, assert_same_results, emt_frames, evaluate, random_model

import bobop
from bobop import Graph, heads
from bobop.model.certificate import certify
from bobop.model.presets import with_zbl_core
from bobop.storage import read_members, shipped


@pytest.mark.parametrize("seed", range(4))
def test_no_zeta_beats_the_bound_on_the_bond_order_and_one_comes_near(seed):
    model = random_model(["Si"], seed=seed, length_functions=0, **TINY)
    with torch.no_grad():
        model.bond_order.projection *= 3.0**seed
    bound = certify([model._to_file()]).largest_order
    zeta = torch.randn(32, TINY["pmax"], dtype=torch.float64, requires_grad=True)
    optimizer, largest = torch.optim.Adam([zeta], 0.05), 0.0
    for _ in range(200):
        optimizer.zero_grad()
        (-(orders := model.bond_order(zeta).abs()).sum()).backward()
        optimizer.step()
        largest = max(largest, orders.max().item())
    assert 0.95 * bound < largest <= bound


@pytest.mark.parametrize("name", ["silicon", "ethanol"])
def test_a_search_over_structures_finds_no_violation(name):
    model = bobop.load(name).double().requires_grad_(False)
    certificate = certify(read_members(name))
    torch.manual_seed(0)
    for pair, bound in certificate.pairs.items():
        species = torch.randint(len(model.elements), (12, 6))
        species[:, :2] = torch.tensor([model.elements.index(s) for s in pair.split("-")])
        vectors = (bound.bond_length * torch.randn(12, 5, 3).double()).requires_grad_()
        centre = (6 * torch.arange(12)).repeat_interleave(5)
        neighbour = centre + torch.arange(1, 6).repeat(12)
        optimizer, lowest = torch.optim.Adam([vectors], 0.05), 0.0
        for _ in range(25):
            with torch.no_grad():  # half of the bonds are held just inside the repulsive distance
                vectors[:6, 0] *= 0.999 * bound.repulsive_below / vectors[:6, :1].norm(dim=2)
            structure = torch.arange(12).repeat_interleave(6)
            graph = Graph(
                species.flatten(),
                structure,
                centre,
                neighbour,
                vectors.view(-1, 3),
                torch.zeros(12),
            )
            orders = model._bond_order(graph)
            energies = model.pair(graph.lengths, graph.bond_species, orders)[::5]
            assert energies[:6].min() > 0
            lowest = min(lowest, energies.min().item())
            optimizer.zero_grad()
            energies.sum().backward()
            optimizer.step()
        assert bound.lowest_energy <= lowest < 0


@pytest.mark.parametrize("name", shipped.NAMES)
def test_a_default_fit_is_certified_repulsive_near_every_core(name):
    for bound in certify(read_members(name)).pairs.values():
        assert bound.repulsive_below > 0.299 * bound.bond_length


@pytest.mark.parametrize("optimizer", ["soap", "adamw"])
def test_every_recipe_holds_up_a_core_that_the_data_leave_free(tmp_path, alloy_model, optimizer):
    model = bobop.load(alloy_model)
    with torch.no_grad():
        model.pair.log_alpha[0] = model.pair.log_beta[0] - 1
    model.save(tmp_path / "soft.bobop")
    options = {"init": tmp_path / "soft.bobop", "optimizer": optimizer, "learning_rate": 1e-6}
    fitted = bobop.fit(emt_frames(4), epochs=1, **options)
    bound = next(iter(certify([fitted._to_file()]).pairs.values()))
    assert bound.repulsive_below > 0.299 * bound.bond_length


def test_a_fit_lowers_an_absurdly_steep_wall(tmp_path, alloy_model):
    model = bobop.load(alloy_model)
    with torch.no_grad():
        model.pair.log_alpha[-1] = (80 / model.pair.reference_length[-1]).log()  # of Au-Au
    model.save(tmp_path / "steep.bobop")
    pair = bobop.fit(emt_frames(4), epochs=1, init=tmp_path / "steep.bobop").pair
    assert (pair.log_alpha.exp() * pair.reference_length)[-1].item() == pytest.approx(20, rel=0.05)


def test_the_bounds_of_a_pair_potential_are_reached():
    model = random_model(["Si"], order=2)
    (bound,) = certify([model._to_file()]).pairs.values()
    lengths = torch.linspace(0.1, 5, 20000, dtype=torch.float64)
    energies = model.pair(lengths, torch.zeros(20000, 2, dtype=torch.int64), 1).detach()
    assert 0 <= energies.min() - bound.lowest_energy < 0.01
    assert 0 <= lengths[energies < 0][0] - bound.repulsive_below < 0.002


def test_an_mlp_head_has_no_certificate(tmp_path, run):
    random_model(["Si"], bond_order="mlp", **TINY).save(tmp_path / "m.bobop")
    assert "certificate  none" in run("info", tmp_path / "m.bobop")[1]
    assert "Si-Si: V ≥ -" in run("info", "silicon")[1]


def test_the_zbl_core_is_the_same_on_the_engine_and_passes_the_checks(tmp_path):
    model = with_zbl_core(random_model(["H", "Cu"], **TINY))
    model.save(tmp_path / "m.bobop")
    atoms = Atoms(
        "CuHCuH", [[0, 0, 0], [0.4, 0, 0], [0, 0.9, 0], [1, 0.6, 0.3]], cell=[4] * 3, pbc=True
    )
    found = evaluate(tmp_path / "m.bobop", atoms, backend="engine")
    assert_same_results(found, evaluate(model, atoms, backend="torch"))
    bobop.testing.check_model(model, [atoms])


def test_a_core_leaves_ordinary_structures_alone(alloy_model, tmp_path, alloy_file, run):
    atoms = emt_frames(1)[0]
    assert_same_results(
        evaluate(with_zbl_core(bobop.load(alloy_model)), atoms), evaluate(alloy_model, atoms), 1e-14
    )
    assert run("train", alloy_file, "-o", tmp_path / "m.bobop", "--zbl", "--epochs", 1)[0] == 0
    assert isinstance(bobop.load(tmp_path / "m.bobop").pair, heads.MorseZBLHead)


def test_bonds_sum_to_the_energy_on_both_back_ends():
    model, atoms = random_model(["Cu", "Au"], pair_cutoff=3.5, **TINY), emt_frames(1)[0]
    engine, on_torch = (
        bobop.BOBOPCalculator(model, backend=backend, dtype="float64").get_bonds(atoms)
        for backend in ("engine", "torch")
    )
    assert_same_results(engine, on_torch)
    assert engine["length"].max() < 3.5
    lone = np.where(atoms.symbols == "Cu", -1, -2)
    by_atom = np.bincount(engine["centre"], engine["energy"]) + lone
    np.testing.assert_allclose(by_atom, evaluate(model, atoms)["energies"])


@pytest.mark.parametrize(
    ("name", "atoms", "bonds_an_atom"),
    [("silicon", bulk("Si"), 2), ("ethanol", molecule("CH3CH2OH"), 8 / 9)],
)
def test_the_file_for_ovito_holds_each_bond_once(tmp_path, run, name, atoms, bonds_an_atom):
    atoms.write(tmp_path / "a.xyz")
    assert run("bonds", name, tmp_path / "a.xyz", "-o", tmp_path / "a.gsd")[0] == 0
    with gsd.hoomd.open(tmp_path / "a.gsd") as file:
        frame = file[0]
    assert bonds_an_atom * frame.particles.N == pytest.approx(frame.bonds.N)
    lx, ly, lz, xy, xz, yz = frame.configuration.box
    cell = [[lx, 0, 0], [xy * ly, ly, 0], [xz * lz, yz * lz, lz]]
    read = Atoms(positions=frame.particles.position, cell=cell, pbc=True)
    own = bobop.BOBOPCalculator(name).get_bonds(atoms)
    for (i, j), energy in zip(frame.bonds.group, frame.log["bonds/Energy"], strict=True):
        alike = np.abs(own["length"] - read.get_distance(i, j, mic=True)) < 1e-5
        assert energy == pytest.approx(2 * own["energy"][alike].mean(), abs=1e-3)
    assert run("bonds", name, tmp_path / "a.xyz", "-o", tmp_path / "a.gsd")[0] == 1
