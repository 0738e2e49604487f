"""Picking up the outputs of the jobs that a user has run for a round."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from bobop.data import formats
from bobop.data.formats import deepmd
from bobop.data.labels import Labels
from bobop.data.options import ReadOptions
from bobop.data.reading import read_paths
from bobop.data.text import head_of
from bobop.errors import InputError
from bobop.learning.ledger import Ledger, round_of

log = logging.getLogger("bobop")

# A code may write a frame twice, to different digits. These are in eV/atom and eV/Å.
SAME_ENERGY, SAME_FORCE = 2e-3, 2e-3


def pick_up(ledger: Ledger, index: int, options: ReadOptions) -> None:
    """Takes in what is new in the folder of this round, and of the earlier ones.

    An output need not match a structure, since codes reorder atoms and turn cells.
    """
    known = ledger.labels()
    for earlier in range(index + 1):
        for atoms in _labelled(ledger.round_folder(earlier), options):
            if not any(_is_same(atoms, other) for other in known.values()):
                count = sum(round_of(name) == index for name in known)
                ledger.add_label(name := f"{index:02}-output{count:03}", atoms)
                known[name] = atoms


def _labelled(folder: Path, options: ReadOptions) -> Iterator[Atoms]:
    """An output that is unfinished or damaged loses only itself."""
    for path in sorted(folder.rglob("*")):
        try:
            if not (deepmd.is_system(path) if path.is_dir() else _may_hold_labels(path)):
                continue
            frames = read_paths(path, options)
        except (InputError, OSError) as error:
            log.warning("%s; it is left for a later --resume", error)
            continue
        yield from (atoms for atoms in frames if Labels.of(atoms).forces is not None)


def _may_hold_labels(path: Path) -> bool:
    kind = formats.by_content(head := head_of(path))
    if kind is not None and kind.name == "extended XYZ":
        return b"forc" in head.lower() or b"energy" in head.lower()
    return kind is not None and kind.has_labels


def _is_same(one: Atoms, other: Atoms) -> bool:
    if sorted(one.numbers) != sorted(other.numbers):
        return False
    a, b = Labels.of(one), Labels.of(other)
    sizes = [np.sort(np.linalg.norm(np.asarray(each.forces), axis=1)) for each in (a, b)]
    gap = abs((a.energy or 0.0) - (b.energy or 0.0)) / len(one)
    return bool(gap < SAME_ENERGY and np.abs(sizes[0] - sizes[1]).max() < SAME_FORCE)
