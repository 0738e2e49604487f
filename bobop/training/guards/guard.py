"""What the anchors and the hunt share: a penalty on a few structures, looked at every few steps."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from bobop.data.labels import Array
from bobop.training.data.examples import Batch
from bobop.training.helpers.helper import Helper, Step
from bobop.training.optimiser.loss import Sums
from bobop.training.optimiser.objective import Objective

INTERVAL = 6  # steps between two looks
REST = 3  # times as many, after a look that found nothing to push


class Guard(Helper):
    def __init__(self, objective: Objective) -> None:
        self.objective, self.looks, self.next_look = objective, 0, INTERVAL

    def turn(self, step: Step) -> int | None:
        """The number of this look, or None if none is due."""
        if step.number < self.next_look:
            return None
        self.looks, self.next_look = self.looks + 1, step.number + INTERVAL
        return self.looks - 1

    def weighted(
        self, step: Step, slopes: Array, pull_back: Callable[[Array], Tensor]
    ) -> tuple[Array, Tensor | None]:
        """The slopes as shares of the data's loss, for all the steps since, and their gradient."""
        slopes = np.nan_to_num(slopes) * step.force_loss * INTERVAL
        if not slopes.any():
            self.next_look = step.number + REST * INTERVAL
        return slopes, pull_back(
            slopes
        ) if slopes.any() and self.objective.processes.leads else None


def mean_energy_slopes(batch: Batch | None, sums: Sums) -> Array:
    """Of the step's mean energy an atom, by each frame's energy."""
    shares = np.zeros(0) if batch is None else batch.weights[:, 0] / batch.sizes
    return shares / (sums.energy_weight or 1)
