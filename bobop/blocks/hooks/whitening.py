"""Coordinates for the mixing weights in which the features are uncorrelated and of unit size.

Exponentials of similar decay are nearly parallel, and so are powers of a cosine. In the weights'
own coordinates, an optimiser would need most of a fit to learn that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

# Directions weaker than a floor, a share of the mean, are not scaled up in full. Its least bounds
# the cancellation between large weights, which float32 would turn into noise in the forces. It
# rises where labels are scarce, since the weak directions are then the ones that overfit.
FLOORS = (0.01, 0.3)
FLOOR_PER_WEIGHT_AND_LABEL = 0.08
MAX_MERGED_AXIS = 128  # two axes whose product is this small are preconditioned as one

Bases = Sequence[Tensor | None]
"""For each axis, [copies, size, size] from white coordinates to its own; None for identity."""


@dataclass(frozen=True)
class Whitening:
    """A parameter seen as a stack of tensors, and the coordinates in which to move it.

    Attributes:
        shape: the number of tensors, and then their axes.
        bases: for each axis, [tensors, size, size] from those coordinates to its own, or None.
        decay: the share of the learning rate by which each step of a fresh fit shrinks it.
    """

    shape: tuple[int, ...]
    bases: Bases
    decay: float = 0.0

    @classmethod
    def none(cls, shape: Sequence[int]) -> "Whitening":
        return cls((1, *shape), [None] * len(shape))


def feature_bases(features: Tensor, weights: int, labels: int) -> tuple[Tensor, Tensor]:
    """For the radial and the angular axis of features [bonds, radial, angular]."""
    floor = min(max(FLOOR_PER_WEIGHT_AND_LABEL * weights / labels, FLOORS[0]), FLOORS[1])
    _, n, degrees = features.shape
    radial = _inverse_root(torch.einsum("enl,eml->nm", features, features) / degrees, floor)
    white = torch.einsum("enl,nm->eml", features, radial)
    return radial, _inverse_root(torch.einsum("enl,enk->lk", white, white) / n, floor)


def stacked(copies: int, bases: list[Tensor], outputs: int, decay: float = 0.0) -> Whitening:
    if len(bases) == 2 and len(bases[0]) * len(bases[1]) <= MAX_MERGED_AXIS:
        bases = [torch.kron(*(basis.contiguous() for basis in bases))]
    shape = (copies, *map(len, bases), outputs)
    return Whitening(shape, [*(basis.repeat(copies, 1, 1) for basis in bases), None], decay)


def unstacked(found: dict[Tensor, Whitening]) -> dict[Tensor, Whitening]:
    """The layout in version 1 checkpoints: each parameter's own axes, with their bases to come."""
    return {
        parameter: Whitening(
            (1, *parameter.shape),
            [None, *(torch.eye(size)[None] for size in parameter.shape[1:-1]), None],
        )
        for parameter in found
    }


def transform(stack: Tensor, bases: Bases, transposed: bool = False) -> Tensor:
    """Multiply each axis but the first by its matrix."""
    copies, *sizes = shape = stack.shape
    for size, basis in zip(sizes, bases, strict=True):
        # Each product moves an axis to the end, so all are plain matrix products.
        stack = stack.reshape(copies, size, -1).mT
        if basis is not None:
            stack = torch.bmm(stack, basis if transposed else basis.mT)
    return stack.reshape(shape)


def _inverse_root(covariance: Tensor, floor: float) -> Tensor:
    if not 0 < covariance.trace() < torch.inf:  # dimers alone have no features
        return torch.eye(len(covariance), dtype=covariance.dtype)
    scales = covariance.diagonal().clamp(min=1e-12 * covariance.trace()).rsqrt()
    values, vectors = torch.linalg.eigh(covariance * scales * scales[:, None])
    return scales[:, None] * (vectors * (values.clamp(min=0) + floor).rsqrt()) @ vectors.T
