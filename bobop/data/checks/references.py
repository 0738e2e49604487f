"""Groups of frames whose energies are measured from different zeros.

Frames of one composition with much the same distances between their atoms have much the same
energy an atom. Where such frames differ by a steady step between two groups, the groups were
computed with different settings.
"""

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

import numpy as np
from ase import Atoms
from scipy.spatial.distance import cdist

from bobop.bonds import find_bonds
from bobop.data.labels import Array, Labels, origins, source_of

MAX_FRAMES, MAX_ATOMS, MAX_GROUPS = 600, 40_000, 12
REACH, WIDTH = 4.5, 0.1  # Å, of the distribution of distances
LEAST_STEP = 0.05  # eV an atom
DEFECT = 8.0  # eV: cells of unlike sizes may differ by one, which their distances hardly show
MIN_PAIRS = 3


def mixed_references(frames: Sequence[Atoms]) -> list[str]:
    heads = Counter(str(atoms.info["head"]) for atoms in frames if "head" in atoms.info)
    if len(heads) > 1:
        listed = ", ".join(f"{name!r} ({count} frames)" for name, count in heads.most_common(8))
        return [
            f"the frames have {len(heads)} heads, {listed}, which mark different levels of theory "
            "and would be fitted as one; keep one with --head NAME"
        ]
    stride = 1 + max(len(frames) // MAX_FRAMES, sum(map(len, frames)) // MAX_ATOMS)
    by_formula = defaultdict(list)
    # Not every so many, which could miss a group whose frames take turns with another's.
    for index in np.sort(np.random.default_rng(0).permutation(len(frames))[::stride]).tolist():
        atoms = frames[index]
        if Labels.of(atoms).energy is not None and len(atoms) > 1:
            by_formula[atoms.get_chemical_formula(empirical=True)].append((atoms, index))
    steps = (_step_among(members) for members in by_formula.values())
    return list(itertools.islice(filter(None, steps), 1))


def _step_among(members: Sequence[tuple[Atoms, int]]) -> str | None:
    if len(members) < 2 * MIN_PAIRS:
        return None
    energies = np.array([(Labels.of(atoms).energy or 0.0) / len(atoms) for atoms, _ in members])
    if np.ptp(energies) < LEAST_STEP:
        return None
    shapes = np.array([_distances(atoms) for atoms, _ in members])
    apart = cdist(shapes, shapes) + np.diag(np.full(len(members), np.inf))
    ordered = np.sort(energies)
    above = energies > ordered[np.diff(ordered).argmax()]
    sides = {
        side: f"the frames like {source_of(*members[int(np.argmax(above == side))])}"
        for side in (False, True)
    }
    named = [origins(atoms) for atoms, _ in members]
    sizes = np.array([len(atoms) for atoms, _ in members])
    for names in ([n[0] for n in named], [n[-1] for n in named], [sides[side] for side in above]):
        common: list[Hashable] = [name for name, _ in Counter(names).most_common(MAX_GROUPS)]
        for first, second in itertools.combinations(common, 2):
            groups = [np.flatnonzero(np.array(names) == name) for name in (first, second)]
            small, large = sorted(np.median(sizes[group]) for group in groups)
            step = _step(energies, apart, *groups)
            if step and abs(step) > LEAST_STEP + DEFECT / small * (small != large):
                way = "lower" if step < 0 else "higher"
                return (
                    f"like structures are {abs(step):.3g} eV/atom {way} in {second} than in "
                    f"{first}, so their energies seem to have different "
                    "references (another functional, pseudopotential or code); fit one of them, "
                    "or give the other's frames config_energy_weight=0"
                )
    return None


def _step(energies: Array, apart: Array, first: np.ndarray, second: np.ndarray) -> float | None:
    """From the first group to the second, between frames as alike as those within a group."""
    if min(len(first), len(second)) < MIN_PAIRS:
        return None

    def nearest(these: np.ndarray, those: np.ndarray) -> tuple[Array, Array]:
        partners = those[apart[np.ix_(these, those)].argmin(axis=1)]
        return apart[these, partners], energies[partners] - energies[these]

    usual, scatter = np.median(np.abs(np.hstack([nearest(g, g) for g in (first, second)])), axis=1)
    (there, up), (back, down) = nearest(first, second), nearest(second, first)
    steps = np.concatenate([up[there <= 1.2 * usual + 1e-9], -down[back <= 1.2 * usual + 1e-9]])
    if len(steps) < 2 * MIN_PAIRS:
        return None
    step = float(np.median(steps))
    spread = np.median(np.abs(steps - step))
    return step if abs(step) > max(8 * scatter, 6 * spread) else None


def _distances(atoms: Atoms) -> Array:
    """How many like and unlike neighbours an atom has at each distance, the near counting most."""
    bonds, grid = find_bonds(atoms, REACH), np.arange(0.5, REACH, WIDTH)
    lengths = np.linalg.norm(bonds.vectors, axis=1)
    unlike = atoms.numbers[bonds.centre] != atoms.numbers[bonds.neighbour]
    peaks = np.exp(-(((lengths[:, None] - grid) / WIDTH) ** 2) / 2) * (1 - grid / REACH) / grid
    return np.concatenate([peaks[unlike].sum(axis=0), peaks[~unlike].sum(axis=0)]) / len(atoms)
