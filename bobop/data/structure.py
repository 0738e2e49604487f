"""A starting structure for dynamics, with its velocities, constraints, charge and spin."""

import logging
import math
from collections.abc import Sequence
from pathlib import Path

from ase import Atoms

from bobop.data import formats
from bobop.data.collector import Collector, Dataset, SpooledDataset
from bobop.data.formats.structures.through_ase import read_other_format, through_ase
from bobop.data.labels import Labels
from bobop.data.options import ReadOptions
from bobop.data.reading import read_into
from bobop.data.sites import INITIAL_ARRAYS, charge_and_spin, check_occupancy, copy_initial_arrays
from bobop.data.text import head_of
from bobop.errors import InputError

_KEPT_ARRAYS = ("numbers", "positions", "momenta", "masses", "tags", *INITIAL_ARRAYS)
log = logging.getLogger("bobop")


class _Structures(SpooledDataset):
    _wants_labels = False


def read_structure(
    name: str, repeat: Sequence[int] | None = None, type_map: Sequence[str] | None = None
) -> Atoms:
    """The last frame of any file that ASE or bobop reads."""
    path, options = Path(name), ReadOptions(type_map=type_map)
    if not path.exists():
        raise InputError(f"{name}: no such file")
    kind = formats.by_content(head_of(path)) or formats.by_name(path) if path.is_file() else None
    if path.is_file() and (kind is None or path.suffix == ".gro"):  # with no title, it is like XYZ
        atoms = _in_another_format(path, options)
    else:
        atoms = _in_a_known_format(path, kind, options)
    if not len(atoms):
        raise InputError(f"{name}: has no atoms")
    try:
        check_occupancy(atoms, is_computed=Labels.of(atoms).energy is not None)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    atoms.info = charge_and_spin(atoms, math.prod(repeat or ()))
    atoms.arrays = {key: value for key, value in atoms.arrays.items() if key in _KEPT_ARRAYS}
    if repeat is None:
        return atoms
    if any(count > 1 and not flag for count, flag in zip(repeat, atoms.pbc, strict=True)):
        raise InputError(f"{name}: can be repeated only along its periodic directions")
    return atoms.repeat(tuple(repeat))


def _in_a_known_format(path: Path, kind: formats.Format | None, options: ReadOptions) -> Atoms:
    """bobop's reader has the say on the elements, and ASE's adds velocities and constraints."""
    try:
        stored = through_ase(path) if kind and kind.has_labels and not kind.main_file else None
    except Exception:  # each of ASE's readers fails in its own way
        stored = None
    if stored is not None and kind and kind.name.startswith("ASE"):
        return stored
    level = log.level
    try:
        # What is wrong with a file's labels is no concern of a run that needs none.
        log.setLevel(level if stored is None or options.type_map else logging.ERROR)
        read_into(frames := _Structures(None), path, options)
        atoms = frames[-1]
    except InputError as error:
        if stored is None or "type" in str(error).rpartition(";")[2]:
            raise
        return stored
    finally:
        log.setLevel(level)
    if stored is None or len(stored) != len(atoms):
        return atoms
    stored.numbers = atoms.numbers
    stored.info = atoms.info  # which has passed the check of occupancies
    stored.calc = atoms.calc
    copy_initial_arrays(atoms, stored)
    return stored


def _in_another_format(path: Path, options: ReadOptions) -> Atoms:
    collector = Collector(found := Dataset(), str(path), options)
    try:
        atoms = read_other_format(path, collector)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each of ASE's readers fails in its own way
        raise InputError(f"{path}: cannot read a structure from it ({error!r})") from error
    for warning in found._notes:
        log.warning("%s: %s", path, warning)
    return atoms
