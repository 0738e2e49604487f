"""The paper's loss, with stress, and its derivative by the predictions."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from bobop.data.labels import Array
from bobop.training.data.examples import Batch

# eV, of a virial component an atom: the shears', and on the diagonal the normal stresses'.
TOLERANCES = np.where(np.eye(3), 2.0, 0.03)


class Totals(NamedTuple):
    """A batch's energies, forces and stresses; or errors of them, or derivatives by them."""

    energy: Array
    forces: Array
    stress: Array


class Emphasis(NamedTuple):
    """A schedule's factors on the terms. The defaults give the loss itself."""

    energy: float = 1.0
    shared_energy: float = 1.0  # a further factor on the energy error that all the frames share
    stress: float = 1.0


class Push(NamedTuple):
    """A penalty's part in a step. It adds to the gradient, and not to the loss that is shown.

    Attributes:
        by_frames: its slope by the bond energy of each of the step's frames.
        gradient: the rest of its gradient.
        most: the size that this is cut down to, as a share of the data's gradient.
    """

    by_frames: Array | float = 0.0
    gradient: Tensor | None = None
    most: float = math.inf


def errors_of(batch: Batch, predicted: Totals) -> Totals:
    """The energy's is for each atom."""
    energy = (predicted.energy - batch.energy) / batch.sizes
    forces = (predicted.forces - batch.forces) * batch.known
    return Totals(energy, forces, predicted.stress - batch.stress)


def _in_tolerances(batch: Batch, errors: Totals) -> Array:
    """Stress errors count as squares while small, and as logarithms beyond the tolerance.

    Codes order the three shears differently, so files often have them exchanged, and a model that
    bends to meet those loses its energies. Squares converge far faster, so the tolerance of normal
    stresses is wide: it only keeps a wrong unit from ruining the forces too.
    """
    return errors.stress * (batch.volumes / batch.sizes)[:, None, None] / TOLERANCES


def stress_slopes(batch: Batch, errors: Totals) -> Array:
    """[frames, 3, 3]: the loss's slope at each stress error, as a share of its square's."""
    return 1 / (1 + _in_tolerances(batch, errors) ** 2)


class Sums(NamedTuple):
    """Sums over frames, which therefore add up across batches and processes."""

    frames: float = 0
    energy_weight: float = 0
    energy_error: float = 0
    energy_loss: float = 0
    force_loss: float = 0
    stress_loss: float = 0
    energy_squares: float = 0
    energy_count: float = 0
    force_squares: float = 0
    force_count: float = 0
    energy_sum: float = 0

    @classmethod
    def of(cls, batch: Batch, errors: Totals) -> "Sums":
        energy, sizes = errors.energy**2, batch.sizes
        forces = np.bincount(batch.structure, np.einsum("ia,ia->i", errors.forces, errors.forces))
        excess = np.maximum(_in_tolerances(batch, errors) ** 2, 1e-30)
        stress = (errors.stress**2 * (np.log1p(excess) / excess)).mean(axis=(1, 2))
        weights, labelled = batch.weights.T, batch.labelled.T
        return cls(
            len(sizes),
            weights[0].sum(),
            weights[0] @ errors.energy,
            weights[0] @ energy,
            weights[1] @ (forces / (3 * sizes)),
            weights[2] @ stress,
            labelled[0] @ energy,
            labelled[0].sum(),
            labelled[1] @ forces,
            float(batch.known.sum()),
            labelled[0] @ errors.energy,
        )

    def without_shared_error(self) -> "Sums":
        """As if every atom's energy were shifted by the amount that is best."""
        squares = self.energy_squares - self.energy_sum**2 / (self.energy_count or 1)
        return self._replace(
            energy_loss=max(self.energy_loss - self.shared_error * self.energy_error, 0),
            energy_squares=max(squares, 0),
            energy_error=0,
            energy_sum=0,
        )

    @property
    def shared_error(self) -> float:
        return self.energy_error / self.energy_weight if self.energy_weight > 0 else 0.0

    def loss(self, emphasis: Emphasis = Emphasis()) -> float:  # noqa: B008 - immutable
        unshared = (1 - emphasis.shared_energy) * self.shared_error * self.energy_error
        energy = emphasis.energy * (self.energy_loss - unshared)
        return float(energy + self.force_loss + emphasis.stress * self.stress_loss) / self.frames

    @property
    def energy_rmse(self) -> float:
        """In meV/atom; NaN without such labels."""
        return _rmse(self.energy_squares, self.energy_count)

    @property
    def force_rmse(self) -> float:
        """In meV/Å; NaN without such labels."""
        return _rmse(self.force_squares, self.force_count)


def _rmse(squares: float, count: float) -> float:
    return 1000 * math.sqrt(squares / count) if count else math.nan


def loss_derivative(batch: Batch, errors: Totals, sums: Sums, emphasis: Emphasis) -> Totals:
    """`sums` may cover more frames than `batch`, as when processes share a step."""
    energy, forces, stress = batch.weights.T * (2 / sums.frames)
    kept = errors.energy - (1 - emphasis.shared_energy) * sums.shared_error
    return Totals(
        emphasis.energy * energy * kept / batch.sizes,
        (forces / (3 * batch.sizes))[batch.structure, None] * errors.forces,
        (emphasis.stress / 9 * stress)[:, None, None]
        * stress_slopes(batch, errors)
        * errors.stress,
    )
