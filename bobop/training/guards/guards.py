"""The guards of one fit, and their share of each step's gradient."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bobop.analysis.holes.ground import grounds_of
from bobop.analysis.holes.hull import lowest_frames
from bobop.analysis.holes.targets import formula_name
from bobop.data.labels import Array
from bobop.training.data.examples import Batch, Examples
from bobop.training.data.split import Split
from bobop.training.guards import anchors
from bobop.training.guards.hunt import Hunt, Suspect
from bobop.training.guards.penalty import penalty, pull
from bobop.training.guards.weak_matter import GENTLE_PUSH, LoneMolecules, molecules_of
from bobop.training.optimiser.loss import Sums
from bobop.training.optimiser.objective import Objective
from bobop.training.settings import Settings

# Each penalty's weight, as a share of the loss on the data.
COHESION_WEIGHT, MOLECULE_WEIGHT, DIMER_WEIGHT, HOLE_WEIGHT = 2.0, 0.5, 0.05, 0.03
INTERVAL = 6  # steps between two looks at the dimers and the suspects
REST = 3  # times as many, after a look that found nothing to push
SUSPECT_BONDS = 1200  # about as many as are looked at each time
MAX_GROUNDS = 16


@dataclass
class Guards:
    objective: Objective
    cohesion: anchors.Cohesion | None = None
    molecules: LoneMolecules | None = None  # they are pulled in place of the frames
    dimers: anchors.Dimers | None = None
    hunt: Hunt | None = None
    loss: float = 0.0  # the running loss of the forces, which a wrong stress cannot inflate
    most_push: float = np.inf  # as a share of the data's gradient
    looks: int = 0
    next_look: int = INTERVAL  # a step

    @classmethod
    def of(
        cls, objective: Objective, split: Split, train: Examples, settings: Settings, fresh: bool
    ) -> "Guards":
        """A model that is not `fresh` keeps the cohesive energy that it has."""
        guards, model = cls(objective), objective.model
        if not (settings.anchors or settings.hunt):
            return guards
        lowest = lowest_frames(split.train)
        if settings.anchors:
            shown = anchors.dimers_in(split.train)
            guards.dimers = anchors.Dimers(model.elements, model.cutoff, shown)
            if (molecules := molecules_of(split.train, lowest)) is not None:
                guards.most_push = GENTLE_PUSH
            if fresh and not anchors.shows_lone_atoms(shown, model.elements):
                known = split.isolated_energies
                guards.cohesion = anchors.estimated_cohesion(
                    split.train, lowest, model.elements, known
                )
                if guards.cohesion and molecules is not None:
                    guards.molecules = LoneMolecules.of(molecules, model.elements, model.cutoff)
                    guards.cohesion = guards.cohesion if guards.molecules else None
                guards._start_lone_energies()
        if settings.hunt and (grounds := grounds_of(split.train, lowest, MAX_GROUNDS)):
            energies = {formula: known.energy for formula, known in lowest.items()}
            bonds = train.bonds.sum() / train.n_atoms
            guards.hunt = Hunt(model, grounds, energies, bonds, settings.seed, objective.backend)
        return guards

    def _start_lone_energies(self) -> None:
        """At the anchor, since the optimiser moves them too slowly for a short fit to get there."""
        if self.cohesion:
            objective, free = self.objective, self.objective.free
            objective.base_energies[free] = torch.from_numpy(self.cohesion.lone_energies[free])
            objective.sync()

    def push(self, step: int, batch: Batch | None, sums: Sums) -> tuple[Array, Tensor | None]:
        """Their slope by the bond energies of the step's frames, and the rest of their gradient.

        A suspect is measured from the step's own frames, since all energies shift together.
        Every process of a group keeps the same guards, and `batch` is its share of the step.
        """
        now = (sums.force_loss or sums.energy_loss) / sums.frames
        if np.isfinite(now):
            self.loss = 0.98 * self.loss + 0.02 * min(now, 2 * self.loss) if self.loss else now
        loss = self.loss
        has_energies, processes = sums.energy_weight > 0, self.objective.processes
        # The slope of the step's mean energy an atom, by each frame's energy.
        shares = np.zeros(0) if batch is None else batch.weights[:, 0] / batch.sizes
        shares = shares / (sums.energy_weight or 1)
        by_frames = 0 * shares
        if self.cohesion and not self.molecules and has_energies:
            lone = self.objective.model.isolated_energies
            own = 0 * lone if batch is None else shares @ batch.element_counts(len(lone))
            slope = self.cohesion.slope(processes.total(own), lone, sums.shared_error)
            by_frames += loss * COHESION_WEIGHT * slope * shares
        if step < self.next_look:
            return by_frames, None
        turn, self.looks, self.next_look = self.looks, self.looks + 1, step + INTERVAL
        suspects = self._suspects(turn) if has_energies else []
        parts = [self.hunt.batch_of(suspect) for suspect in suspects] if self.hunt else []
        parts += [self.molecules.batch] if self.molecules else []
        if self.dimers and self.dimers.groups:
            parts.append(self.dimers.batch(group := turn % len(self.dimers.groups)))
        if not parts:
            return by_frames, None
        joined = Batch.join(parts)
        totals, bonded, pull_back = self.objective.energies(joined)
        slopes, count = np.zeros(len(totals)), len(suspects)
        for k, suspect in enumerate(suspects):
            assert self.hunt is not None
            miss = totals[k] / joined.sizes[k] - sums.shared_error - self.hunt.floor(suspect)
            suspect.slack = float(np.nan_to_num(miss / suspect.scale))
            slopes[k] = HOLE_WEIGHT * pull(np.minimum(miss, 0), suspect.scale) / joined.sizes[k]
        rest = count + (len(self.molecules.batch.sizes) if self.molecules else 0)
        if self.molecules:
            slopes[count:rest] = MOLECULE_WEIGHT * pull(*self.molecules.misses(bonded[count:rest]))
        if self.dimers and self.dimers.groups:
            slopes[rest:] = DIMER_WEIGHT * pull(*self.dimers.misses(group, bonded[rest:]))
        slopes = np.nan_to_num(slopes) * loss * INTERVAL
        by_frames -= slopes[:count] @ joined.sizes[:count] * shares
        if not slopes.any():
            self.next_look = step + REST * INTERVAL
        return by_frames, pull_back(slopes) if slopes.any() and processes.leads else None

    def breach(self) -> float:
        """The sum of all the penalties, unweighted, for a model whose offsets are settled."""
        total = 0.0
        if self.molecules:
            bonded = self.objective.energies(self.molecules.batch)[1]
            total += penalty(*self.molecules.misses(bonded))
        elif self.cohesion:
            total += self.cohesion.breach(self.objective.model.isolated_energies)
        for group in range(len(self.dimers.groups)) if self.dimers else ():
            assert self.dimers is not None
            bonded = self.objective.energies(self.dimers.batch(group))[1]
            total += penalty(*self.dimers.misses(group, bonded))
        for suspect in self.hunt.suspects if self.hunt else ():
            assert self.hunt is not None
            energy = self.objective.energies(self.hunt.batch_of(suspect))[0] / len(suspect.atoms)
            total += penalty(np.minimum(energy - self.hunt.floor(suspect), 0), suspect.scale)
        return self.objective.processes.largest(total)[0]

    def _suspects(self, turn: int) -> list[Suspect]:
        """The lowest, and others in turn."""
        if self.hunt is None or not (suspects := self.hunt.suspects):
            return []
        chosen: list[Suspect] = []
        bonds = 0
        # Every other time, so that a large suspect in its turn cannot crowd out the lowest.
        in_turn = [suspects[turn // 2 % len(suspects)]] * (turn % 2)
        for suspect in (*in_turn, *sorted(suspects, key=lambda suspect: suspect.slack)):
            if not any(suspect is other for other in chosen):
                chosen.append(suspect)
                bonds += self.hunt.batch_of(suspect).n_bonds + 100
            if bonds > SUSPECT_BONDS or (suspect.slack > 0 and len(chosen) > 1):
                break
        return chosen

    def state(self) -> dict[str, Any]:
        """For a checkpoint."""
        hunt = self.hunt and self.hunt.record()
        counts = [self.loss, self.looks, self.next_look]
        return {"fresh": self.cohesion is not None, "counts": counts, "hunt": hunt}

    def restore(self, state: dict[str, Any]) -> None:
        self.loss, self.looks, self.next_look = state["counts"]
        if self.hunt:
            self.hunt.restore(state["hunt"])

    def record(self) -> dict[str, Any]:
        """For the model's provenance."""
        found: dict[str, Any] = {}
        if self.cohesion or self.dimers:
            found["anchors"] = {
                "cohesive_energies": self.cohesion.assumed if self.cohesion else {},
                "dimers": self.dimers.record() if self.dimers else {},
            }
        if self.hunt:
            found["hunt"] = {"trials": self.hunt.trials, "holes": self.hunt.holes}
        if self.hunt and self.hunt.rounds:
            found["hunt"]["ground_energies"] = {
                formula_name(formula): round(energy, 4)
                for formula, energy in self.hunt.ground_energies().items()
            }
        return found
