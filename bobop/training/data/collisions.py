"""Made-up frames in which two of the data's molecules are pressed together, and repel."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from bobop.analysis.holes.ground import grounds_of
from bobop.analysis.holes.hull import lowest_frames
from bobop.analysis.molecules import is_isolated
from bobop.data.labels import Array, Labels
from bobop.errors import InputError
from bobop.heads.zbl import COULOMB, SCREENING, SCREENING_LENGTH

SHARE = 2  # collisions for each frame of the data
FEWEST, MOST = 100, 5000
HUNT_SHARE = 0.3  # likewise, beside the hunt for holes
CONTACT = (0.8, 1.8)  # the range of the chosen pair's distance, in sums of covalent radii
REACH = 3.0  # Å, where the repulsion ends
ORIENTATIONS = 12  # tried for each collision; the one that overlaps least is kept
LOSS_WEIGHT = 0.1
HARD = 3.0  # eV, beyond which a collision counts by its relative error


def collisions(frames: Sequence[Atoms], seed: int, share: float = SHARE) -> Iterator[Atoms]:
    """Each has the labels of its two molecules, plus a screened nuclear repulsion between them."""
    molecules = [index for index, atoms in enumerate(frames) if _can_collide(atoms)]
    if not molecules:
        raise InputError(
            "collisions needs molecules in vacuum, with energies and forces; the data have none"
        )
    rng, count = np.random.default_rng(seed), int(np.clip(share * len(molecules), FEWEST, MOST))
    for first, second in rng.choice(molecules, size=(count, 2)).tolist():
        yield _collide(frames[first], frames[second], rng)


def for_the_hunt(frames: Sequence[Atoms], seed: int) -> Iterator[Atoms]:
    """A few, where all the data are whole molecules that keep their bonds and are able to fold.

    The hunt finds a molecule's reactions one by one. These teach it all of its contacts at once.
    """
    if all(map(_can_collide, frames[:: 1 + len(frames) // 200])):
        molecules = [ground.molecule for ground in grounds_of(frames, lowest_frames(frames), 16)]
        if all(molecules) and any(molecule and molecule.can_fold for molecule in molecules):
            yield from collisions(frames, seed, HUNT_SHARE)


def _can_collide(atoms: Atoms) -> bool:
    """A molecule in a periodic box serves, if it is whole and clear of its images."""
    labels = Labels.of(atoms)
    is_complete = {"energy", "forces"} <= set(labels.present) and labels.known is None
    return is_complete and is_isolated(atoms, REACH)


def _collide(first: Atoms, second: Atoms, rng: np.random.Generator) -> Atoms:
    """An atom of each is put in contact, with the molecules turned so that little else overlaps."""
    (i, near, near_forces), (j, far, far_forces) = (_turned(a, rng) for a in (first, second))
    gap = rng.uniform(*CONTACT) * covalent_radii[[first.numbers[i], second.numbers[j]]].sum()
    far, far_forces = [gap, 0, 0] + far * [-1, -1, 1], far_forces * [-1, -1, 1]
    turn, left, right = _within_reach(near, far)
    vectors = far[turn, right] - near[turn, left]
    lengths = np.linalg.norm(vectors, axis=1)
    energies, slopes = _repulsion(lengths, first.numbers[left], second.numbers[right])
    best = np.bincount(turn, energies, ORIENTATIONS).argmin()
    own = turn == best
    repulsion, pushes = energies[own].sum(), -((slopes / lengths)[:, None] * vectors)[own]
    forces = np.vstack([near_forces[best], far_forces[best]])
    np.subtract.at(forces, left[own], pushes)
    np.add.at(forces, len(first) + right[own], pushes)
    pair = Atoms([*first.numbers, *second.numbers], np.vstack([near[best], far[best]]))
    pair.info["config_weight"] = LOSS_WEIGHT / (1 + (repulsion / HARD) ** 2)
    energy = repulsion + sum(Labels.of(atoms).energy or 0.0 for atoms in (first, second))
    return Labels(energy, forces, None).attach(pair)


def _within_reach(near: Array, far: Array) -> tuple[np.ndarray, ...]:
    """The turn and the two atoms of each pair that repels. A fourth axis keeps the turns apart."""
    places = 2 * REACH * np.arange(ORIENTATIONS)
    first, second = (
        KDTree(np.column_stack([turns.reshape(-1, 3), places.repeat(turns.shape[1])]))
        for turns in (near, far)
    )
    pairs = first.sparse_distance_matrix(second, REACH, output_type="ndarray")
    return *np.divmod(pairs["i"], near.shape[1]), pairs["j"] % far.shape[1]


def _turned(atoms: Atoms, rng: np.random.Generator) -> tuple[int, Array, Array]:
    """An atom, and several turns of the positions and forces that leave it exposed towards +x."""
    chosen = rng.choice(np.flatnonzero(atoms.numbers == rng.choice(np.unique(atoms.numbers))))
    turns = Rotation.random(4 * ORIENTATIONS, rng).as_matrix()
    positions = (atoms.positions - atoms.positions[chosen]) @ turns
    crowding = np.exp(-2 * np.linalg.norm(positions - [2.0, 0, 0], axis=2)).sum(axis=1)
    kept = rng.permutation(np.argsort(crowding)[:ORIENTATIONS])
    return int(chosen), positions[kept], np.asarray(Labels.of(atoms).forces) @ turns[kept]


def _repulsion(lengths: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """The ZBL energy, faded out towards REACH, and its slope."""
    scale = (first**0.23 + second**0.23) / SCREENING_LENGTH
    terms = [share * np.exp(-rate * scale * lengths) for share, rate in SCREENING]
    bare = COULOMB * first * second / lengths
    energy = bare * sum(terms)
    decay = sum(rate * scale * term for (_, rate), term in zip(SCREENING, terms, strict=True))
    slope = -energy / lengths - bare * decay
    left = np.maximum(1 - (lengths / REACH) ** 4, 0)
    return energy * left**2, slope * left**2 - energy * 8 * left * lengths**3 / REACH**4
