"""The model's search for its own holes, in rounds between the steps of its fit.

A hole is a structure that is far from the data and yet lies below their convex hull. The work of
the search is counted, not timed, so that a seed and a number of epochs still repeat a fit.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from bobop.analysis.holes import trials
from bobop.analysis.holes.ground import Ground, settled
from bobop.analysis.holes.hull import Formula, Hull, formula_of
from bobop.analysis.holes.reactions import Molecule
from bobop.analysis.molecules import largest_molecule
from bobop.analysis.relaxation import descend
from bobop.calculator import BOBOPCalculator
from bobop.data.labels import Array
from bobop.engine.grade import TRUSTED
from bobop.errors import InputError
from bobop.model import BOBOP
from bobop.training.data.examples import Batch
from bobop.training.guards.molecule_trials import MoleculeTrials
from bobop.training.guards.penalty import unlabelled

# Work is in units of one bond's evaluation. These are what a training step, and a step of a trial,
# cost beside their bonds.
STEP_WORK, WORK_A_TRAINED_BOND, EVALUATION_WORK = 8000, 3.5, 400
SHARE = 0.07  # of the training's work
FOLDING_SHARE = 0.3  # likewise, for a molecule that can fold, and so has many ways to react
ROUND_WORK = 8e5
PERIOD = (0.1, 0.97)  # of the fit
CHANCES = {"random": 0.5, "heated": 0.14, "pressed": 0.12, "stretched": 0.12, "mixed": 0.12}
REVISITS = 0.35  # the share of trials that start from a suspect
SMALL_CELL_ATOMS, CELL_ATOMS, LARGEST_START = 12, 20, 64
HOT_STEPS = 200
SLIDE_STEPS = 300  # more, for broken molecules in a cell, which take long to find their lowest form
NEAR = 1.5  # a structure whose grades are all below this is the data's to decide
MARGIN = 0.02  # of the cohesive energy, by which the wildest structures should clear the hull
# A solid has many open frameworks, and some that no trial meets lie well below those that are met.
OPEN_MARGIN, OPEN_VOLUMES = 0.1, (1.2, 1.5)  # a further eV an atom, as the volume grows by these
OPEN_SHARE = 0.1  # of the cohesive energy at most, or a noble gas would not bind at all
REACTION = 3.0  # eV, by which a molecule that has changed a bond should clear it
ASSOCIATION = 0.6  # eV that two whole molecules may gain from each other
DEEP = 0.3  # eV an atom below the hull, where a trial has found enough
SUSPECTS = 120


@dataclass
class Suspect:
    """A structure that should stay `margin` above the hull. Energies are for each atom."""

    atoms: Atoms
    margin: float
    scale: float
    slack: float  # how far above that it last was, in units of `scale`
    origin: Atoms | None = None  # the molecule that it was made from
    batch: Batch | None = None

    def record(self) -> dict[str, Any]:
        arrays = {"numbers": self.atoms.numbers, "positions": self.atoms.positions}
        arrays |= {"cell": self.atoms.cell.array, "pbc": self.atoms.pbc}
        origin = None if self.origin is None else self.origin.positions.tolist()
        atoms = {name: array.tolist() for name, array in arrays.items()}
        return {"atoms": atoms, "values": [self.margin, self.scale, self.slack], "origin": origin}

    @classmethod
    def restored(cls, record: dict[str, Any]) -> "Suspect":
        atoms, origin = Atoms(**record["atoms"]), record["origin"]
        margin, scale, slack = record["values"]
        return cls(atoms, margin, scale, slack, origin and Atoms(atoms.numbers, origin))


class Search:
    """`lowest` holds the least energy an atom of each of the data's compositions."""

    def __init__(
        self,
        model: BOBOP,
        grounds: Sequence[Ground],
        lowest: dict[Formula, float],
        bonds_an_atom: float,
        seed: int,
        backend: Any,
    ) -> None:
        self.model, self.grounds, self.seed, self.backend = model, grounds, seed, backend
        self._lowest, self._bonds_an_atom = lowest, bonds_an_atom
        self.suspects: list[Suspect] = []
        self.walkers: dict[int, Any] = {}  # the positions where each molecule's hot run stands
        self.gains = [0.0] * len(grounds)  # of each ground, an atom, when it is relaxed
        self.allowance, self.rounds, self.trials, self.holes = 0.0, 0, 0, 0
        self._materials = [trials.Material.like(g.atoms, g.formula) for g in grounds]
        self._networks = [largest_molecule(ground.atoms) is None for ground in grounds]
        self._build_hull()

    def _build_hull(self) -> None:
        """Over the relaxed frames, so that the true ground state of hot data is no hole."""
        self.hull = Hull(self._lowest | self.ground_energies())

    def ground_energies(self) -> dict[Formula, float]:
        return {g.formula: g.energy - x for g, x in zip(self.grounds, self.gains, strict=True)}

    def record(self) -> dict[str, Any]:
        counts = [self.allowance, self.rounds, self.trials, self.holes]
        return {
            "counts": counts,
            "gains": self.gains,
            "walkers": list(self.walkers.items()),
            "suspects": [s.record() for s in self.suspects],
        }

    def restore(self, record: dict[str, Any]) -> None:
        self.allowance, self.rounds, self.trials, self.holes = record["counts"]
        self.gains, self.suspects = record["gains"], list(map(Suspect.restored, record["suspects"]))
        self.walkers = dict(record["walkers"])
        self._build_hull()

    def floor(self, suspect: Suspect) -> float:
        return self.hull.at(formula_of(suspect.atoms)) + suspect.margin

    def batch_of(self, suspect: Suspect) -> Batch:
        if suspect.batch is None:
            suspect.batch = unlabelled(suspect.atoms, self.model.elements, self.model.cutoff)
        return suspect.batch

    def trained(self, bonds: float, progress: float) -> None:
        """Called after each step. Runs a round once enough work has been saved up."""
        molecule = self.grounds[0].molecule
        share = FOLDING_SHARE if molecule and molecule.can_fold else SHARE
        earned = share * (STEP_WORK + WORK_A_TRAINED_BOND * bonds)
        self.allowance = min(self.allowance + earned, 4 * ROUND_WORK)
        if self.allowance >= ROUND_WORK and PERIOD[0] <= progress < PERIOD[1]:
            self._run_round()

    def _run_round(self) -> None:
        with warnings.catch_warnings(action="ignore"):
            self._calculator = BOBOPCalculator(
                self.model, backend=self.backend, threads=1, skin=0.6
            )
        self._rng = rng = np.random.default_rng([self.seed, self.rounds])
        self._errors: dict[int, float] = {}
        self.rounds += 1
        if self.rounds & (self.rounds - 1) == 0 or self.rounds % 16 == 0:
            self._relax_grounds()
        while self.allowance > 0:
            self.trials += 1
            self.allowance -= 30 * EVALUATION_WORK  # to make a cell and to judge it
            try:
                with np.errstate(all="ignore"):
                    if self.suspects and rng.random() < REVISITS:
                        self._revisit(self.suspects[int(len(self.suspects) * rng.random() ** 3)])
                    else:
                        self._try_afresh(int(rng.integers(len(self.grounds))))
            except InputError:  # such as a cell that has collapsed to nothing
                continue
        self.suspects.sort(key=lambda suspect: suspect.slack)
        del self.suspects[SUSPECTS:]

    def _evaluate(self, atoms: Atoms) -> tuple[float, Array, Array]:
        self.allowance -= EVALUATION_WORK + self._bonds_an_atom * len(atoms)
        found = self._calculator._evaluate(atoms)
        return found.energy, found.forces, found.by_strain

    def _grades(self, atoms: Atoms) -> Array:
        return self._calculator._evaluate(atoms, grades=True).grades

    def _relax_grounds(self) -> None:
        """In turn, until half a round's work is done; the first time, all of them."""
        limit = self.allowance - ROUND_WORK / 2
        for index in self._rng.permutation(len(self.grounds)):
            atoms = self.grounds[index].atoms
            energy = settled(self._evaluate, self._grades, atoms, 50)[1]
            self.gains[index] = (self._evaluate(atoms)[0] - energy) / len(atoms)
            if self.rounds > 1 and self.allowance < limit:
                break
        self._build_hull()

    def _error(self, index: int) -> float:
        """Of the model on a ground. For most of a fit, all its energies are shifted."""
        if index not in self._errors:
            ground = self.grounds[index]
            self._errors[index] = (
                self._evaluate(ground.atoms)[0] / len(ground.atoms) - ground.energy
            )
        return self._errors[index]

    def _nearest_ground(self, atoms: Atoms) -> int:
        formula = formula_of(atoms)
        alike = (k for k, ground in enumerate(self.grounds) if ground.formula == formula)
        shared = [len(set(formula) & set(ground.formula)) for ground in self.grounds]
        return next(alike, int(np.argmax(shared)))

    def _try_afresh(self, index: int) -> None:
        ground, material, rng = self.grounds[index], self._materials[index], self._rng
        if ground.molecule is not None:
            return self._try_molecule(ground.molecule, index)
        kind = str(rng.choice(list(CHANCES), p=list(CHANCES.values())))
        size, solid = len(ground.formula), ground.atoms.pbc.any()
        other = self._materials[rng.integers(len(self.grounds))]
        if kind == "mixed" and other is not material and size + len(other.formula) <= CELL_ATOMS:
            material = material.mixed_with(other)
        elif (
            not solid
            or size > LARGEST_START
            or (len(ground.atoms) <= LARGEST_START and rng.random() < 0.15)
        ):
            return self._treat("heated" if kind == "random" else kind, ground.atoms, index)
        most = SMALL_CELL_ATOMS if rng.random() < 0.5 else CELL_ATOMS
        self._treat(kind, trials.random_cell(material, most, rng), index)

    def _revisit(self, suspect: Suspect) -> None:
        """A hole that was pushed up has often only moved aside."""
        index = self._nearest_ground(suspect.atoms)
        if suspect.origin is not None:
            molecule = Molecule(suspect.origin)
            for atoms in self._molecule_trials(index).shaken(molecule, suspect.atoms):
                self._judge_reaction(molecule, atoms, index)
            return None
        kind = "random" if self._rng.random() < 0.6 else "heated"
        self._treat(kind, suspect.atoms, index, HOT_STEPS // 2)

    def _treat(self, kind: str, start: Atoms, index: int, steps: int = HOT_STEPS) -> None:
        material, hull = (
            self._materials[index],
            self.hull.at(formula_of(start)) + self._error(index),
        )
        deep = len(start) * (hull - DEEP)
        found = trials.run_trial(kind, self._evaluate, start, material, steps, deep, self._rng)
        grades = self._grades(found.atoms)
        if not self._networks[index] and start.pbc.all() and grades.max() > 2 * TRUSTED:
            found = descend(self._evaluate, found.atoms, True, 0.0, trials.FMAX, SLIDE_STEPS, deep)
            grades = self._grades(found.atoms)
        wildness = np.clip((grades - TRUSTED) / (2 * TRUSTED), 0, 1).mean()
        margin, scale = MARGIN * material.cohesion * wildness, MARGIN * material.cohesion
        if self._networks[index] and found.atoms.pbc.all():
            growth = found.atoms.cell.volume / len(start) / material.volume
            most = min(OPEN_MARGIN, OPEN_SHARE * material.cohesion)
            margin += wildness * np.interp(growth, OPEN_VOLUMES, (0, most))
        if grades.max() > NEAR:
            slack = (found.energy / len(start) - hull - margin) / scale
            self._keep(Suspect(found.atoms, float(margin), scale, float(slack)))

    def _molecule_trials(self, index: int) -> MoleculeTrials:
        material = self._materials[index]
        floor = self.hull.at(material.formula) + self._error(index) - DEEP
        return MoleculeTrials(self._evaluate, material, floor, self._rng)

    def _try_molecule(self, molecule: Molecule, index: int) -> None:
        tries = self._molecule_trials(index)
        if (kind := tries.any_kind()) == "walked":
            # It goes on from where the last one ended, so that the molecule has time to fold.
            start = Atoms(molecule.atoms.numbers, self.walkers.pop(index, molecule.atoms.positions))
            whole, ends = tries.walked(molecule, start)
            self.walkers |= {index: whole.positions.tolist()} if whole else {}
        elif kind == "transferred" and (product := molecule.transferred(self._rng)):
            ends = [tries.relaxed(product, 15)]
        else:
            molecule = molecule.doubled(self._rng) if kind == "doubled" else molecule
            ends = tries.shaken(molecule, molecule.atoms)
        for atoms in ends:
            self._judge_reaction(molecule, atoms, index)

    def _judge_reaction(self, molecule: Molecule, atoms: Atoms, index: int) -> None:
        size, hull = len(atoms), self.hull.at(self.grounds[index].formula) + self._error(index)
        gain = ASSOCIATION * (size > len(self.grounds[index].atoms))
        extent, found = molecule.extent(atoms), self._calculator._evaluate(atoms, grades=True)
        if found.grades.max() > TRUSTED:
            margin, scale = (REACTION * extent - gain * (1 - extent)) / size, 0.5 / size
            margin -= (0.1 / size) * (extent == 0)  # another conformer may well be lower
            slack = (found.energy / size - hull - margin) / scale
            self._keep(Suspect(atoms, margin, scale, float(slack), molecule.atoms))

    def _keep(self, suspect: Suspect) -> None:
        """One that is only just above its floor is kept too, as it may yet sink."""
        if -np.inf < suspect.slack < 1.5:
            self.batch_of(suspect)
            self.holes += suspect.slack < 0
            self.suspects.append(suspect)
