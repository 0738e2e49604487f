"""Picking up the outputs of the jobs that a user has run."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms

from bobop.data.labels import Labels
from bobop.data.options import ReadOptions
from bobop.data.reading import read_paths
from bobop.errors import InputError
from bobop.learning.run_folder import RunFolder
from bobop.learning.teaching.matching import TOLERANCE, Shape
from bobop.learning.teaching.outputs import outputs_in

log = logging.getLogger("bobop")

# A code may write a frame twice, to different digits. These are in eV/atom, eV/Å and eV/Å³.
SAME_ENERGY, SAME_FORCE, SAME_STRESS = 1e-4, 1e-3, 1e-4


def pick_up(folder: RunFolder, last: int, options: ReadOptions) -> list[str]:
    """Takes in the outputs of the rounds up to `last`, and names the labels that have changed."""
    wanted = {k: a for index in range(last + 1) for k, a in folder.wanted(index).items()}
    shapes, known = {name: Shape.of(atoms) for name, atoms in wanted.items()}, folder.labels()
    # A folder of version 1 names its labels by their order of arrival.
    stored_as = {_nearest(a, shapes)[1]: name for name, a in known.items() if name not in wanted}
    paths = [path for index in range(last + 1) for path in outputs_in(folder.round_folder(index))]
    answers: dict[str, tuple[Path, Atoms]] = {}
    for path in sorted(paths, key=_last_written):
        answers |= {name: (path, atoms) for name, atoms in _answers(path, shapes, options)}
    changed = []
    for name, (path, atoms) in answers.items():
        atoms.info |= wanted[name].info
        name = stored_as.get(name, name)
        if name in known and _has_same_labels(atoms, known[name]):
            continue
        if name in known:
            log.warning("%s: it replaces the earlier label of %s", path, name)
        folder.add_label(name, atoms)
        changed.append(name)
    return changed


def _last_written(path: Path) -> int:
    return max(part.stat().st_mtime_ns for part in (path, *path.rglob("*.npy")))


def _nearest(atoms: Atoms, shapes: dict[str, Shape]) -> tuple[float, str | None]:
    own = Shape.of(atoms)
    gap, name = min(((own.gap(shape), name) for name, shape in shapes.items()), default=(0, None))
    return gap, name if gap < TOLERANCE else None


def _answers(
    path: Path, shapes: dict[str, Shape], options: ReadOptions
) -> Iterator[tuple[str, Atoms]]:
    """An output that is unfinished or damaged loses only itself."""
    try:
        frames = [a for a in read_paths(path, options) if Labels.of(a).forces is not None]
    except (InputError, OSError) as error:
        log.warning("%s; it is left for a later --resume", error)
        return
    matches = [(*_nearest(atoms, shapes), atoms) for atoms in frames]
    if strays := sum(name is None for _, name, _ in matches):
        text = "%s: left out %d of its %d frames, as no round asked for such a structure"
        log.warning(text, path, strays, len(frames))
    # The nearest comes last, or of equals the latest.
    yield from ((name, a) for _, name, a in sorted(matches, key=lambda m: -round(m[0], 6)) if name)


def _has_same_labels(one: Atoms, other: Atoms) -> bool:
    a, b = Labels.of(one), Labels.of(other)
    if a.present != b.present:
        return False
    sizes = [np.sort(np.linalg.norm(np.asarray(each.forces), axis=1)) for each in (a, b)]
    stresses = [0 if each.stress is None else np.linalg.eigvalsh(each.stress) for each in (a, b)]
    return bool(
        abs((a.energy or 0.0) - (b.energy or 0.0)) < SAME_ENERGY * len(one)
        and np.abs(sizes[0] - sizes[1]).max() < SAME_FORCE
        and np.abs(stresses[0] - stresses[1]).max() < SAME_STRESS
    )
