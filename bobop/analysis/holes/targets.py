"""The compositions at which a fitted model is searched for holes, and the energies to beat."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii

from bobop import chemistry
from bobop.analysis.crystals import primitive_cell, shortest_bond
from bobop.analysis.evaluation import Evaluate
from bobop.analysis.holes.ground import ISOLATION, LARGE_UNIT, grounds_of
from bobop.analysis.holes.hull import Formula, formula_of, lowest_frames
from bobop.analysis.holes.trials import Material
from bobop.analysis.molecules import is_isolated
from bobop.analysis.relaxation import descend
from bobop.calculator import BOBOPCalculator
from bobop.engine.grade import TRUSTED

MAX_TARGETS = 4
MAX_CANDIDATES = 32
SWOLLEN = 1.4  # times a volume, or a share of it
MARGIN = 1.1  # on the ranges of volumes and distances that a fit has recorded


@dataclass(frozen=True)
class Target:
    """One composition.

    Attributes:
        atoms: its relaxed ground state, as far as that is known.
        level: the energy an atom of that.
        vouched: whether the level is that of the data's lowest frame, and not a guess.
    """

    material: Material
    atoms: Atoms | None
    level: float | None
    vouched: bool

    @property
    def name(self) -> str:
        return formula_name(self.material.formula)

    @property
    def is_molecule(self) -> bool:
        return self.atoms is not None and not self.atoms.pbc.any()


def formula_name(formula: Formula) -> str:
    return Atoms(formula).get_chemical_formula("metal")


class Training:
    """What a model's file tells of its training data. Users may have edited that."""

    def __init__(self, calculator: BOBOPCalculator, provenance: dict[str, Any]) -> None:
        self.calculator, self._provenance = calculator, provenance

    def recorded(self, *keys: str) -> Any:
        found: Any = self._provenance
        for key in ("fit", *keys):
            found = found.get(key) if isinstance(found, dict) else None
        return found

    @property
    def knows_lone_atoms(self) -> bool:
        return self.recorded("isolated_energies_fitted") == []

    def distances(self, pair: str | None = None) -> tuple[float, float] | None:
        """The range of distances to a nearest neighbour: of one pair, or of any."""
        try:
            spans = self.recorded("range", "nearest_neighbours")
            return _range([spans[pair]] if pair else list(spans.values()))
        except (AttributeError, LookupError, TypeError):
            return None

    @property
    def volumes(self) -> tuple[float, float] | None:
        return _range(self.recorded("range", "volume_per_atom"))

    def ground_energies(self) -> dict[Formula, float | None]:
        """Of the commonest compositions, where the fit has relaxed their lowest frames."""
        found: dict[Formula, float | None] = {}
        try:
            known = self.recorded("hunt", "ground_energies")
            for name in known or self.recorded("range", "formulas"):
                if set((atoms := Atoms(name)).symbols) <= set(self.calculator.elements):
                    found.setdefault(formula_of(atoms), float(known[name]) if known else None)
        except (LookupError, TypeError, ValueError):
            return {}
        return found

    def covers(self, atoms: Atoms) -> bool:
        """Whether a structure is like the data: by its grades, or else by its size."""
        if "grades" in self.calculator.implemented_properties:
            return bool(self.calculator._evaluate(atoms, grades=True).grades.max() <= TRUSTED)
        sizes = [(self.distances(), shortest_bond(atoms))]
        sizes += [(self.volumes, atoms.cell.volume / len(atoms))] * bool(atoms.pbc.all())
        return all(not seen or seen[0] / MARGIN < x < seen[1] * MARGIN for seen, x in sizes)


def _range(values: Any) -> tuple[float, float] | None:
    try:
        ends = np.array(values, dtype=float)
        return (float(ends.min()), float(ends.max())) if (ends > 0).all() else None
    except (TypeError, ValueError):
        return None


def varied(formulas: Sequence[Formula]) -> list[Formula]:
    """The first, and then those that add the most pairs of elements, in their given order.

    An alloy's commonest compositions are often its pure elements, which try no unlike bond.
    """
    pairs = {f: set(itertools.combinations_with_replacement(sorted(set(f)), 2)) for f in formulas}
    chosen = list(formulas[:1])
    while len(chosen) < min(len(pairs), MAX_TARGETS):
        seen = set().union(*(pairs[formula] for formula in chosen))
        gains = {f: len(pairs[f] - seen) for f in formulas if f not in chosen}
        chosen.append(max(gains, key=gains.__getitem__))
    return [formula for formula in formulas if formula in chosen]


def from_data(frames: Sequence[Atoms], evaluate: Evaluate, steps: int) -> Iterator[Target]:
    grounds = {g.formula: g for g in grounds_of(frames, lowest_frames(frames), MAX_CANDIDATES)}
    for formula in varied(list(grounds)):
        yield from_structure(grounds[formula].atoms, evaluate, steps, vouched=True)


def from_structure(start: Atoms, evaluate: Evaluate, steps: int, vouched: bool) -> Target:
    """If its cell runs away when it is relaxed, it keeps that cell, and the search tells of it."""
    if is_isolated(start, ISOLATION):
        start = Atoms(start.numbers, start.positions)
    found = descend(evaluate, start, False, 0.0, 5e-3, steps // 2)
    if start.pbc.all() and not found.collapsed:
        free = descend(evaluate, primitive_cell(found.atoms), True, 0.0, 2e-3, steps // 2)
        growth = free.atoms.cell.volume / len(free.atoms) / (start.cell.volume / len(start))
        found = free if 1 / SWOLLEN < growth < SWOLLEN and not free.collapsed else found
    atoms, energy = (start, evaluate(start)[0]) if found.collapsed else (found.atoms, found.energy)
    return Target(Material.like(atoms, formula_of(atoms)), atoms, energy / len(atoms), vouched)


def from_provenance(training: Training, guesses: Sequence[Target]) -> list[Target]:
    """Without the data. `guesses` are structures at hand, such as an element's lowest crystal."""
    levels, found = training.ground_energies(), {t.material.formula: t for t in guesses}
    for formula, level in levels.items():
        if formula not in found and len(formula) <= LARGE_UNIT and training.volumes:
            bond = min(training.distances() or [2 * covalent_radii[list(formula)].min()]) * MARGIN
            volume = float(np.sqrt(np.prod(training.volumes)))
            material = Material(formula, chemistry.cohesive_energy(formula) or 4.0, bond, volume)
            found[formula] = Target(material, None, None, False)
        if formula in found and level is not None:
            own = found[formula].level
            level = level if own is None else min(level, own)
            found[formula] = dataclasses.replace(found[formula], level=level, vouched=True)
    return [found[formula] for formula in varied(list(found))]


def left_alone(calculator: BOBOPCalculator, targets: Sequence[Target]) -> list[str]:
    """The model's elements that are in no target."""
    tried = {number for target in targets for number in target.material.formula}
    return [symbol for symbol in calculator.elements if atomic_numbers[symbol] not in tried]
