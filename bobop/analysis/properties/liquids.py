"""Structure and diffusion, from the frames of a trajectory."""

from collections.abc import Iterable, Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from ase.geometry import minkowski_reduce
from numpy.typing import NDArray

from bobop.bonds import find_bonds, periodic_cell
from bobop.data.labels import Array
from bobop.errors import InputError

DIFFUSIVE_LAGS = (0.1, 0.5)  # shares of the trajectory: past the ballistic start, and well sampled


def _chosen(atoms: Atoms, symbol: str | None) -> NDArray[np.bool_]:
    if symbol is None:
        return np.ones(len(atoms), dtype=bool)
    if not (chosen := atoms.numbers == atomic_numbers.get(symbol)).any():
        raise InputError(f"a frame has no {symbol} atom")
    return chosen


def rdf(
    frames: Iterable[Atoms],
    radius: float = 6.0,
    bins: int = 120,
    pair: tuple[str, str] | None = None,
) -> tuple[Array, Array]:
    """Distances and g(r), which is 1 for an ideal gas.

    Args:
        frames: periodic structures.
        radius: the longest distance. It may exceed half the cell.
        bins: how many distances.
        pair: two elements; by default all atoms count.
    """
    edges, found = np.linspace(0, radius, bins + 1), []
    for atoms in frames:
        if not atoms.pbc.all():
            raise InputError("g(r) needs frames that are periodic all round")
        first, second = (_chosen(atoms, symbol) for symbol in pair or (None, None))
        bonds = find_bonds(atoms, radius)
        lengths = np.linalg.norm(
            bonds.vectors[first[bonds.centre] & second[bonds.neighbour]], axis=1
        )
        ideal = first.sum() * second.sum() / atoms.get_volume() * 4 / 3 * np.pi * np.diff(edges**3)
        found.append(np.histogram(lengths, edges)[0] / ideal)
    if not found:
        raise InputError("there are no frames")
    return (edges[1:] + edges[:-1]) / 2, np.mean(found, axis=0)


def adf(
    frames: Iterable[Atoms], radius: float, bins: int = 90, centre: str | None = None
) -> tuple[Array, Array]:
    """Angles in degrees, and the density of the angles between an atom's bonds, which sums to 1.

    Args:
        frames: the structures.
        radius: the longest bond.
        bins: how many angles.
        centre: the element at the apex; by default any.
    """
    edges, counts = np.linspace(0, 180, bins + 1), np.zeros(bins)
    for atoms in frames:
        bonds = find_bonds(atoms, radius)
        units = bonds.vectors / np.linalg.norm(bonds.vectors, axis=1, keepdims=True)
        wanted = _chosen(atoms, centre)[bonds.centre]
        # Bonds are sorted by their centre, so each pair of them stands some steps apart.
        for apart in range(1, np.bincount(bonds.centre).max(initial=0)):
            shared = (bonds.centre[apart:] == bonds.centre[:-apart]) & wanted[apart:]
            cosines = (units[apart:] * units[:-apart]).sum(axis=1)[shared]
            counts += np.histogram(np.degrees(np.arccos(cosines.clip(-1, 1))), edges)[0]
    if not counts.any():
        raise InputError(f"no atom has two neighbours within {radius} Å")
    return (edges[1:] + edges[:-1]) / 2, counts / (counts.sum() * 180 / bins)


def diffusion_constant(
    frames: Sequence[Atoms], interval: float, element: str | None = None
) -> float:
    """In Å²/ps, from the slope of the mean square displacement, with no correction for cell size.

    Args:
        frames: evenly spaced in time, wrapped or not. No atom may cross half the cell between two.
        interval: the time between frames, in ps.
        element: the atoms to follow; by default all.
    """
    if len(frames) < 10:
        raise InputError(f"diffusion needs 10 frames or more; got {len(frames)}")
    # In a skewed cell, a short step can be a large fraction of a lattice vector.
    cells = np.array([periodic_cell(atoms) for atoms in frames])
    cells = minkowski_reduce(cells[0], frames[0].pbc)[1] @ cells
    steps = np.diff(np.array([atoms.positions for atoms in frames]) @ np.linalg.inv(cells), axis=0)
    steps = (steps - steps.round() * frames[0].pbc) @ cells[1:]
    steps -= np.average(steps, axis=1, weights=frames[0].get_masses())[:, None]
    paths = np.cumsum(steps[:, _chosen(frames[0], element)], axis=0)
    first, last = np.multiply(DIFFUSIVE_LAGS, len(frames))
    lags = np.unique(np.linspace(first, last, 20).astype(int))
    squares = [np.square(paths[lag:] - paths[:-lag]).sum(axis=2).mean() for lag in lags]
    return float(np.polyfit(lags * interval, squares, 1)[0] / 6)
