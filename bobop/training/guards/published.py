"""Cohesive energies and dimers from published tables, wherever the data do not give them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from bobop import chemistry
from bobop.analysis.holes.ground import ISOLATION
from bobop.analysis.holes.hull import Formula, Lowest, fractions
from bobop.analysis.molecules import is_isolated
from bobop.data.labels import Array, Labels
from bobop.training.data.examples import Batch
from bobop.training.guards.penalty import penalty, pull, unlabelled

COHESION_TOLERANCE = 0.06  # as a share of the cohesive energy
# A dimer's energy in units of its depth, at some shares of its length: the least allowed at each.
LEAST = {0.6: 0.0, 0.75: -0.9, 0.9: -1.3, 1.0: -1.3, 1.12: -1.3, 1.3: -1.2, 1.6: -0.8, 2.0: -0.45}
WELL = slice(2, 5)  # the lowest of these must reach
SHALLOWEST, SHALLOWEST_GUESS = -0.62, -0.42  # for a measured dimer, and for the rule's
FAR_TOO_SHALLOW, INSISTENCE = -0.56, 8.0  # short of which a measured dimer is pulled this much more
DEEPEST = 11.5  # eV; carbon monoxide has 11.2
# Any dimer may be this deep, in eV: a pull to a van der Waals depth swamps the data's gradient.
WEAK = 0.3
PAIRS_AT_ONCE = 10
NAMED = 4  # compositions, in the model's provenance
APART = 1.8  # bond lengths, from which a dimer in the data shows the lone atoms' energy


@dataclass(frozen=True)
class Cohesion:
    """The lone-atom energies that would give the data their estimated cohesive energy."""

    lone_energies: Array
    size: float  # a typical cohesive energy
    composition: Array  # the data's mean
    assumed: dict[str, float]

    def slope(self, composition: Array, lone_energies: Array, shared_error: float) -> Array:
        """Of the penalty, by the mean bond energy an atom of frames with this mean composition."""
        miss = composition @ (self.lone_energies - lone_energies) + shared_error
        return pull(*self._beyond_tolerance(miss))

    def breach(self, lone_energies: Array) -> float:
        miss = self.composition @ (self.lone_energies - lone_energies)
        return penalty(*self._beyond_tolerance(miss))

    def _beyond_tolerance(self, miss: Array) -> tuple[Array, float]:
        tolerance = COHESION_TOLERANCE * self.size
        return miss - np.clip(miss, -tolerance, tolerance), 2 * tolerance


def estimated_cohesion(
    frames: Sequence[Atoms],
    lowest: dict[Formula, Lowest],
    elements: Sequence[str],
    known: dict[str, float],
) -> Cohesion | None:
    """By least squares over each composition's lowest frame, the common ones counting most."""
    estimates: dict[Formula, float] = {}
    for formula, (index, *_) in lowest.items():
        atoms, alone = frames[index], is_isolated(frames[index], ISOLATION)
        # The data speak for a composition whose lone atoms they hold.
        is_open = any(chemical_symbols[z] not in known for z in formula)
        estimate = chemistry.cohesive_energy(atoms.numbers, alone)
        if estimate and is_open and not (alone and len(atoms) == 2):
            estimates[formula] = estimate
    if not estimates:
        return None
    points = fractions(estimates)[:, [atomic_numbers[symbol] for symbol in elements]]
    _, energies, counts = np.array([lowest[formula] for formula in estimates]).T
    lone = np.array([known.get(symbol, 0.0) for symbol in elements])
    free = np.array([symbol not in known for symbol in elements])
    targets = energies + list(estimates.values()) - points @ lone
    lone[free] = np.linalg.lstsq(points[:, free] * counts[:, None], targets * counts, 1e-9)[0]
    commonest = sorted(estimates, key=lambda formula: -lowest[formula].frames)[:NAMED]
    assumed = {Atoms(f).get_chemical_formula("metal"): round(estimates[f], 2) for f in commonest}
    size = float(np.average(list(estimates.values()), weights=counts))
    return Cohesion(lone, size, np.average(points, axis=0, weights=counts), assumed)


def dimers_in(frames: Sequence[Atoms]) -> dict[tuple[int, int], float]:
    """The pairs that the data show as dimers, each with its greatest length."""
    found: dict[tuple[int, int], float] = {}
    for atoms in frames:
        if len(atoms) == 2 and Labels.of(atoms).present and is_isolated(atoms, ISOLATION):
            pair = min(atoms.numbers.tolist()), max(atoms.numbers.tolist())
            found[pair] = max(found.get(pair, 0.0), atoms.get_distance(0, 1))
    return found


def shows_lone_atoms(dimers: dict[tuple[int, int], float], elements: Sequence[str]) -> bool:
    """Whether each element is in a dimer that the data pull apart."""
    apart = {
        number
        for pair, longest in dimers.items()
        if (known := chemistry.dimer(*pair)) and longest > APART * known.length
        for number in pair
    }
    return all(atomic_numbers[symbol] in apart for symbol in elements)


class Dimers:
    """Limits on the energy of each pair of lone atoms, at a few distances."""

    def __init__(self, elements: Sequence[str], cutoff: float, left_out: Any) -> None:
        numbers = sorted(atomic_numbers[symbol] for symbol in elements)
        pairs = (
            p for p in itertools.combinations_with_replacement(numbers, 2) if p not in left_out
        )
        self.assumed = {pair: known for pair in pairs if (known := chemistry.dimer(*pair))}
        self._elements, self._cutoff = elements, cutoff
        listed = list(self.assumed)
        self.groups = [listed[k : k + PAIRS_AT_ONCE] for k in range(0, len(listed), PAIRS_AT_ONCE)]
        self._batches: dict[int, Batch] = {}
        self._templates = {
            length < cutoff: unlabelled(Atoms("H2", [[0, 0, 0], [length, 0, 0]]), ["H"], cutoff)
            for length in (cutoff / 2, 2 * cutoff)
        }

    def batch(self, group: int) -> Batch:
        if group not in self._batches:
            dimers = [
                (pair, share * self.assumed[pair].length)
                for pair in self.groups[group]
                for share in LEAST
            ]
            self._batches[group] = Batch.join([self._dimer(*dimer) for dimer in dimers])
        return self._batches[group]

    def _dimer(self, numbers: tuple[int, int], length: float) -> Batch:
        """From a template, since many elements have too many dimers to search each for its bond."""
        template = self._templates[bool(length < self._cutoff)]
        species = [self._elements.index(chemical_symbols[z]) for z in numbers]
        vectors = length * np.sign(template.vectors)
        return replace(template, species=np.array(species, np.int32), vectors=vectors)

    def misses(self, group: int, energies: Array) -> tuple[Array, Array]:
        """How far each energy is above its limits, or below them, and the scale of that."""
        known = np.array([self.assumed[pair] for pair in self.groups[group]])
        depths, lengths, measured = known.T[..., None]
        shallowest = np.where(measured, SHALLOWEST, SHALLOWEST_GUESS) * depths
        energies = energies.reshape(len(depths), -1)
        least = np.maximum(np.maximum(depths, WEAK) * list(LEAST.values()), -DEEPEST)
        misses = np.minimum(energies - least, 0)
        well = np.arange(len(depths)), WELL.start + energies[:, WELL].argmin(axis=1)
        within_reach = lengths[:, 0] < 0.8 * self._cutoff
        misses[well] += within_reach * np.maximum(energies[well] - shallowest[:, 0], 0)
        is_far = measured * (energies[well][:, None] > FAR_TOO_SHALLOW * depths) * (misses > 0)
        scales = (0.2 * depths + 0.05) / np.where(is_far, INSISTENCE, 1)
        return misses.ravel(), scales.ravel()

    def record(self) -> dict[str, Any]:
        return {
            "-".join(chemical_symbols[z] for z in pair): {
                "depth": round(known.depth, 2),
                "length": round(known.length, 2),
                "measured": known.measured,
            }
            for pair, known in self.assumed.items()
        }
