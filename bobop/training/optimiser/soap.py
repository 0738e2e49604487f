"""SOAP: Adam in the eigenbasis of the gradient's covariance (Vyas et al., arXiv:2409.11321)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from bobop import engine
from bobop.blocks.hooks.whitening import Whitening, transform
from bobop.training.optimiser.budget import slowing

MOMENTUM = 0.93
MEMORY = 0.98  # of the variance and the covariances
MAX_STEP = 10  # in learning rates
REFRESH_STEPS = 20  # between two turns of the bases, at first
MAX_ROTATED_AXIS = 512
LEAST_SPREAD = 1e-4  # of the mean, in the metric: the forces may not touch a direction at all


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
                self.state[f"basis{axis}"] = matrix.to(like, copy=True).contiguous()
        for axis in self._rotated:
            identity = torch.eye(sizes[axis]).to(like).repeat(copies, 1, 1)
            self.state.setdefault(f"basis{axis}", identity)
            self.state[f"covariance{axis}"] = torch.zeros_like(identity)
        self._bases = [self.state.get(f"basis{axis}") for axis in range(len(sizes))]
        self._numpy_place = place if isinstance(place, slice) else place.cpu().numpy()
        self._native = self._on_the_engine(like)

    def _on_the_engine(self, like: Tensor) -> Any:
        """The same step in C++, on the same state; None where that cannot be."""
        if like.dtype != torch.float32 or like.device.type != "cpu":
            return None
        arrays = {name: tensor.numpy() for name, tensor in self.state.items()}
        axes = range(len(self._bases))
        matrices = ([arrays.get(f"{name}{k}") for k in axes] for name in ("basis", "covariance"))
        try:
            return engine.native().Soap(arrays["momentum"], arrays["variance"], *matrices)
        except engine.EngineUnavailable:
            return None

    def turn_into_step(self, flat: Tensor, step: int) -> None:
        """From its part of a gradient to its change at a learning rate of 1. `step` is from 1."""
        if step % (REFRESH_STEPS * slowing(step)) == 0:
            self._rotate_bases()
        scale = -math.sqrt(1 - MEMORY**step) / (1 - MOMENTUM**step)
        if self._native is None:
            flat[self.place] = self._change(flat, scale)
            return
        array, place = flat.numpy(), self._numpy_place
        self._native.step(own := array[place], MOMENTUM, MEMORY, MAX_STEP, scale)
        array[place] = own

    def _change(self, flat_gradient: Tensor, scale: float) -> Tensor:
        gradient = transform(flat_gradient[self.place].view(self.shape), self._bases, True)
        for axis in self._rotated:
            rows = gradient.movedim(axis + 1, 1).reshape(self.shape[0], self.shape[axis + 1], -1)
            self.state[f"covariance{axis}"].baddbmm_(rows, rows.mT, beta=MEMORY, alpha=1 - MEMORY)
        momentum = self.state["momentum"].lerp_(gradient, 1 - MOMENTUM)
        variance = self.state["variance"].lerp_(gradient.square(), 1 - MEMORY)
        change = (momentum / variance.sqrt().add_(1e-12)).clamp_(-MAX_STEP, MAX_STEP)
        return transform(scale * change, self._bases).flatten()

    def metric(self, rows: Tensor) -> Tensor:
        """What its step would settle at for each of these gradients, less its sign."""
        copies, *sizes = self.shape
        # With the rows as a further axis, all of them share each matrix product.
        stack = rows[:, self.place].reshape(len(rows), copies, -1).permute(1, 2, 0)
        stack, bases = stack.reshape(copies, *sizes, len(rows)), [*self._bases, None]
        spread = self.state["variance"].sqrt()
        spread = spread.clamp(min=1e-12 + LEAST_SPREAD * spread.mean().item())
        stack = transform(transform(stack, bases, True) / spread[..., None], bases)
        return stack.reshape(-1, len(rows)).T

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
