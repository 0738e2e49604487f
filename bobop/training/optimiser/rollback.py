"""Keeping a fit from diverging: taming a wild batch, and going back to a settled state."""

import dataclasses
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from bobop.errors import InputError
from bobop.training.optimiser.loss import Sums
from bobop.training.optimiser.objective import Objective

log = logging.getLogger("bobop")

# Rises of the loss. Sound fits seldom pass the first, and come back unaided from half the second.
UNSETTLED, RUNAWAY = 1.5, 8.0
# Rollbacks of any cause, after which a NaN is an error, and after which a runaway is let be.
MAX_ROLLBACKS, MAX_RUNAWAYS = 12, 6
MAX_LOSS_JUMP = 30  # over the running mean, beyond which a batch's gradient is scaled down


@dataclass
class RunningLosses:
    """Of the data, and of their forces alone."""

    data: float | None = None
    forces: float = 0.0

    def see_forces(self, sums: Sums) -> None:
        if math.isfinite(now := (sums.force_loss or sums.energy_loss) / sums.frames):
            own = self.forces
            self.forces = 0.98 * own + 0.02 * min(now, 2 * own) if own else now

    def tamed(self, loss: float, gradient: Tensor) -> Tensor:
        """Takes in a batch's loss, and returns its gradient."""
        limit = MAX_LOSS_JUMP * (self.data or loss)
        self.data = 0.98 * (self.data or loss) + 0.02 * min(loss, limit)
        return gradient * math.sqrt(limit / loss) if loss > limit else gradient


class Rollback:
    """`tensors` gives all that moves in a fit."""

    def __init__(
        self, objective: Objective, tensors: Callable[[], dict[str, Tensor]], losses: RunningLosses
    ) -> None:
        self._objective, self._tensors, self._losses, self.count = objective, tensors, losses, 0
        self.keep()

    @property
    def caution(self) -> float:
        """The factor on the learning rate."""
        return 0.7**self.count

    def keep(self) -> None:
        self._safe = {name: tensor.clone() for name, tensor in self._tensors().items()}
        self._safe_losses = dataclasses.astuple(self._losses)  # the penalties scale with these

    def after_nan(self, step: int) -> None:
        if self.count >= MAX_ROLLBACKS:
            raise InputError(
                "the fit keeps reaching NaN, even with shorter steps; look for extreme frames "
                "with `bobop info`, or lower learning_rate"
            )
        self._go_back(f"step {step} gave NaN")

    def validated(self, history: Sequence[dict[str, Any]]) -> None:
        if (rise := loss_rise(history)) > RUNAWAY and self.count < MAX_RUNAWAYS:
            self._go_back(f"the loss rose {rise:.0f} times by step {history[-1]['step']}")
        elif rise < UNSETTLED and history[-1]["valid_loss"] is not None:
            self.keep()

    def _go_back(self, reason: str) -> None:
        log.warning("%s; going back, with a lower learning rate", reason)
        self.count += 1
        self._losses.data, self._losses.forces = self._safe_losses
        for name, tensor in self._tensors().items():
            tensor.copy_(self._safe[name])
        self._objective.sync()


def loss_rise(history: Sequence[dict[str, Any]]) -> float:
    """The latest losses over the least before them: the smaller of training's and validation's.

    Either alone can rise in a sound fit, the first as its weights change and the second by one odd
    frame. So can both if the steps have grown, as when a fit is resumed with a longer limit.
    """
    *earlier, latest = history
    earlier = [entry for entry in earlier if entry["learning_rate"] >= latest["learning_rate"]]

    def rise(key: str) -> float:
        known = [entry[key] for entry in earlier if entry[key]]
        return latest[key] / min(known) if known and latest[key] else 1.0

    return min(rise("train_loss"), rise("valid_loss"))
