"""An optimiser with its schedule: the default, and the paper's."""

from typing import Protocol

import torch
from torch import Tensor
from torch.optim.adamw import adamw

from bobop.blocks.hooks.whitening import Whitening
from bobop.training.optimiser.loss import Emphasis
from bobop.training.optimiser.objective import Objective
from bobop.training.optimiser.soap import soap_blocks


class Recipe(Protocol):
    rate: float
    """The learning rate of the last step."""

    def emphasis(self, progress: float) -> Emphasis:
        """Factors on the loss's terms. `progress` runs from 0 to 1."""

    def step(self, gradient: Tensor, step: int, progress: float, caution: float) -> None:
        """Change the objective's values. `caution` multiplies the learning rate."""

    def validated(self, loss: float, progress: float) -> None: ...

    def tensors(self) -> dict[str, Tensor]:
        """The state, as tensors that can be overwritten in place."""


class SoapRecipe:
    """SOAP in whitened coordinates, with a short warm-up and a linear decay to zero."""

    WARM_UP_STEPS = 100
    SMALL_RATE = 0.5  # a share of the learning rate, for Morse terms and exponents
    FIRST_EMPHASIS = 0.003
    SHARED_EMPHASIS = 0.01
    LAST_STRETCH = 0.1

    def __init__(self, objective: Objective, layouts: dict[Tensor, Whitening], rate: float) -> None:
        self._values = objective.values
        self._blocks = soap_blocks(objective.values, objective.places, layouts)
        self._peak = torch.tensor([rate], dtype=torch.float64)
        self.rate = 0.0

    def emphasis(self, progress: float) -> Emphasis:
        """Energies and stresses come in late, and the energy error that a batch shares last.

        A frame has one energy, so that term's gradient is noisy, and each step shifts all the
        energies alike. At full weight from the start, this drowns what the forces have to say.
        """
        weight = self.FIRST_EMPHASIS ** (1 - progress)
        shared = self.SHARED_EMPHASIS ** min((1 - progress) / self.LAST_STRETCH, 1)
        return Emphasis(energy=weight, shared_energy=shared, stress=weight)

    def step(self, gradient: Tensor, step: int, progress: float, caution: float) -> None:
        self.rate = self._peak.item() * caution * min(step / self.WARM_UP_STEPS, 1) * (1 - progress)
        for block in self._blocks:
            share = 1 if isinstance(block.place, slice) else self.SMALL_RATE
            self._values[block.place] += block.direction(gradient, step).mul_(self.rate * share)

    def validated(self, loss: float, progress: float) -> None:
        pass

    def tensors(self) -> dict[str, Tensor]:
        return {"peak_rate": self._peak} | {
            f"{k}.{name}": tensor
            for k, block in enumerate(self._blocks)
            for name, tensor in block.state.items()
        }


class PaperRecipe:
    """AdamW with a plateau schedule, in two stages: a light energy weight, then the full one."""

    SECOND_STAGE = 0.6  # of the fit
    FIRST_EMPHASIS = 0.01
    PATIENCE = 10  # validations without a gain, after which the rate halves

    def __init__(self, objective: Objective, rate: float) -> None:
        self._values = objective.values
        self.rate = rate
        # Decay would pull the logarithms of lengths and energies towards arbitrary units.
        self._decay = torch.zeros_like(self._values)
        for parameter, place in objective.places.items():
            self._decay[place] = 0.01 * (parameter.ndim > 1)
        self._state = {name: torch.zeros_like(self._values) for name in ("momentum", "variance")}
        # The rate, the stage, its best loss and the validations since.
        self._plateau = torch.tensor([self.rate, 0, 1e300, 0], dtype=torch.float64)

    def emphasis(self, progress: float) -> Emphasis:
        weight = 1.0 if progress >= self.SECOND_STAGE else self.FIRST_EMPHASIS
        return Emphasis(energy=weight, stress=weight)

    def step(self, gradient: Tensor, step: int, progress: float, caution: float) -> None:
        self.rate = caution * self._plateau[0].item()
        self._values -= self.rate * self._decay * self._values
        adamw(
            [self._values],
            [gradient],
            [self._state["momentum"]],
            [self._state["variance"]],
            [],
            [torch.tensor(step - 1.0)],
            beta1=0.9,
            beta2=0.999,
            lr=self.rate,
            eps=1e-8,
            weight_decay=0.0,
            amsgrad=False,
            maximize=False,
        )

    def validated(self, loss: float, progress: float) -> None:
        rate, stage, best, waited = self._plateau.tolist()
        if stage == 0 and progress >= self.SECOND_STAGE:
            stage, best = 1, loss
        best, waited = (loss, 0) if loss < best * (1 - 1e-4) else (best, waited + 1)
        if waited > self.PATIENCE:
            rate, waited = rate / 2, 0
        self._plateau.copy_(self._plateau.new_tensor([rate, stage, best, waited]))

    def tensors(self) -> dict[str, Tensor]:
        return {**self._state, "plateau": self._plateau}
