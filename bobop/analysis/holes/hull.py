"""The lowest energies that a data set vouches for."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms
from scipy.optimize import linprog

from bobop.data.labels import Array, Labels

Formula = tuple[int, ...]
"""The atomic numbers of one formula unit, in rising order."""


def formula_of(atoms: Atoms) -> Formula:
    numbers, counts = np.unique(atoms.numbers, return_counts=True)
    return tuple(np.repeat(numbers, counts // np.gcd.reduce(counts)).tolist())


class Lowest(NamedTuple):
    """A composition's lowest frame, that frame's energy an atom, and its number of frames."""

    place: int
    energy: float
    frames: int


def lowest_frames(frames: Iterable[Atoms]) -> dict[Formula, Lowest]:
    lowest: dict[Formula, Lowest] = {}
    for place, atoms in enumerate(frames):
        energy = Labels.of(atoms).energy
        if energy is not None and (len(atoms) > 1 or atoms.pbc.any()):
            formula, energy = formula_of(atoms), energy / len(atoms)
            known = lowest.get(formula, Lowest(place, energy, 0))
            lower = Lowest(place, energy, 0) if energy < known.energy else known
            lowest[formula] = lower._replace(frames=known.frames + 1)
    return lowest


def fractions(formulas: Iterable[Sequence[int]]) -> Array:
    """[formulas, atomic numbers]."""
    return np.array([np.bincount(formula, minlength=119) / len(formula) for formula in formulas])


class Hull:
    """The lower convex hull of some compositions' energies, in eV an atom."""

    def __init__(self, energies: dict[Formula, float]) -> None:
        self._points, self._energies = fractions(energies), np.array(list(energies.values()))
        self._known: dict[Formula, float] = {}

    def at(self, formula: Formula) -> float:
        """Minus infinity for a composition that no mixture of the points has."""
        if formula not in self._known:
            wanted = fractions([formula])[0]
            used = ~self._points[:, wanted == 0].any(axis=1)
            energies, points = self._energies[used], self._points[used][:, wanted > 0]
            found = used.any() and linprog(energies, A_eq=points.T, b_eq=wanted[wanted > 0])
            self._known[formula] = found.fun if found and found.success else -np.inf
        return self._known[formula]
