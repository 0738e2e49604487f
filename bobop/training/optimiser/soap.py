"""SOAP: Adam in the eigenbasis of the gradient's covariance (Vyas et al., arXiv:2409.11321)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bobop.blocks.hooks.whitening import Whitening, transform

MOMENTUM = 0.93
MEMORY = 0.98  # of the variance and the covariances
MAX_STEP = 10  # in learning rates
REFRESH_STEPS = 40  # and half of that while the bases still turn quickly
EARLY_STEPS = 1000
MAX_ROTATED_AXIS = 512


class SoapBlock:
    """The state for a stack of like tensors. Each has a basis and a covariance for each axis.

    Each basis starts as the axis's whitening, and is then only rotated. The momentum, variance and
    covariances are all held in the present bases.

    Args:
        place: where the entries stand in the flat parameter vector.
        layout: their shape and starting bases.
        like: a tensor of the parameters' type and device.
    """

    def __init__(self, place: slice | Tensor, layout: Whitening, like: Tensor) -> None:
        self.place, self.shape = place, layout.shape
        copies, *sizes = self.shape
        self.state = {name: like.new_zeros(self.shape) for name in ("momentum", "variance")}
        self._rotated = [k for k, size in enumerate(sizes) if 1 < size <= MAX_ROTATED_AXIS]
        for axis, matrix in enumerate(layout.bases):
            if matrix is not None:
                self.state[f"basis{axis}"] = matrix.to(like, copy=True)
        for axis in self._rotated:
            identity = torch.eye(sizes[axis]).to(like).repeat(copies, 1, 1)
            self.state.setdefault(f"basis{axis}", identity)
            self.state[f"covariance{axis}"] = torch.zeros_like(identity)
        self._bases = [self.state.get(f"basis{axis}") for axis in range(len(sizes))]

    def direction(self, flat_gradient: Tensor, step: int) -> Tensor:
        """The change of each entry for a learning rate of 1. `step` counts from 1."""
        if step % (REFRESH_STEPS if step > EARLY_STEPS else REFRESH_STEPS // 2) == 0:
            self._rotate_bases()
        gradient = transform(flat_gradient[self.place].view(self.shape), self._bases, True)
        for axis in self._rotated:
            rows = gradient.movedim(axis + 1, 1).reshape(self.shape[0], self.shape[axis + 1], -1)
            self.state[f"covariance{axis}"].baddbmm_(rows, rows.mT, beta=MEMORY, alpha=1 - MEMORY)
        momentum = self.state["momentum"].lerp_(gradient, 1 - MOMENTUM)
        variance = self.state["variance"].lerp_(gradient.square(), 1 - MEMORY)
        change = (momentum / variance.sqrt().add_(1e-12)).clamp_(-MAX_STEP, MAX_STEP)
        change *= -math.sqrt(1 - MEMORY**step) / (1 - MOMENTUM**step)
        return transform(change, self._bases).flatten()

    def _rotate_bases(self) -> None:
        turns: list[Tensor | None] = [None] * len(self._bases)
        for axis in self._rotated:
            covariance, basis = self.state[f"covariance{axis}"], self.state[f"basis{axis}"]
            if not covariance.isfinite().all():
                covariance.zero_()
                continue
            values, vectors = torch.linalg.eigh(covariance.cpu().double())
            turns[axis] = turn = vectors.to(basis)
            basis.copy_(basis @ turn)
            covariance.copy_(values.diag_embed())
        squared = [turn if turn is None else turn.square() for turn in turns]
        for name, matrices in (("momentum", turns), ("variance", squared)):
            self.state[name].copy_(transform(self.state[name], matrices, transposed=True))


def soap_blocks(
    values: Tensor, places: dict[Tensor, slice], layouts: dict[Tensor, Whitening]
) -> Sequence[SoapBlock]:
    """A block for each large tensor, and shared ones for all the small parameters.

    The small ones, Morse terms and exponents, are strongly coupled to one another.
    """
    small = torch.ones(len(values), dtype=torch.bool)
    blocks = []
    for parameter, place in places.items():
        if parameter in layouts or (parameter.ndim > 1 and parameter.numel() > MAX_ROTATED_AXIS):
            small[place] = False
            layout = layouts.get(parameter) or Whitening.none(parameter.shape)
            blocks.append(SoapBlock(place, layout, values))
    pieces = torch.arange(len(values))[small].to(values.device).split(MAX_ROTATED_AXIS)
    return blocks + [SoapBlock(k, Whitening.none(k.shape), values) for k in pieces if len(k)]
