"""Shorter steps along the few stiffest directions, which run across all the blocks.

SOAP sees one tensor at a time. Yet the Morse terms, v and the mixing can all change the energy in
nearly the same way, and a few such directions then hold most of the gradient's noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from bobop.training.optimiser.budget import slowing

Metric = Callable[[Tensor], Tensor]
"""From gradients, [rows, parameters], to the steps that an optimiser would make against them."""

RANK = 16
RECENT, STRIDE = 20, 2  # gradients that each update takes in, and the least steps between them
MEMORY = 0.7
STRENGTH = 0.4  # at 0.5, all the stiffest directions would become as soft as the next one
MAX_NUMBERS = 1 << 23  # in the gradients that are kept


class Deflation:
    """A change of coordinates, W = 1 − Σ shrinkₖ gradientₖ stepₖᵀ, around another optimiser."""

    def __init__(self, like: Tensor, metric: Metric) -> None:
        self._metric = metric
        rank = min(RANK, len(like) // 4) if 4 * RANK * len(like) <= MAX_NUMBERS else 0
        self.is_on = rank > 0
        rows = {"sketch": 2 * rank, "recent": RECENT * (rank > 0), "gradients": rank, "steps": rank}
        self.state = {name: like.new_zeros(count, len(like)) for name, count in rows.items()}

    def softened(self, gradient: Tensor, step: int) -> Tensor:
        """W times the gradient. `step` counts from 1."""
        state = self.state
        if len(state["recent"]) and step % (stride := max(STRIDE, slowing(step))) == 0:
            state["recent"][row := (step // stride - 1) % RECENT] = gradient
            if row == RECENT - 1:
                self._update()
        return gradient.addmv(state["gradients"].T, state["steps"] @ gradient, alpha=-1)

    def shortened(self, steps: Tensor) -> Tensor:
        """Wᵀ times a step, or times each of several."""
        return steps - steps @ self.state["gradients"].T @ self.state["steps"]

    def metric(self, rows: Tensor) -> Tensor:
        rows = rows - rows @ self.state["steps"].T @ self.state["gradients"]
        return self.shortened(self._metric(rows))

    def _update(self) -> None:
        """The leading eigenvectors of the gradient's covariance, as the optimiser measures it."""
        state, rank = self.state, len(self.state["steps"])
        shares = MEMORY**0.5, ((1 - MEMORY) / RECENT) ** 0.5
        rows = torch.cat([shares[0] * state["sketch"], shares[1] * state["recent"]])
        steps = self._metric(rows)
        products = (rows @ steps.T).cpu().double()
        if not 0 < products.trace() < torch.inf:
            return
        sizes, vectors = (part.flip(-1) for part in torch.linalg.eigh(products))
        sizes = sizes.clamp(min=1e-6 * sizes[0])
        state["sketch"].copy_(vectors[:, : 2 * rank].T.to(rows) @ rows)
        shrinks = 1 - (sizes[rank] / sizes[:rank]) ** STRENGTH
        mixtures = (vectors[:, :rank] * (shrinks / sizes[:rank]).sqrt()).T.to(rows)
        state["gradients"].copy_(mixtures @ rows)
        state["steps"].copy_(mixtures @ steps)
