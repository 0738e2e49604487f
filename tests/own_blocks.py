"""Blocks such as a user might write."""

import torch
from helpers import TINY, random_model
from torch import nn

import bobop
from bobop import blocks, heads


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


def bumps(radius):
    term = heads.GaussianTerm(2, blocks.TanhCutoff(radius), 4, start=2.0)
    term.heights.data.normal_(0, 0.05, generator=torch.Generator().manual_seed(0))
    return term


VARIANTS = {
    "Gaussians": lambda: {"radial": Gaussians(3)},
    "a factor through zero": lambda: {"radial": Bessel(11), "pair_cutoff": 3.5},
    "the same, at order 5": lambda: {"radial": Bessel(3), "order": 5, "pair_cutoff": 4.5},
    "a cutoff": lambda: {"pair": heads.MorseHead(2, Cosine(4.2))},
    "a pair head": lambda: {"pair": Buckingham(2, Cosine(4.0))},
    "a pair head alone": lambda: {"pair": Buckingham(2, Cosine(4.0)), "order": 2},
    "a short term": lambda: {"terms": [bumps(3.5)]},
    "two long terms": lambda: {"terms": [bumps(5.0), Dispersion(7.0)]},
}


def variant(name):
    return random_model(["Cu", "Au"], **TINY | VARIANTS[name]())
