"""Keeping the blocks within their limits, whatever moves their parameters."""

import torch

from bobop.blocks.hooks import hook, hooks
from bobop.model import BOBOP
from bobop.model.bounds import largest_order


class Constraints:
    def __init__(self, model: BOBOP) -> None:
        self._model = model
        self._own = hooks(model, "keep_constraints")
        self._keep_repulsive = hook(model.pair, "keep_repulsive")

    @torch.no_grad()
    def keep(self) -> None:
        for keep in self._own:
            keep()
        # The data do not fix the core of a pair that never comes close in them.
        if self._keep_repulsive and (order := largest_order(self._model)) is not None:
            self._keep_repulsive(order)
