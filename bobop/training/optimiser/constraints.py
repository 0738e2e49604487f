"""Keeping the blocks within their limits, whatever moves their parameters."""

import torch

from bobop.blocks.hooks import hook, hooks
from bobop.model import BOBOP


class Constraints:
    def __init__(self, model: BOBOP) -> None:
        self._own = hooks(model, "keep_constraints")
        head = model.bond_order
        self._order_bound = (lambda: 1.0) if head is None else hook(head, "order_bound")
        self._keep_repulsive = hook(model.pair, "keep_repulsive")

    @torch.no_grad()
    def keep(self) -> None:
        for keep in self._own:
            keep()
        # The data do not fix the core of a pair that never comes close in them.
        if self._keep_repulsive and self._order_bound:
            self._keep_repulsive(float(self._order_bound()))
