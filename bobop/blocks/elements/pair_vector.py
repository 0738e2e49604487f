"""A bond's pair of elements, as a context."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from bobop.blocks._arguments import MAX_RADIAL, element_count, whole
from bobop.blocks.hooks import NewElements, of_kept, per_pair
from bobop.graph import Graph
from bobop.registry import register

VECTOR_SCALE = 1.0


@register("bobop.PairVector")
class PairVector(nn.Module):
    """c = a trained vector for each ordered pair of elements, whatever the bond's surroundings.

    It gives each pair its own gain on each channel of ζ, and its own v, even where all pairs share
    one set of weights.

    Args:
        n_elements: the number of elements.
        size: the length of the vector.

    Example:
        >>> from ase.build import molecule
        >>> PairVector(2, size=8)(Graph.from_atoms(molecule("H2O"), ["H", "O"], 4.0)).shape
        torch.Size([6, 8])
    """

    def __init__(self, n_elements: int, size: int = 8) -> None:
        super().__init__()
        self.n_elements = element_count(n_elements)
        self.size = whole("size", size, maximum=MAX_RADIAL)
        self.values = nn.Parameter(torch.randn(n_elements, n_elements, size) / size**0.5)

    def forward(self, graph: Graph) -> Tensor:
        return self.values[graph.bond_species.to(self.values.device).unbind(dim=1)]

    def combination_bound(self, weights: Tensor) -> Tensor:
        return (self.values.view(-1, 1, self.size) @ weights).norm(dim=2)[:, 0]

    def pair_tensors(self) -> dict[str, tuple[float | None, float]]:
        return {"values": (0.0, VECTOR_SCALE)}

    def add_elements(self, elements: NewElements) -> None:
        self.values = nn.Parameter(per_pair(self.values, elements)[0])
        self.n_elements = len(self.values)

    def keep_elements(self, kept: Sequence[int]) -> None:
        self.n_elements, self.values = len(kept), of_kept(self.values, kept)
