"""Least squares for the parameters that enter the energy linearly."""

from collections.abc import Iterable

import numpy as np
import torch

from bobop.blocks.hooks import hooks
from bobop.data.labels import Array
from bobop.training.data.examples import Batch, Examples, partition
from bobop.training.optimiser.loss import Emphasis, stress_slopes
from bobop.training.optimiser.objective import Objective

SOLVE_SHARE = 0.03  # bonds that the solve may evaluate, for each that the fit trained on
MIN_FRAMES = 10
DAMPING = 1e-4  # keeps v short along directions that the data hardly fix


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


@np.errstate(all="ignore")
def solve_linear(objective: Objective, train: Examples, batch_bonds: int, work: float) -> bool:
    """One Newton step for the offsets, and the parameters that the blocks name as linear.

    The gradient is that of all the frames. The curvature needs a pass for each parameter, so it
    is that of a sample which takes `work` bonds in all. False if no step was made.
    """
    team, named = objective.team, hooks(objective.model, "linear_parameters")
    places = [objective.places[p] for name in named for p in name() if p in objective.places]
    if not places:
        return False
    indices = np.arange(len(objective.values))
    chosen = np.concatenate([indices[place] for place in (*places, objective.offsets)])
    count = min(len(train), int(work / (len(chosen) * train.bonds.mean())))
    if count < min(MIN_FRAMES, len(train)):
        return False
    sample = np.linspace(0, len(train) - 1, count).round().astype(int).tolist()
    curvature = np.zeros((len(chosen), len(chosen)))
    for batch in train.batches(team.share(sample), 10 * batch_bonds):
        columns = _responses(objective, batch, chosen)
        curvature += 2 * columns @ columns.T / count
    curvature = team.total(curvature)
    gradient = np.zeros(len(chosen))
    for run in partition(train.bonds, batch_bonds):
        frames = range(len(train))[run]
        part = train.join(share) if (share := team.share(frames)) else None
        slope = objective.loss_and_gradient(part, Emphasis())[1].cpu().numpy()
        gradient += slope[chosen] * len(frames) / len(train)
    if not np.isfinite(curvature.sum() + gradient.sum()):
        return False
    step = np.linalg.lstsq(curvature + DAMPING * np.diag(curvature.diagonal()), -gradient)[0]
    objective.values[chosen] += torch.from_numpy(step).to(objective.values)
    objective.sync()
    return True


def _responses(objective: Objective, batch: Batch, chosen: np.ndarray) -> Array:
    """[parameters, labels]: how a unit step changes the errors whose squares sum to the loss."""
    energy, forces, stress = np.sqrt(batch.weights.T)
    forces = (forces / np.sqrt(3 * batch.sizes))[batch.structure, None]
    stress = stress * np.sqrt(stress_slopes(batch, objective.errors(batch))).T

    def weighted_errors() -> Array:
        errors = objective.errors(batch)
        parts = energy * errors.energy, forces * errors.forces, stress * errors.stress.T / 3
        return np.concatenate([part.ravel() for part in parts])

    start, base, rows = objective.values.clone(), weighted_errors(), []
    for index in chosen:
        objective.values[index] += 1
        objective.sync()
        rows.append(weighted_errors() - base)
        objective.values.copy_(start)
    objective.sync()
    return np.array(rows)
