"""The smooth cutoff."""

import math

import torch
from torch import Tensor, nn

from bobop.blocks._arguments import above
from bobop.registry import register


@register("bobop.TanhCutoff")
class TanhCutoff(nn.Module):
    """f(r) = [tanh(B (1 − r/R)) / tanh(B)]³ below R, and 0 beyond.

    f and its first two derivatives vanish at R. B is trained, and stays positive.

    Args:
        radius: R, in Å.
        steepness: the starting value of B.

    Example:
        >>> TanhCutoff(5.0)(torch.tensor([0.0, 5.0, 6.0])).tolist()
        [1.0, 0.0, 0.0]
    """

    def __init__(self, radius: float, steepness: float = 2.0) -> None:
        super().__init__()
        self.radius = above("radius", radius)
        self.steepness = above("steepness", steepness)
        self.log_steepness = nn.Parameter(torch.tensor(math.log(steepness)))

    def forward(self, lengths: Tensor) -> Tensor:
        steepness = self.log_steepness.exp()
        depth = (1 - lengths / self.radius).clamp(min=0)
        return (torch.tanh(steepness * depth) / torch.tanh(steepness)) ** 3

    def value_bounds(self, edges: Tensor) -> tuple[Tensor, Tensor]:
        values = self(edges)
        return values[1:], values[:-1]
