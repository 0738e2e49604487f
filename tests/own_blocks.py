"""Blocks such as a user might write."""

import torch
from torch import nn

import bobop


@bobop.register("tests.Gaussians")
class Gaussians(nn.Module):
    def __init__(self, size):
        super().__init__()
        self.size = size
        self.centres = nn.Parameter(torch.linspace(2.0, 4.0, size))

    def forward(self, lengths):
        bells = torch.exp(-((lengths[:, None] - self.centres) ** 2))
        return bells, bells


@bobop.register("tests.Bessel")
class Bessel(nn.Module):
    """Both factors change sign."""

    def __init__(self, size):
        super().__init__()
        self.size = size
        self.frequencies = nn.Parameter(torch.linspace(0.6, 2.4, size))

    def forward(self, lengths):
        phases = lengths[:, None] * self.frequencies
        return phases.sin() / lengths[:, None], phases.cos()


@bobop.register("tests.Cosine")
class Cosine(nn.Module):
    def __init__(self, radius):
        super().__init__()
        self.radius = radius

    def forward(self, lengths):
        return (1 + torch.cos(torch.pi * (lengths / self.radius).clamp(max=1))) / 2


@bobop.register("tests.Buckingham")
class Buckingham(nn.Module):
    """Its attraction differs between i-j and j-i."""

    def __init__(self, n_elements, cutoff):
        super().__init__()
        self.n_elements, self.cutoff = n_elements, cutoff
        self.wall = nn.Parameter(torch.tensor(5.0))
        self.pull = nn.Parameter(10 + torch.arange(n_elements**2.0).view(n_elements, -1))

    def forward(self, lengths, bond_species, bond_order):
        attraction = self.pull[bond_species.unbind(dim=1)] / (1 + lengths**4)
        repulsion = torch.exp(self.wall - 2 * lengths) / lengths
        return self.cutoff(lengths) * (repulsion - bond_order * attraction)


@bobop.register("tests.Squared")
class Squared(Buckingham):
    def forward(self, lengths, bond_species, bond_order):
        return super().forward(lengths, bond_species, bond_order**2)


@bobop.register("tests.Dispersion")
class Dispersion(nn.Module):
    def __init__(self, radius):
        super().__init__()
        self.radius, self.cutoff = radius, Cosine(radius)
        self.strength = nn.Parameter(torch.tensor(5.0))

    def forward(self, lengths, bond_species):
        return -self.strength * self.cutoff(lengths) / (lengths**6 + 3.0**6)
