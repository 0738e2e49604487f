"""A user's own helper of a fit."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from bobop.errors import InputError
from bobop.training.data.examples import Batch
from bobop.training.helpers.helper import Helper, Step
from bobop.training.optimiser.loss import Push, Sums
from bobop.training.optimiser.objective import Objective

if TYPE_CHECKING:
    from bobop.model import BOBOP


class Callback:
    """Subclass this, replace any of its methods, and pass it to `bobop.fit` in `callbacks`.

    Each method gets the model as it stands, and must leave it unchanged. A checkpoint does not
    hold a callback, so give it again when you resume.

    Example:
        >>> class SmallWeights(Callback):
        ...     def penalty(self, model, progress):
        ...         return 1e-6 * sum(p.square().sum() for p in model.mixing.parameters())
    """

    def penalty(self, model: "BOBOP", progress: float) -> Tensor | None:
        """A number to add to this step's loss, in (eV/Å)², or None.

        Compute it with torch from the model's parameters or predictions. The lone atoms' energies
        get no gradient from it. `progress` runs from 0 to 1.
        """
        return None

    def after_validation(self, model: "BOBOP", entry: dict[str, Any]) -> None:
        """`entry` is the latest line of the fit's log."""


class UsersHelper(Helper):
    def __init__(self, callback: Callback, objective: Objective) -> None:
        self._callback, self._objective = callback, objective

    def push(self, step: Step, batch: Batch | None, sums: Sums) -> Push:
        objective = self._objective
        if not objective.processes.leads:
            return Push()
        with torch.enable_grad():
            penalty = self._callback.penalty(objective.model.train(), step.progress)
        if penalty is None:
            return Push()
        if not (isinstance(penalty, Tensor) and penalty.numel() == 1 and penalty.requires_grad):
            raise InputError(
                f"{type(self._callback).__name__}.penalty must give None, or one number that torch "
                "has computed from the model's parameters"
            )
        return Push(gradient=objective.gradient_of([penalty]))

    def validated(self, entry: dict[str, Any], progress: float) -> dict[str, Any]:
        if self._objective.processes.leads:
            self._callback.after_validation(self._objective.model, dict(entry))
        return entry
