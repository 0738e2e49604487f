"""What a block must offer to stand in for a built-in one. Each is also a torch module."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

from torch import Tensor

if TYPE_CHECKING:
    from bobop.blocks.atom_basis import Environment
    from bobop.graph import Graph


class Cutoff(Protocol):
    radius: float

    def __call__(self, lengths: Tensor) -> Tensor:
        """[bonds] to [bonds]; zero, with zero slope, from `radius` on."""


class RadialBasis(Protocol):
    size: int

    def __call__(self, lengths: Tensor) -> tuple[Tensor, Tensor]:
        """Two [bonds, size] factors: for the pair as neighbour i-k, and as the bond i-j."""


class AngularBasis(Protocol):
    lmax: int
    size: int
    cosine_weights: Tensor
    """[lmax + 1, size], such that cos^l θ = Σₘ cosine_weights[l, m] Yₘ(u) Yₘ(u′)."""

    def __call__(self, directions: Tensor) -> Tensor:
        """Unit vectors [bonds, 3] to Y(u), [bonds, size]."""

    def to_monomials(self, components: Tensor) -> Tensor:
        """The linear map of the last axis that turns Y(u) into `CartesianBasis`'s monomials."""


class Symmetrizer(Protocol):
    order: int
    lmax: int

    def feature_shape(self, nmax: int) -> tuple[int, int]:
        """The numbers of radial and of angular features."""

    def __call__(self, environment: "Environment") -> Tensor:
        """Invariant features, [bonds, radial, angular]."""


class Context(Protocol):
    size: int

    def __call__(self, graph: "Graph") -> Tensor:
        """Bounded, invariant numbers for each bond, [bonds, size].

        One that looks at other bonds also has `reach`, the length of the longest that it needs.
        """


class Mixing(Protocol):
    channels: int

    def __call__(self, features: Sequence[Tensor], bond_species: Tensor) -> Tensor:
        """Each symmetrizer's features, and [bonds, 2] species, to ζ, [bonds, channels]."""
