"""Least squares for the lone atoms' energies."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch

from bobop.data.labels import Array
from bobop.training.data.examples import Batch
from bobop.training.optimiser.objective import Objective


@np.errstate(all="ignore")
def solve_offsets(
    objective: Objective, batches: Iterable[Batch], first: Sequence[int] = ()
) -> None:
    """Set the free isolated-atom energies to their least-squares values.

    The elements in `first` take as much of the change as they can.
    """
    if not (free := objective.free):
        return
    normal = np.zeros((len(free), len(free) + 1))
    for batch in batches:
        shares = batch.element_counts(len(objective.base_energies))[:, free] / batch.sizes[:, None]
        rows = np.column_stack([shares, -objective.errors(batch).energy])
        normal += (shares.T * batch.weights[:, 0]) @ rows
    normal = objective.processes.total(normal)
    if np.isfinite(normal).all():
        matrix, target, shifts = normal[:, :-1], normal[:, -1], np.zeros(len(free))
        if (own := np.isin(free, first)).any():
            shifts[own] = np.linalg.lstsq(matrix[own][:, own], target[own], rcond=1e-12)[0]
        # Where all frames have one composition, the shortest solution moves each element least.
        shifts += np.linalg.lstsq(matrix, target - matrix @ shifts, rcond=1e-12)[0]
        objective.base_energies[free] += torch.from_numpy(shifts)
        objective.sync()


def needed_beside(new: Sequence[int], free: Sequence[int], counts: Array) -> list[int]:
    """`free`, less each old element whose zero the frames cannot tell from the new elements'.

    `counts` is [frames, elements].
    """
    basis = counts[:, new]
    rest = counts - basis @ np.linalg.lstsq(basis, counts, rcond=1e-12)[0]
    return [k for k in free if k in new or np.abs(rest[:, k]).max(initial=0) > 1e-6]
