"""The optional methods through which a block takes part in a fit, and what they are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from torch import Tensor, nn

from bobop.blocks.hooks.whitening import Whitening
from bobop.graph import Graph


@dataclass(frozen=True)
class FitData:
    """What a block may know of the training data.

    Attributes:
        numbers: the atomic number of each of the model's elements.
        bond_lengths: [elements, elements], a typical bond length for each pair, in Å.
        force_scale: the root mean square force, in eV/Å.
        labels: the number of force components.
        preconditioned: whether the optimiser uses `preconditioning`.
        features: gives each symmetrizer's features on a sample of bonds, in float64, and those
            bonds' species. They are scaled so that a sum of products over bonds is a mean.
        zeta: gives ζ on the same sample, [bonds, channels].
        graph: the frames of that sample.
        shared: whether the model has element vectors. A pair's start should then follow from
            `bond_lengths`, and not from what the data happen to show of that pair.
    """

    numbers: Sequence[int]
    bond_lengths: Tensor
    force_scale: float
    labels: int
    preconditioned: bool
    features: Callable[[], tuple[list[Tensor], Tensor]]
    zeta: Callable[[], Tensor]
    graph: Graph | None = None
    shared: bool = False


@dataclass(frozen=True)
class NewElements:
    """The elements that a fitted model is to have. Its old ones come first.

    Attributes:
        numbers: the atomic number of each.
        likes: for each, the index of the old element that it should start as.
        bond_lengths: [elements, elements], a typical bond length for each pair, in Å.
        shared: whether the model has element vectors, and so keeps the size of each embedding.
    """

    numbers: Sequence[int]
    likes: Sequence[int]
    bond_lengths: Tensor
    shared: bool = False


def per_pair(values: Tensor, elements: NewElements) -> tuple[Tensor, Tensor]:
    """[old, old, ...] values copied out to all the elements, and which of the pairs are new."""
    grown, old = values[list(elements.likes)][:, list(elements.likes)], len(values)
    is_new = grown.new_ones(grown.shape[:2]).bool()
    is_new[:old, :old] = False
    return grown, is_new


def of_kept(values: Tensor, kept: Sequence[int]) -> Any:
    """[old, old, ...] values for some of the elements. A parameter gives a parameter."""
    found = values.detach()[list(kept)][:, list(kept)].contiguous()
    return nn.Parameter(found, values.requires_grad) if isinstance(values, nn.Parameter) else found


class Hooks(Protocol):
    """A block may have any of these. Each is called without gradients, and works in place."""

    def start_from_data(self, data: FitData) -> None:
        """Any block: take starting values. Blocks start in the order pair, basis, mixing, head."""

    def keep_constraints(self) -> None:
        """Any block: bring the parameters back within their limits, every few steps."""

    def keep_repulsive(self, largest_order: float) -> None:
        """A pair head: keep its core repulsive for any |b| up to this, every few steps."""

    def linear_parameters(self) -> Sequence[Tensor]:
        """A head or a pair term: those in which the energy is linear. No built-in fit asks."""

    def preconditioning(self, data: FitData) -> dict[Tensor, Whitening]:
        """Any block: the coordinates in which the optimiser should move each parameter."""

    def add_elements(self, elements: NewElements) -> None:
        """A block that sees species: gain elements, and stay the same for the old ones."""

    def keep_elements(self, kept: Sequence[int]) -> None:
        """A block that sees species: keep these elements, in this order, and drop the rest."""

    def pair_tensors(self) -> dict[str, tuple[Any, float]]:
        """A block that sees species: the parameters that element vectors may give it, by name.

        Each is [elements, elements, size], or has a number for each unordered pair. With each
        name goes the value around which all pairs should start, or None to keep their own, and
        the size of a usual difference between pairs.
        """

    def keep_channels(self, kept: Sequence[int]) -> None:
        """A mixing or a bond-order head: keep these channels of ζ, and drop the rest."""

    def order_bound(self) -> float:
        """A bond-order head: a number that |b| never exceeds."""

    def shifted_order_bound(self, largest_projection: Callable[[Tensor], float | None]) -> Any:
        """A bond-order head that takes a modulation's `shift`: the same, or None if it has none.

        The argument takes v to a number that ‖v + shift‖ never exceeds, or to None.
        """

    def combination_bound(self, weights: Tensor) -> Tensor:
        """A context c: for each matrix W of [matrices, size, n], a bound on the norm of c W."""

    def energy_bound(self, edges: Tensor, species: Tensor, largest_order: float) -> Tensor | None:
        """A pair head or term: the least energy between each two edges, for one pair of species."""

    def value_bounds(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        """A cutoff: its least and its greatest value between each two edges, neither negative."""

    def bond_length(self, species: Tensor) -> float:
        """A pair head: the usual length of this pair's bond, which the certificate quotes."""

    def explicit_sum(self, g: Any, directions: Any) -> Any:
        """A symmetrizer: one bond's features by their definition, for `bobop.testing`.

        The numpy arrays are gₙ(k), [neighbours, nmax], and the unit vectors to the neighbours.
        Row 0 is the bond itself. The result is [radial, angular].
        """


_ABOUT_FORWARD = (
    "linear_parameters",
    "order_bound",
    "shifted_order_bound",
    "combination_bound",
    "energy_bound",
    "value_bounds",
)


def hook(block: Any, name: str) -> Callable[..., Any] | None:
    """The block's method. A claim about `forward` lapses in a subclass that replaces `forward`."""
    for cls in type(block).__mro__:
        if name in vars(cls):
            return getattr(block, name)
        if name in _ABOUT_FORWARD and "forward" in vars(cls):
            break
    return None


def hooks(model: Any, name: str) -> list[Callable[..., Any]]:
    """That method of every block, however deep, that has it."""
    return [found for block in model.modules() if (found := hook(block, name))]
