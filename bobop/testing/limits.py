"""The limits that keep the model physical far from its data."""

import copy
import itertools
from typing import Any

import numpy as np
import torch
from ase import Atoms

from bobop.blocks.hooks import hook
from bobop.graph import Graph
from bobop.model import BOBOP
from bobop.testing._compare import exact_copy, require_close
from bobop.testing.structures import bond_length


def check_dimer(model: BOBOP) -> None:
    """A bond with no neighbours has no features, and a bond order of 1."""
    exact = exact_copy(model)
    end = bond_length(model.elements) * np.array([2, 3, 6]) / 7
    for pair in itertools.combinations_with_replacement(model.elements, 2):
        graph = Graph.from_atoms(Atoms(pair, [[0, 0, 0], end]), model.elements, model.cutoff)
        name = f"on the {'-'.join(pair)} dimer,"
        for features in exact.features(graph):
            require_close(f"{name} a feature that should be 0", features.detach().numpy(), 0.0)
        require_close(f"{name} b, which should be 1,", exact(graph).bond_order.numpy(), 1.0)


@torch.no_grad()
def check_bond_order_limits(model: BOBOP) -> None:
    """Φ(0) = 1, and Φ → 0 as ζ grows along any axis or at random, however v is shifted."""
    exact = exact_copy(model)
    if exact.bond_order is None or exact.mixing is None:
        return
    size = exact.mixing.channels
    directions = np.vstack(
        [np.eye(size), -np.eye(size), np.random.default_rng(0).normal(size=(8, size))]
    )
    zeta = torch.from_numpy(directions)
    head: Any = exact.bond_order
    shifts: list[dict[str, Any]] = [{}, {"shift": zeta.flip(0)}]
    for shift in shifts if hook(head, "shifted_order_bound") else shifts[:1]:
        require_close("Φ(0), which should be 1,", head(0 * zeta, **shift).numpy(), 1.0)
        require_close("Φ(∞), which should be 0,", head(1e15 * zeta, **shift).numpy(), 0.0, 1e-6)


def check_finite(model: BOBOP) -> None:
    """Results, and the gradient of a loss on them, are finite in awkward structures.

    Those are a lone atom, a dimer, collinear atoms, and a crystal at a tenth of its volume.
    """
    length, symbols = bond_length(model.elements), np.resize(model.elements, 3).tolist()
    line = [[0, 0, k * length] for k in range(3)]
    edge = 4 / 3**0.5 * length * 0.1 ** (1 / 3)  # of diamond's cube
    awkward = {
        "a lone atom": Atoms(symbols[:1]),
        "a dimer": Atoms(symbols[:2], line[:2]),
        "collinear atoms": Atoms(symbols, line),
        "a crystal at a tenth of its volume": Atoms(
            symbols[:2], [[0] * 3, [edge / 4] * 3], cell=(1 - np.eye(3)) * edge / 2, pbc=True
        ),
    }
    for dtype in (torch.float32, torch.float64):
        trained = copy.deepcopy(model).to("cpu", dtype).train().requires_grad_()
        for name, atoms in awkward.items():
            with torch.enable_grad():
                found = trained(atoms)
                loss = found.energy.sum() + found.forces.square().sum() + found.stress.sum()
            parameters = list(trained.parameters())
            gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
            if not loss.isfinite():
                raise AssertionError(f"the results on {name} are not finite in {dtype}")
            if not all(gradient.isfinite().all() for gradient in gradients):
                raise AssertionError(f"a loss's gradient on {name} is not finite in {dtype}")
