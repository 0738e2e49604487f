"""torch-scatter against torch's own sums. `make test-scatter` builds it and runs this."""

import pytest
import torch
from helpers import TINY, random_model

from bobop.support import segments
from bobop.testing.structures import sample_structures

torch_scatter = pytest.importorskip(
    "torch_scatter", reason="needs torch-scatter: make test-scatter"
)


def results_and_force_loss_gradient(order):
    model = random_model(["H", "O"], order=order, **TINY)
    results = [model(atoms) for atoms in sample_structures(["H", "O"])]
    loss = sum(result.forces.square().sum() + result.stress.sum() for result in results)
    gradients = torch.autograd.grad(loss, list(model.parameters()))
    return [(r.energy, r.forces, r.stress) for r in results], gradients


@pytest.mark.parametrize("order", [3, 4, 5])
def test_agrees_with_torch_up_to_the_gradient_of_a_force_loss(order, monkeypatch):
    assert segments.scatter_sum is torch_scatter.scatter_sum
    through_scatter = results_and_force_loss_gradient(order)
    monkeypatch.setattr(segments, "scatter_sum", None)
    torch.testing.assert_close(
        through_scatter, results_and_force_loss_gradient(order), rtol=1e-10, atol=1e-10
    )


def test_the_comparison_would_catch_segment_csr(monkeypatch):
    results, gradients = results_and_force_loss_gradient(3)

    def through_csr(values, index, size):
        return torch_scatter.segment_csr(values, torch.searchsorted(index, torch.arange(size + 1)))

    monkeypatch.setattr("bobop.blocks.atom_basis.segment_sum", through_csr)
    csr_results, csr_gradients = results_and_force_loss_gradient(3)
    torch.testing.assert_close(csr_results, results)
    assert not all(map(torch.allclose, csr_gradients, gradients))
