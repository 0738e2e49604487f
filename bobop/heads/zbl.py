"""The Morse bond, with screened nuclear repulsion at very short range."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bobop.blocks import Cutoff, NewElements
from bobop.blocks._arguments import MAX_ELEMENTS, above, whole
from bobop.errors import InputError
from bobop.heads.morse import MorseHead
from bobop.registry import register

# Ziegler, Biersack and Littmark, The Stopping and Range of Ions in Solids (1985), with the digits
# of LAMMPS's pair_style zbl.
COULOMB = 14.399645  # eV Å
SCREENING_LENGTH = 0.46850  # Å
SCREENING = ((0.18175, 3.19980), (0.50986, 0.94229), (0.28022, 0.40290), (0.02817, 0.20162))


@register("bobop.MorseZBLHead")
class MorseZBLHead(MorseHead):
    """V = s(r) V_Morse + (1 − s(r)) V_ZBL / 2, for collision cascades.

    s rises from 0 at `inner` to 1 at `outer` as 10t³ − 15t⁴ + 6t⁵. Each pair of atoms has two
    bonds, so below `inner` it has exactly the ZBL energy. The core has nothing to train.

    Args:
        numbers: the atomic number of each element.
        cutoff: f, of the Morse term.
        inner: as a share of each pair's bond length.
        outer: likewise.

    Example:
        >>> from bobop.blocks import TanhCutoff
        >>> head = MorseZBLHead([14], TanhCutoff(5.0))
        >>> pairs = torch.zeros(1, 2, dtype=torch.int64)
        >>> round(2 * head(torch.tensor([0.5]), pairs, torch.ones(1)).item())
        470
    """

    def __init__(
        self, numbers: Sequence[int], cutoff: Cutoff, inner: float = 0.3, outer: float = 0.65
    ) -> None:
        super().__init__(len(numbers), cutoff)
        self.numbers = [whole("an atomic number", z, 1, MAX_ELEMENTS) for z in numbers]
        self.inner = above("inner", inner)
        self.outer = above("outer", outer, inner)
        if outer > 1:
            raise InputError(f"outer is a share of the bond length, 1 at most; got {outer!r}")

    def forward(self, lengths: Tensor, bond_species: Tensor, bond_order: Tensor) -> Tensor:
        charges = lengths.new_tensor(self.numbers)[bond_species]
        reduced = lengths * (charges**0.23).sum(dim=1) / SCREENING_LENGTH
        screening = sum(share * torch.exp(-rate * reduced) for share, rate in SCREENING)
        nuclear = COULOMB * charges.prod(dim=1) * screening / lengths
        relative = lengths / self.reference_length[self._pair_index(bond_species)]
        t = ((relative - self.inner) / (self.outer - self.inner)).clamp(0, 1)
        kept = t**3 * (10 - 15 * t + 6 * t * t)
        return kept * super().forward(lengths, bond_species, bond_order) + (1 - kept) * nuclear / 2

    def energy_bound(self, edges: Tensor, species: Tensor, largest_order: float) -> Tensor | None:
        """The core is positive, so it keeps the Morse bound's sign, and any negative bound."""
        least = super().energy_bound(edges, species, largest_order)
        if least is None:
            return None
        blended = edges[:-1] < self.outer * self.bond_length(species)
        return torch.where(blended, least.clamp(max=1e-9), least)

    def keep_elements(self, kept: Sequence[int]) -> None:
        super().keep_elements(kept)
        self.numbers = [self.numbers[k] for k in kept]

    def add_elements(self, elements: NewElements) -> None:
        super().add_elements(elements)
        self.numbers = list(elements.numbers)
