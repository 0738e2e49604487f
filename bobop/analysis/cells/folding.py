"""Folding a large supercell into a small cell, in a time that follows its atoms."""

import numpy as np
from ase import Atoms
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from bobop.data.labels import Array

CANDIDATES = 200  # translations, from one atom to the nearest of its element
SAMPLE = 32  # atoms that each candidate is tried on first
MAX_TRIALS = 12  # on all atoms


def folded(atoms: Atoms, tolerance: float) -> Atoms:
    """The mean of the parts that its short translations cut it into, if they do."""
    count, (steps, partners) = len(atoms), _translations(atoms, tolerance)
    links = (np.tile(np.arange(count), 3), np.concatenate(partners))
    parts = connected_components(coo_matrix((np.ones(3 * count), links)), directed=False)[1]
    _, firsts, sizes = np.unique(parts, return_index=True, return_counts=True)
    repeats = np.linalg.inv(steps).round()
    if (sizes != round(abs(np.linalg.det(repeats)))).any():
        return atoms
    places = atoms.get_scaled_positions() @ repeats
    offsets = np.zeros((len(firsts), 3))
    np.add.at(offsets, parts, _nearest_image(places - places[firsts[parts]]))
    places = (places[firsts] + offsets / sizes[:, None]) % 1
    cell = np.linalg.solve(repeats, atoms.cell.array)
    return Atoms(atoms.numbers[firsts], scaled_positions=places, cell=cell, pbc=True)


def _translations(atoms: Atoms, tolerance: float) -> tuple[Array, list[np.ndarray]]:
    """The three shortest that span space, as fractions, and where each takes each atom."""
    places, cell, lengths = atoms.get_scaled_positions(), atoms.cell.array, atoms.cell.lengths()
    tree = KDTree(places * lengths % lengths, boxsize=lengths)

    def partners_of(chosen: np.ndarray, step: Array) -> np.ndarray | None:
        found = tree.query((places[chosen] + step) * lengths)[1]
        misses = _nearest_image(places[found] - places[chosen] - step) @ cell
        fits = np.linalg.norm(misses - misses.mean(axis=0), axis=1).max() < tolerance
        return found if fits and (atoms.numbers[found] == atoms.numbers[chosen]).all() else None

    numbers, counts = np.unique(atoms.numbers, return_counts=True)
    rarest, everyone = places[atoms.numbers == numbers[counts.argmin()]], np.arange(len(atoms))
    moves = _nearest_image(rarest[1:] - rarest[0])
    moves = moves[np.linalg.norm(moves @ cell, axis=1).argsort()[:CANDIDATES]]
    moves = np.vstack([moves, np.eye(3)])
    sample = np.random.default_rng(0).choice(everyone, SAMPLE)
    steps, trials = np.zeros((0, 3)), 0
    partners: list[np.ndarray] = []
    for move in moves[np.linalg.norm(moves @ cell, axis=1).argsort()]:
        spanned = np.linalg.svd(np.vstack([steps, move]) @ cell, compute_uv=False).min()
        if len(steps) == 3 or spanned < 2 * tolerance or partners_of(sample, move) is None:
            continue
        trials += 1
        is_worth_it = trials <= MAX_TRIALS or move.max() == 1
        if is_worth_it and (found := partners_of(everyone, move)) is not None:
            exact = move + _nearest_image(places[found] - places - move).mean(axis=0)
            steps, partners = np.vstack([steps, exact]), [*partners, found]
    return (steps, partners) if len(steps) == 3 else (np.eye(3), [everyone] * 3)


def _nearest_image(fractions: Array) -> Array:
    return fractions - fractions.round()
