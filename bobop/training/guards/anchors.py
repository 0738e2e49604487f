"""Holding a model near published cohesive energies and dimers, where its data are silent."""

from typing import Any

import numpy as np
import torch

from bobop.analysis.holes.hull import Formula, Lowest
from bobop.training.data.examples import Batch
from bobop.training.data.split import Split
from bobop.training.guards import published
from bobop.training.guards.guard import Guard, mean_energy_slopes
from bobop.training.guards.penalty import penalty, pull
from bobop.training.guards.weak_matter import GENTLE_PUSH, LoneMolecules, molecules_of
from bobop.training.helpers.helper import Step
from bobop.training.optimiser.loss import Push, Sums
from bobop.training.optimiser.objective import Objective

# Each penalty's weight, as a share of the loss on the data.
COHESION_WEIGHT, MOLECULE_WEIGHT, DIMER_WEIGHT = 2.0, 0.5, 0.05


class Anchors(Guard):
    """A model that could forget keeps the cohesive energy that it has."""

    name = "anchors"

    def __init__(
        self, objective: Objective, split: Split, lowest: dict[Formula, Lowest], could_forget: bool
    ) -> None:
        super().__init__(objective)
        model, shown = objective.model, published.dimers_in(split.train)
        self.dimers = published.Dimers(model.elements, model.cutoff, shown)
        weak = molecules_of(split.train, lowest)
        self._most = np.inf if weak is None else GENTLE_PUSH
        self.cohesion: published.Cohesion | None = None
        self.molecules: LoneMolecules | None = None  # they are pulled in place of the frames
        if not (could_forget or published.shows_lone_atoms(shown, model.elements)):
            known = split.isolated_energies
            self.cohesion = published.estimated_cohesion(split.train, lowest, model.elements, known)
        if self.cohesion and weak is not None:
            self.molecules = LoneMolecules.of(weak, model.elements, model.cutoff)
            self.cohesion = self.cohesion if self.molecules else None
        if self.cohesion:  # the optimiser moves them too slowly for a short fit to get there
            lone = self.cohesion.lone_energies[objective.free]
            objective.base_energies[objective.free] = torch.from_numpy(lone)
            objective.sync()

    def push(self, step: Step, batch: Batch | None, sums: Sums) -> Push:
        by_frames: Any = 0.0
        if self.cohesion and not self.molecules and sums.energy_weight > 0:
            lone, shares = self.objective.model.isolated_energies, mean_energy_slopes(batch, sums)
            own = 0 * lone if batch is None else shares @ batch.element_counts(len(lone))
            composition = self.objective.processes.total(own)
            slope = self.cohesion.slope(composition, lone, sums.shared_error)
            by_frames = step.force_loss * COHESION_WEIGHT * slope * shares
        if (turn := self.turn(step)) is None or not self.dimers.groups:
            return Push(by_frames)
        group = turn % len(self.dimers.groups)
        parts = [self.molecules.batch] if self.molecules else []
        _, bonded, pull_back = self.objective.energies(
            Batch.join([*parts, self.dimers.batch(group)])
        )
        count = sum(len(part.sizes) for part in parts)
        slopes = DIMER_WEIGHT * pull(*self.dimers.misses(group, bonded[count:]))
        if self.molecules:
            own = MOLECULE_WEIGHT * pull(*self.molecules.misses(bonded[:count]))
            slopes = np.concatenate([own, slopes])
        return Push(by_frames, self.weighted(step, slopes, pull_back)[1], self._most)

    def breach(self) -> float:
        total, energies = 0.0, self.objective.energies
        if self.molecules:
            total += penalty(*self.molecules.misses(energies(self.molecules.batch)[1]))
        elif self.cohesion:
            total += self.cohesion.breach(self.objective.model.isolated_energies)
        for group in range(len(self.dimers.groups)):
            total += penalty(*self.dimers.misses(group, energies(self.dimers.batch(group))[1]))
        return total

    def state(self) -> dict[str, Any]:
        return {"has_cohesion": self.cohesion is not None, "looks": [self.looks, self.next_look]}

    def restore(self, state: dict[str, Any]) -> None:
        self.looks, self.next_look = state["looks"]

    def record(self) -> dict[str, Any]:
        assumed = self.cohesion.assumed if self.cohesion else {}
        return {"anchors": {"cohesive_energies": assumed, "dimers": self.dimers.record()}}
