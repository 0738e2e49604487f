"""Least squares for the lone atoms' energies."""

from collections.abc import Iterable

import numpy as np
import torch

from bobop.training.data.examples import Batch
from bobop.training.optimiser.objective import Objective


@np.errstate(all="ignore")
def solve_offsets(objective: Objective, batches: Iterable[Batch]) -> None:
    """Set the free isolated-atom energies to their least-squares values."""
    if not (free := objective.free):
        return
    normal = np.zeros((len(free), len(free) + 1))
    for batch in batches:
        shares = batch.element_counts(len(objective.base_energies))[:, free] / batch.sizes[:, None]
        rows = np.column_stack([shares, -objective.errors(batch).energy])
        normal += (shares.T * batch.weights[:, 0]) @ rows
    normal = objective.team.total(normal)
    if np.isfinite(normal).all():
        # Where all frames have one composition, the shortest solution moves each element least.
        shifts = np.linalg.lstsq(normal[:, :-1], normal[:, -1], rcond=1e-12)[0]
        objective.base_energies[free] += torch.from_numpy(shifts)
        objective.sync()
