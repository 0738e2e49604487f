"""Pushing up the holes that the model's own search finds."""

from typing import Any

import numpy as np

from bobop.analysis.holes.targets import formula_name
from bobop.training.data.examples import Batch
from bobop.training.guards.guard import Guard, mean_energy_slopes
from bobop.training.guards.penalty import penalty, pull
from bobop.training.guards.search import Search, Suspect
from bobop.training.helpers.helper import Step
from bobop.training.optimiser.loss import Push, Sums
from bobop.training.optimiser.objective import Objective

HOLE_WEIGHT = 0.03  # as a share of the loss on the data
SUSPECT_BONDS = 1200  # about as many as are looked at each time


class Hunt(Guard):
    name = "hunt"

    def __init__(self, objective: Objective, search: Search) -> None:
        super().__init__(objective)
        self.search = search

    def stepped(self, step: Step) -> None:
        self.search.trained(step.bonds, step.progress)

    def push(self, step: Step, batch: Batch | None, sums: Sums) -> Push:
        """A suspect is measured from the step's own frames, since all energies shift together."""
        turn, search = self.turn(step), self.search
        if turn is None or not (sums.energy_weight > 0 and search.suspects):
            return Push()
        suspects = self._chosen(turn)
        joined = Batch.join([search.batch_of(suspect) for suspect in suspects])
        totals, _, pull_back = self.objective.energies(joined)
        slopes = np.zeros(len(suspects))
        for k, suspect in enumerate(suspects):
            miss = totals[k] / joined.sizes[k] - sums.shared_error - search.floor(suspect)
            suspect.slack = float(np.nan_to_num(miss / suspect.scale))
            slopes[k] = HOLE_WEIGHT * pull(np.minimum(miss, 0), suspect.scale) / joined.sizes[k]
        slopes, gradient = self.weighted(step, slopes, pull_back)
        return Push(-(slopes @ joined.sizes * mean_energy_slopes(batch, sums)), gradient)

    def _chosen(self, turn: int) -> list[Suspect]:
        """The lowest, and others in turn."""
        suspects, bonds = self.search.suspects, 0
        chosen: list[Suspect] = []
        # Every other time, so that a large suspect in its turn cannot crowd out the lowest.
        in_turn = [suspects[turn // 2 % len(suspects)]] * (turn % 2)
        for suspect in (*in_turn, *sorted(suspects, key=lambda suspect: suspect.slack)):
            if not any(suspect is other for other in chosen):
                chosen.append(suspect)
                bonds += self.search.batch_of(suspect).n_bonds + 100
            if bonds > SUSPECT_BONDS or (suspect.slack > 0 and len(chosen) > 1):
                break
        return chosen

    def breach(self) -> float:
        total = 0.0
        for suspect in self.search.suspects:
            energy = self.objective.energies(self.search.batch_of(suspect))[0] / len(suspect.atoms)
            total += penalty(np.minimum(energy - self.search.floor(suspect), 0), suspect.scale)
        return total

    def state(self) -> dict[str, Any]:
        return {"looks": [self.looks, self.next_look], "search": self.search.record()}

    def restore(self, state: dict[str, Any]) -> None:
        self.looks, self.next_look = state["looks"]
        self.search.restore(state["search"])

    def record(self) -> dict[str, Any]:
        found: dict[str, Any] = {"trials": self.search.trials, "holes": self.search.holes}
        if self.search.rounds:
            grounds = self.search.ground_energies().items()
            found["ground_energies"] = {formula_name(f): round(value, 4) for f, value in grounds}
        return {"hunt": found}
