"""Scoring labels against a student, and setting aside those that are wild."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms

from bobop.calculator import BOBOPCalculator
from bobop.data.labels import Array, Labels
from bobop.learning.ledger import round_of

# A label is wild if it stands out from its round by a factor, and is beyond a floor as well.
LARGEST_FORCE = (6.0, 30.0)  # eV/Å
ENERGY = (10.0, 1.5)  # eV/atom from the others of its formula
FORCE_MISS = (6.0, 0.6)  # a share of the round's forces, or of the frame's own if they are larger
ENERGY_MISS = (12.0, 0.1)  # eV/atom
STRESS_MISS = (15.0, 0.06)  # eV/Å³


class Miss(NamedTuple):
    """A student's errors on one frame: in eV/atom, and as RMS values in eV/Å and eV/Å³."""

    energy: float
    forces: float
    stress: float


def _rms(values: Array | None) -> float:
    return 0.0 if values is None else float(np.sqrt(np.mean(np.square(values))))


def force_size(atoms: Atoms) -> float:
    return _rms(Labels.of(atoms).forces)


def misses(student: BOBOPCalculator, frames: Mapping[str, Atoms]) -> dict[str, Miss]:
    """Of the frames whose elements it knows."""
    found = {}
    for name, atoms in frames.items():
        if set(atoms.symbols) <= set(student.elements):
            own, labels = student._evaluate(atoms), Labels.of(atoms)
            energy = 0.0 if labels.energy is None else (own.energy - labels.energy) / len(atoms)
            stress = labels.stress
            stress = None if stress is None else own.by_strain / atoms.cell.volume - stress
            found[name] = Miss(energy, _rms(own.forces - np.asarray(labels.forces)), _rms(stress))
    return found


def wild_labels(frames: Mapping[str, Atoms], found: Mapping[str, Miss]) -> dict[str, str]:
    """The reason for each. All are judged afresh in each round, so a true one can come back."""
    wild: dict[str, str] = {}

    def flag(values: Mapping[str, float], limits: tuple[float, Any], reason: str) -> None:
        (factor, floor), median = limits, np.median(list(values.values()) or 0)
        for name, value in values.items():
            if value > max(factor * median, floor[name] if isinstance(floor, dict) else floor):
                wild.setdefault(name, reason.format(value))

    def from_median(values: Mapping[str, float]) -> dict[str, float]:
        median = np.median(list(values.values()) or 0)
        return {name: abs(value - median) for name, value in values.items() if len(values) > 2}

    rounds: dict[int, dict[str, Atoms]] = defaultdict(dict)
    formulas: dict[str, dict[str, float]] = defaultdict(dict)
    for name, atoms in frames.items():
        rounds[round_of(name)][name] = atoms
        if (energy := Labels.of(atoms).energy) is not None:
            formulas[atoms.get_chemical_formula(empirical=True)][name] = energy / len(atoms)
    for own in rounds.values():
        largest = {k: np.abs(np.asarray(Labels.of(a).forces)).max() for k, a in own.items()}
        flag(largest, LARGEST_FORCE, "it has a force of {:.3g} eV/Å")
        size = np.median([force_size(atoms) for atoms in own.values()])
        missed = {name: found[name] for name in own if name in found}
        off = "{} off the student's"
        floors = {name: FORCE_MISS[1] * max(size, force_size(own[name])) for name in missed}
        forces = {k: m.forces for k, m in missed.items()}
        flag(forces, (FORCE_MISS[0], floors), off.format("its forces are {:.3g} eV/Å"))
        energies = from_median({k: m.energy for k, m in missed.items()})
        flag(energies, ENERGY_MISS, off.format("its energy is {:.3g} eV/atom"))
        stresses = {k: m.stress for k, m in missed.items() if m.stress}
        flag(stresses, STRESS_MISS, off.format("its stress is {:.3g} eV/Å³"))
    for energies in formulas.values():
        flag(from_median(energies), ENERGY, "its energy is {:.3g} eV/atom off the others'")
    return wild
