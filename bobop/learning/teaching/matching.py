"""Whether two frames are one structure, though a code has sorted, turned, wrapped or boxed it."""

import math
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from bobop.bonds import find_bonds
from bobop.data.labels import Array

REACH = 4.5  # Å
TOLERANCE = 2e-3  # Å: codes print their positions to three or four decimals


@dataclass(frozen=True)
class Shape:
    """The sorted distances between each two elements, up to `REACH`."""

    formula: str
    distances: dict[int, Array]

    @classmethod
    def of(cls, atoms: Atoms) -> "Shape":
        bonds = find_bonds(atoms, REACH)
        pairs = 128 * atoms.numbers[bonds.centre] + atoms.numbers[bonds.neighbour]
        lengths = np.linalg.norm(bonds.vectors, axis=1)
        distances = {int(pair): np.sort(lengths[pairs == pair]) for pair in np.unique(pairs)}
        return cls(atoms.get_chemical_formula(), distances)

    def gap(self, other: "Shape") -> float:
        """The largest difference of a distance, in Å. One that is missing lies at the reach."""
        if self.formula != other.formula:
            return math.inf
        gaps = [0.0]
        for pair in {*self.distances, *other.distances}:
            both = [shape.distances.get(pair, np.zeros(0)) for shape in (self, other)]
            size = max(map(len, both))
            a, b = (np.pad(row, (0, size - len(row)), constant_values=REACH) for row in both)
            gaps.append(float(np.abs(a - b).max()))
        return max(gaps)

    def matches(self, other: "Shape") -> bool:
        return self.gap(other) < TOLERANCE
