"""Trying to break a fitted model: heat, pressure, quenches and random cells."""

import dataclasses
import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase import Atoms, units

from bobop.analysis.crystals import scaled
from bobop.analysis.evaluation import evaluator
from bobop.analysis.holes import trials
from bobop.analysis.holes.findings import Finding, Level, named
from bobop.analysis.holes.targets import SWOLLEN, Target, Training, left_alone
from bobop.analysis.relaxation import Relaxed, descend
from bobop.data.labels import Array
from bobop.errors import InputError

HOLE, LOWER = 0.05, 0.025  # eV an atom below the ground state, for a failure and for caution
DEEP = 0.5  # likewise, where a run has shown enough
HOT_ATOMS, CELL_ATOMS = 36, 16
PRESSURE = 30.0  # GPa
QUENCH_STEPS = 300
# Each run's temperature in melting points, its pressure, and the stretch of a fixed cell.
RUNS = (
    (2.0, 0.0, 1.0),
    (1.0, PRESSURE, 1.0),
    (1.0, 0.0, 1.0),
    (2.0, PRESSURE, 1.0),
    (1.5, None, 1.2),
)


class OutOfTime(Exception):
    pass


class End(NamedTuple):
    """Where a trial ended. The energy is for each atom, and NaN after a collapse."""

    how: str
    atoms: Atoms
    energy: float

    @property
    def is_random(self) -> bool:
        return self.how == "a random cell"


@dataclass
class Attack:
    """The trials are seeded, so only their number depends on `deadline`, a time.monotonic()."""

    training: Training
    deadline: float

    def __post_init__(self) -> None:
        self._model, self._rng = evaluator(self.training.calculator), np.random.default_rng(0)
        self.targets: list[Target] = []
        self.ends: list[list[End]] = []
        self.is_complete = False

    def evaluate(self, atoms: Atoms) -> tuple[float, Array, Array]:
        if time.monotonic() > self.deadline:
            raise OutOfTime
        return self._model(atoms)

    def run(self, targets: Iterator[Target] | Sequence[Target], cells: int, steps: int) -> None:
        """The targets share `cells` random cells, and take turns. A hot run has `steps` steps."""
        try:
            for target in targets:
                self.targets.append(target)
                self.ends.append([])
            share = -(-cells // max(len(self.targets), 1))
            plans = [self._plan(index, share, steps) for index in range(len(self.targets))]
            with np.errstate(all="ignore"):
                for _ in itertools.zip_longest(*plans):
                    pass
            self.is_complete = True
        except OutOfTime:
            pass

    def _plan(self, index: int, cells: int, steps: int) -> Iterator[None]:
        target = self.targets[index]
        if target.atoms is None:
            yield from self._random_cells(index, cells // 2 + 1)
            cells -= cells // 2 + 1
            self._adopt_lowest(index)
        runs = RUNS[::2] if target.is_molecule else RUNS
        for number, run in enumerate(runs):
            if not target.is_molecule:
                yield from self._random_cells(index, len(range(number, cells, len(runs))))
            if self.targets[index].atoms is not None:
                self._hot_run(index, *run, steps)
                yield

    def _adopt_lowest(self, index: int) -> None:
        """Without a ground state, the lowest structure that is like the data stands in for it."""
        ends = sorted((e for e in self.ends[index] if e.energy < np.inf), key=lambda e: e.energy)
        target, alike = self.targets[index], []
        for end in ends:
            # A model that is not safe may have no minimum at the data's volumes.
            volume = np.clip(_volume(end.atoms), *self.training.volumes or (0, np.inf))
            start = scaled(end.atoms, (volume / _volume(end.atoms)) ** (1 / 3))
            found = descend(self.evaluate, start, False, 0.0, trials.FMAX, 30)
            if not found.collapsed and self.training.covers(found.atoms):
                alike.append((found.energy / len(start), found.atoms))
        if alike:
            level, atoms = min(alike, key=lambda pair: pair[0])
            level = level if target.level is None else target.level
            self.targets[index] = dataclasses.replace(target, atoms=atoms, level=level)

    def _random_cells(self, index: int, count: int) -> Iterator[None]:
        material = self.targets[index].material
        for _ in range(count if len(material.formula) <= 4 * CELL_ATOMS else 0):
            try:
                start = trials.random_cell(material, CELL_ATOMS, self._rng)
            except InputError:  # its atoms found no room
                continue
            self._quench(index, "a random cell", start)
            yield

    def _hot_run(
        self, index: int, heat: float, pressure: float | None, stretch: float, steps: int
    ) -> None:
        target = self.targets[index]
        assert target.atoms is not None
        atoms, kT = target.atoms, heat * target.material.melting
        how = f"a run at {round(kT / units.kB, -2):.0f} K"
        if atoms.pbc.all():
            while len(atoms) < HOT_ATOMS:
                atoms = atoms.repeat(1 + np.eye(3, dtype=int)[atoms.cell.lengths().argmin()])
            atoms = scaled(atoms, stretch)
            how += " in a stretched cell" if pressure is None else f" and {pressure:.0f} GPa"
        load = pressure * units.GPa if pressure is not None and atoms.pbc.all() else None
        try:
            floor = self._floor(index, atoms)
            atoms = trials.shake(
                self.evaluate, atoms, target.material, kT, load, steps, floor, self._rng
            )
        except InputError:  # too dense to list its neighbours
            return self.ends[index].append(End(how, atoms, np.nan))
        self._quench(index, how, atoms)

    def _floor(self, index: int, atoms: Atoms) -> float:
        level = self.targets[index].level
        return -np.inf if level is None else len(atoms) * (level - DEEP)

    def _quench(self, index: int, how: str, start: Atoms) -> None:
        limits = trials.FMAX, QUENCH_STEPS, self._floor(index, start)
        try:
            found = descend(self.evaluate, start, bool(start.pbc.all()), 0.0, *limits)
        except InputError:
            found = Relaxed(start, np.nan, False, True)
        energy = np.nan if found.collapsed else found.energy / len(start)
        self.ends[index].append(End(how, found.atoms, energy))

    def _counts(self) -> tuple[int, int]:
        """Of the hot runs, and of the random cells."""
        cells = sum(end.is_random for ends in self.ends for end in ends)
        return sum(map(len, self.ends)) - cells, cells

    def tried(self) -> str:
        kinds = zip(self._counts(), ("hot run", "random cell"), strict=True)
        return " and ".join(f"{n} {kind}{'s' * (n > 1)}" for n, kind in kinds if n) or "no trial"

    @property
    def has_heated(self) -> bool:
        return self._counts()[0] > 0

    def findings(self) -> list[Finding]:
        judged = [self._judge(*pair) for pair in zip(self.targets, self.ends, strict=True)]
        found = [finding for finding in judged if finding]
        if any(self.ends) and not found:
            names = named([target.name for target in self.targets])
            text = (
                f"In {self.tried()} of {names}, nothing collapses, or is quenched to over "
                f"{1000 * LOWER:.0f} meV/atom below the ground state."
            )
            found.append(Finding(Level.PASSED, text))
        return [*found, Finding(Level.SKIPPED, self._not_tried())]

    def _judge(self, target: Target, ends: Sequence[End]) -> Finding | None:
        if collapsed := [end for end in ends if np.isnan(end.energy)]:
            text = f"{target.name} collapses in {len(collapsed)} of {len(ends)} trials"
            return Finding(Level.FAILED, f"{text}, first from {collapsed[0].how}.")
        if target.level is None:
            text = f"No structure of {target.name} like the data was found to measure holes from"
            return Finding(Level.CAUTION, f"{text}: name the data after the model.")
        low = sorted((e for e in ends if e.energy < target.level - LOWER), key=lambda e: e.energy)
        holes = [e for e in low if e.energy < target.level - HOLE and self._is_hole(target, e)]
        if not low:
            return None
        end, ground = (holes or low)[0], target.atoms
        text = (
            f"{target.name} is quenched from {end.how} to {target.level - end.energy:.2f} eV/atom "
        )
        text += (
            "below its relaxed lowest frame" if target.vouched else "below its likeliest crystal"
        )
        if ground is not None and ground.pbc.all():
            text += f", at {_volume(end.atoms) / _volume(ground):.2f} times the volume"
        if holes:
            return Finding(Level.FAILED, f"{text}, and far from the data: that is a hole.")
        return Finding(Level.CAUTION, f"{text}; it may be a true structure, so check it with DFT.")

    def _is_hole(self, target: Target, end: End) -> bool:
        """Below a guessed ground state, only an absurd structure proves a hole."""
        if self.training.covers(end.atoms):
            return False
        if target.vouched or target.atoms is None or not end.atoms.pbc.all():
            return True
        assert target.level is not None
        growth = _volume(end.atoms) / _volume(target.atoms)
        return not 1 / SWOLLEN < growth < SWOLLEN or end.energy < target.level - DEEP

    def _not_tried(self) -> str:
        if not self.targets:
            return "No heat, pressure or random cell was tried: name data, or --structure."
        hottest = max(target.material.melting for target in self.targets) * 2 / units.kB
        gaps = [f"other compositions than {named([target.name for target in self.targets])}"]
        if others := left_alone(self.training.calculator, self.targets):
            gaps.append(f"any structure with {named(others)}")
        if all(target.is_molecule for target in self.targets):
            gaps.append("collisions and condensed phases")
        else:
            gaps += [f"random cells of over {CELL_ATOMS} atoms", f"over {PRESSURE:.0f} GPa"]
        gaps += [f"over {round(hottest, -2):.0f} K", "long runs"]
        late = f" Time ran out after {self.tried()}." * (not self.is_complete)
        return f"Not tried: {'; '.join(gaps)}.{late}"


def _volume(atoms: Atoms) -> float:
    return atoms.cell.volume / len(atoms)
