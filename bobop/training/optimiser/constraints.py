"""Keeping the blocks within their limits, whatever moves their parameters."""

import torch

from bobop.blocks.hooks import hook, hooks
from bobop.model import BOBOP
from bobop.model.bounds import largest_order
from bobop.model.sharing import edited


class Constraints:
    def __init__(self, model: BOBOP) -> None:
        self._model = model
        self._own = hooks(model, "keep_constraints")
        self._keep_repulsive = hook(model.pair, "keep_repulsive")
        # With element vectors a limit moves their start, which must not add up from one time to
        # the next: earlier values would no longer give the earlier model.
        vectors = model.element_vectors
        self.state = {} if vectors is None else {"pair_start": vectors.start.clone()}

    @torch.no_grad()
    def keep(self) -> None:
        if (vectors := self._model.element_vectors) is not None:
            vectors.start.copy_(self.state["pair_start"])
        with edited(self._model):
            for keep in self._own:
                keep()
            # The data do not fix the core of a pair that never comes close in them.
            if self._keep_repulsive and (order := largest_order(self._model)) is not None:
                self._keep_repulsive(order)
