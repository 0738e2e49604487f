"""Spherical harmonics as the angular basis."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from bobop.blocks._arguments import checked_lmax
from bobop.blocks.cartesian import CartesianBasis
from bobop.registry import register


def import_o3() -> Any:
    """On first use, since it is slow. e3nn 0.4, which MACE pins, keeps slices in its constants."""
    if hasattr(torch.serialization, "add_safe_globals"):
        torch.serialization.add_safe_globals([slice])
    from e3nn import o3

    return o3


@register("bobop.SphericalBasis")
class SphericalBasis(nn.Module):
    """e3nn's real spherical harmonics Y_lm(u), scaled so that Σₘ Y_lm(u) Y_lm(u′) = P_l(cos θ).

    They span the same functions as `CartesianBasis` and give the same features, with
    (lmax + 1)² components: 49 in place of 84 at lmax 6.

    Args:
        lmax: the highest degree.

    Example:
        >>> SphericalBasis(6)(torch.tensor([[0.0, 0.0, 1.0]])).shape
        torch.Size([1, 49])
    """

    def __init__(self, lmax: int) -> None:
        super().__init__()
        self.lmax = checked_lmax(lmax)
        self.size = (lmax + 1) ** 2
        degrees = np.arange(lmax + 1)
        o3 = import_o3()
        self.harmonics = o3.SphericalHarmonics(degrees.tolist(), False, normalization="norm")

        legendre = np.zeros((lmax + 1, lmax + 1))
        for power in degrees:
            legendre[power, : power + 1] = np.polynomial.legendre.poly2leg([0] * power + [1])
        self.cosine_weights = torch.from_numpy(np.repeat(legendre, 2 * degrees + 1, axis=1))

        # Each monomial lies in the span of the harmonics, so this fit is exact.
        points = torch.from_numpy(np.random.default_rng(0).normal(size=(8 * self.size, 3)))
        points = nn.functional.normalize(points, dim=1)
        self._to_monomials = torch.linalg.pinv(self(points)) @ CartesianBasis(lmax)(points)

    def forward(self, directions: Tensor) -> Tensor:
        return self.harmonics(directions)

    def to_monomials(self, components: Tensor) -> Tensor:
        return components @ self._to_monomials.to(components)
