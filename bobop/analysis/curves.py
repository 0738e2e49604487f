"""Energy and bond order against distance."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import BaseCalculator
from numpy.typing import ArrayLike

from bobop.analysis.crystals import bare, scaled, shortest_bond
from bobop.data.labels import Array
from bobop.errors import InputError


@dataclass(frozen=True)
class Curve:
    """Energies along one coordinate, which rises."""

    coordinates: Array
    energies: Array

    def minima(self, depth: float = 0.01) -> list[tuple[float, float]]:
        """Each local minimum's coordinate, and the lower of the barriers on its two sides.

        Args:
            depth: shallower minima are left out.
        """
        from scipy.signal import find_peaks  # slow to import, and seldom needed

        places, found = find_peaks(-self.energies, prominence=depth)
        return list(
            zip(self.coordinates[places].tolist(), found["prominences"].tolist(), strict=True)
        )

    def spurious_minima(self, depth: float = 0.01) -> list[tuple[float, float]]:
        """The minima other than the lowest, for a curve that should have one well."""
        minima = self.minima(depth)
        minima.sort(key=lambda minimum: np.interp(minimum[0], self.coordinates, self.energies))
        return sorted(minima[1:])

    def repels(self) -> bool:
        """Whether the energy is finite, and rises at each step of compression from its lowest."""
        lowest = int(np.argmin(self.energies))
        rising = np.diff(self.energies[: lowest + 1]) < 0
        return bool(np.isfinite(self.energies).all() and lowest > 0 and rising.all())


def energy_of(calculator: BaseCalculator, atoms: Atoms) -> float:
    atoms = bare(atoms)
    atoms.calc = calculator
    return float(atoms.get_potential_energy())


def lone_energy(calculator: BaseCalculator, symbols: Iterable[str]) -> float:
    """The energy of these atoms, far apart."""
    symbols = list(symbols)
    return sum(
        symbols.count(s) * energy_of(calculator, _boxed(Atoms(s))) for s in sorted(set(symbols))
    )


def _boxed(atoms: Atoms) -> Atoms:
    atoms.center(vacuum=10.0)  # some calculators need a cell even without periodicity
    return atoms


def dimer(first: str, second: str, distance: float) -> Atoms:
    return _boxed(Atoms([first, second], [[0, 0, 0], [distance, 0, 0]]))


def rising(coordinates: ArrayLike) -> Array:
    values = np.asarray(coordinates, dtype=float)
    if values.ndim != 1 or not values.size or not (np.diff(values) > 0).all():
        raise InputError("a curve needs a list of coordinates that rise")
    return values


def dimer_curve(calculator: BaseCalculator, first: str, second: str, distances: ArrayLike) -> Curve:
    """The energy of two atoms, less that of the two apart."""
    values, apart = rising(distances), lone_energy(calculator, [first, second])
    return Curve(
        values, np.array([energy_of(calculator, dimer(first, second, r)) - apart for r in values])
    )


def cohesive_curve(calculator: BaseCalculator, atoms: Atoms, distances: ArrayLike) -> Curve:
    """The energy an atom, less the lone atoms', as the structure is scaled.

    Args:
        calculator: any ASE calculator.
        atoms: the structure, at any scale.
        distances: the lengths that its shortest bond is scaled to.
    """
    values, shortest = rising(distances), shortest_bond(atoms)
    energies = np.array([energy_of(calculator, scaled(atoms, r / shortest)) for r in values])
    return Curve(values, (energies - lone_energy(calculator, atoms.symbols)) / len(atoms))


def bond_order_curve(calculator: Any, atoms: Atoms, distances: ArrayLike) -> Array:
    """b of the shortest bonds as the structure is scaled; NaN beyond the cutoff.

    Args:
        calculator: one with `get_bonds`, as `BOBOPCalculator` has.
        atoms: the structure, at any scale.
        distances: the lengths that its shortest bond is scaled to.
    """
    orders, shortest = [], shortest_bond(atoms)
    for distance in rising(distances):
        bonds = calculator.get_bonds(scaled(atoms, distance / shortest))
        nearest = bonds["order"][bonds["length"] < distance * (1 + 1e-6)]
        orders.append(nearest.mean() if nearest.size else np.nan)
    return np.array(orders)
