"""Coordinates for the mixing weights in which the features are uncorrelated and of unit size.

Exponentials of similar decay are nearly parallel, and so are powers of a cosine. In the weights'
own coordinates, an optimiser would need most of a fit to learn that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bobop.blocks import ZetaMixing
from bobop.blocks.mixing import FullWeights, LowRankWeights
from bobop.graph import Graph
from bobop.model import BOBOP

# Directions weaker than a floor, a share of the mean, are not scaled up in full. Its least bounds
# the cancellation between large weights, which float32 would turn into noise in the forces. It
# rises where labels are scarce, since the weak directions are then the ones that overfit.
FLOORS = (0.01, 0.3)
FLOOR_PER_WEIGHT_AND_LABEL = 0.08
STARTING_ZETA = 0.2  # the norm of ζ on a typical bond
IMPORTANCE = 0.25  # a power; at 1, distant bonds would count for nothing and get a huge ζ
MAX_MERGED_AXIS = 128  # two axes whose product is this small are preconditioned as one

Bases = Sequence[Tensor | None]
"""For each axis, [copies, size, size] from white coordinates to its own; None for identity."""


@dataclass(frozen=True)
class Whitening:
    """A parameter seen as a stack of tensors: `shape` is their count, and then their axes."""

    shape: tuple[int, ...]
    bases: Bases

    @classmethod
    def none(cls, shape: Sequence[int]) -> "Whitening":
        return cls((1, *shape), [None] * len(shape))


@dataclass(frozen=True)
class Features:
    """Each order's features, scaled so that sums of products over bonds are weighted means.

    A bond counts more, the more its energy depends on its bond order.
    """

    blocks: list[Tensor]
    bond_species: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, model: BOBOP, graphs: list[Graph]) -> "Features":
        like = model._working_tensor()
        graphs = [graph.to(like) for graph in graphs]
        lengths = torch.cat([graph.lengths for graph in graphs])
        species = torch.cat([graph.bond_species for graph in graphs])
        bound, free = (model.pair(lengths, species, torch.full_like(lengths, b)) for b in (1, 0))
        importance = (bound - free).abs().cpu().double() ** IMPORTANCE
        roots = (importance / importance.sum().clamp(min=1e-300)).sqrt()[:, None, None]
        by_order = zip(*(model.features(graph) for graph in graphs), strict=True)
        return cls([torch.cat(blocks).cpu().double() * roots for blocks in by_order], species)


def whitenings(mixing: ZetaMixing, features: Features, labels: int) -> dict[Tensor, Whitening]:
    """Each channel of the embedding is a tensor of its own: pairs of elements are unlike."""
    found: dict[Tensor, Whitening] = {}
    copies, count = mixing.embedding_size, sum(p.numel() for p in mixing.parameters())
    floor = float(np.clip(FLOOR_PER_WEIGHT_AND_LABEL * count / labels, *FLOORS))
    for weights, block in zip(mixing.weights, features.blocks, strict=True):
        radial = _inverse_root(torch.einsum("enl,eml->nm", block, block) / block.shape[2], floor)
        white = torch.einsum("enl,nm->eml", block, radial)
        angular = _inverse_root(torch.einsum("enl,enk->lk", white, white) / block.shape[1], floor)
        if isinstance(weights, FullWeights):
            found[weights.full] = _stack(copies, [radial, angular], weights.full.shape[-1])
        elif isinstance(weights, LowRankWeights):
            rank, _, channels = weights.angular.shape
            found[weights.radial] = _stack(copies, [radial], rank)
            found[weights.angular] = _stack(1, [torch.eye(rank).to(angular), angular], channels)
    return found


def _stack(copies: int, bases: list[Tensor], outputs: int) -> Whitening:
    if len(bases) == 2 and len(bases[0]) * len(bases[1]) <= MAX_MERGED_AXIS:
        bases = [torch.kron(*(basis.contiguous() for basis in bases))]
    shape = (copies, *map(len, bases), outputs)
    return Whitening(shape, [*(basis.repeat(copies, 1, 1) for basis in bases), None])


def unstacked(found: dict[Tensor, Whitening]) -> dict[Tensor, Whitening]:
    """The layout in version 1 checkpoints: each parameter's own axes, with their bases to come."""
    return {
        parameter: Whitening(
            (1, *parameter.shape),
            [None, *(torch.eye(size)[None] for size in parameter.shape[1:-1]), None],
        )
        for parameter in found
    }


@torch.no_grad()
def start_weights(mixing: ZetaMixing, features: Features, found: dict[Tensor, Whitening]) -> None:
    """Take the random weights as white coordinates, and scale ζ so that b is neither 1 nor 0."""
    for parameter, whitening in found.items():
        white = parameter.detach().view(whitening.shape)
        bases = [basis if basis is None else basis.to(white) for basis in whitening.bases]
        parameter.copy_(transform(white, bases).view_as(parameter))
    embedding = mixing.embedding[features.bond_species.unbind(dim=1)]
    for weights, block in zip(mixing.weights, features.blocks, strict=True):
        size = weights(block.to(embedding), embedding).norm().item() * len(features.blocks) ** 0.5
        factors = list(weights.parameters())
        for factor in factors if size > 0 else ():
            factor.mul_((STARTING_ZETA / size) ** (1 / len(factors)))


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
