"""The bond order, with both of its limits built in."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from bobop.blocks._arguments import above, whole
from bobop.registry import register


@register("bobop.BondOrderHead")
class BondOrderHead(nn.Module):
    """b = Φ(ζ) = (1 + x)^−σ + (v · ζ̂) (1 + x)^−(σ + 1), so Φ(0) = 1 and Φ → 0 as ‖ζ‖ grows.

    Here ζ̂_p = sgn(ζ_p) [(|ζ_p| + ε)^η_p − ε^η_p], and x = sqrt(‖ζ̂‖² + δ²) − δ is the norm of ζ̂
    made smooth at 0, where every dimer sits. v, 1 < η_p < eta_max and σ > 1 are trained.

    Args:
        channels: pmax, the length of ζ.
        eta_max: the upper bound on η.
        epsilon: ε.
        delta: δ.

    Example:
        >>> BondOrderHead(4)(torch.tensor([[0.0] * 4, [1e30] * 4])).abs().round(decimals=6).tolist()
        [1.0, 0.0]
    """

    def __init__(
        self, channels: int, eta_max: float = 5.0, epsilon: float = 0.01, delta: float = 0.01
    ) -> None:
        super().__init__()
        self.channels = whole("channels", channels)
        self.eta_max = above("eta_max", eta_max, 1)
        self.epsilon = above("epsilon", epsilon)
        self.delta = above("delta", delta)
        self.logit_eta = nn.Parameter(2 * torch.rand(channels) - 1.5)
        self.projection = nn.Parameter((2 * torch.rand(channels) - 1) * 3 / channels**0.5)
        self.log_sigma_excess = nn.Parameter(torch.tensor(-2.0))

    def forward(self, zeta: Tensor, shift: Tensor | None = None) -> Tensor:
        """`shift`, [bonds, channels], is added to v."""
        eta = 1 + (self.eta_max - 1) * torch.sigmoid(self.logit_eta)
        sigma = 1 + self.log_sigma_excess.exp()
        # With torch's sign and abs the slope at ζ = 0 would be 0, not η ε^(η − 1).
        sign = torch.ones_like(zeta).copysign(zeta.detach())
        log_power = eta * torch.log(sign * zeta + self.epsilon)
        floor = torch.exp(eta * torch.log(zeta.new_tensor(self.epsilon)))

        # ‖ζ̂‖² overflows float32 in dense matter, so everything below is ζ̂, x or 1 + x times
        # exp(−scale). The result does not depend on the scale.
        scale = log_power.detach().amax(dim=1).clamp(min=0)
        unit = torch.exp(-scale)
        powered = sign * (torch.exp(log_power - scale[:, None]) - floor * unit[:, None])
        delta = self.delta * unit
        base = unit + (torch.sqrt(powered.square().sum(dim=1) + delta**2) - delta)
        overlap = powered @ self.projection
        if shift is not None:
            overlap = overlap + (powered * shift).sum(dim=1)
        return torch.exp(-sigma * (scale + base.log())) * (1 + overlap / base)

    def order_bound(self) -> float:
        return self._bound(self.projection.norm().item())

    def shifted_order_bound(
        self, largest_projection: Callable[[Tensor], float | None]
    ) -> float | None:
        norm = largest_projection(self.projection)
        return None if norm is None else self._bound(norm)

    def _bound(self, norm: float) -> float:
        """With y = 1 + x, ‖ζ̂‖ ≤ x + δ gives |b| ≤ (1 + ‖v‖) y^−σ − ‖v‖ (1 − δ) y^−(σ + 1)."""
        sigma = 1 + self.log_sigma_excess.exp().item()
        y = max(1.0, norm * (1 - self.delta) * (sigma + 1) / ((1 + norm) * sigma))  # its maximum
        return y**-sigma * (1 + norm - norm * (1 - self.delta) / y)

    def linear_parameters(self) -> Sequence[Tensor]:
        return [self.projection]

    def keep_channels(self, kept: Sequence[int]) -> None:
        self.channels = len(kept)
        self.logit_eta = nn.Parameter(self.logit_eta[list(kept)])
        self.projection = nn.Parameter(self.projection[list(kept)])
