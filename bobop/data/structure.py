"""A starting structure for dynamics, with its velocities, constraints, charge and spin."""

import io
import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

import ase.io
from ase import Atoms
from ase.data import chemical_symbols
from ase.io.formats import filetype

from bobop.data import formats
from bobop.data.collector import Collector, Dataset
from bobop.data.elements import is_ambiguous, of_label, plain_symbol
from bobop.data.formats.dft import vasp
from bobop.data.options import ReadOptions
from bobop.data.reading import read_spooled
from bobop.data.sites import INITIAL_ARRAYS, charge_and_spin, copy_initial_arrays
from bobop.data.text import decode, decompressed, head_of
from bobop.errors import InputError

_KEPT_ARRAYS = ("numbers", "positions", "momenta", "masses", "tags", *INITIAL_ARRAYS)


def read_structure(
    name: str, repeat: Sequence[int] | None = None, type_map: Sequence[str] | None = None
) -> Atoms:
    """The last frame of any file that ASE or bobop reads."""
    path, options = Path(name), ReadOptions(type_map=type_map)
    if not path.exists():
        raise InputError(f"{name}: no such file")
    kind = formats.by_content(head_of(path)) or formats.by_name(path) if path.is_file() else None
    if path.is_file() and kind is None:
        atoms = _in_another_format(path, options)
    else:
        atoms = _in_a_known_format(path, kind, options)
    if not len(atoms):
        raise InputError(f"{name}: has no atoms")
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
        stored = _through_ase(path) if kind and kind.has_labels and not kind.main_file else None
    except Exception:  # each of ASE's readers fails in its own way
        stored = None
    if stored is not None and kind and kind.name.startswith("ASE"):
        return stored
    log = logging.getLogger("bobop")
    level = log.level
    try:
        # What is wrong with a file's labels is no concern of a run that needs none.
        log.setLevel(level if stored is None or options.type_map else logging.ERROR)
        atoms = read_spooled(path, options, None)[-1]
    except InputError as error:
        if stored is None or "type" in str(error).rpartition(";")[2]:
            raise
        return stored
    finally:
        log.setLevel(level)
    if stored is None or len(stored) != len(atoms):
        return atoms
    stored.numbers = atoms.numbers
    stored.info |= charge_and_spin(atoms)
    copy_initial_arrays(atoms, stored)
    return stored


def _through_ase(path: Path) -> Atoms:
    kind = filetype(str(path))
    if kind == "bundletrajectory":
        raise ValueError("bundle trajectories may hold pickles")
    atoms = ase.io.read(path, index=-1, format=kind, do_not_split_by_at_sign=True)
    assert isinstance(atoms, Atoms)
    if kind == "extxyz" and any(key.lower() in ("lattice", "properties") for key in atoms.info):
        raise ValueError("ASE does not know keys in this case, and would drop the cell")
    return atoms


def _in_another_format(path: Path, options: ReadOptions) -> Atoms:
    """Through ASE, but without its guesses at what a title or a label means."""
    collector = Collector(found := Dataset(), str(path), options)
    try:
        kind = filetype(str(path))
        with decompressed(path) as plain:
            text = (
                decode(plain.read_bytes())
                if kind in ("vasp", "espresso-in", "proteindatabank")
                else ""
            )
        if kind == "vasp":
            atoms = _poscar(text, path.with_name("POTCAR"), collector)
        else:
            atoms = _through_ase(path)
            labels, stated = _species(kind, text, atoms)
            order = list(stated)
            doubt = f"its species ({', '.join(map(str, order))}) are not all plainly elements"
            numbers = collector.elements(list(stated.values()), doubt)
            atoms.numbers = [numbers[order.index(label)] for label in labels]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:  # each of ASE's readers fails in its own way
        raise InputError(f"{path}: cannot read a structure from it ({error!r})") from error
    for warning in found._notes:
        logging.getLogger("bobop").warning("%s: %s", path, warning)
    return atoms


def _species(kind: str, text: str, atoms: Atoms) -> tuple[list[str], dict[str, int | None]]:
    """Each atom's label, and each label's element where that is beyond doubt."""
    if kind == "espresso-in":
        card = re.split(r"(?i)ATOMIC_SPECIES.*", text)[-1]
        species = re.findall(r"(?m)^\s*([A-Za-z]\S*)\s+[-\d.dDeE+]+\s+([A-Za-z]\S*)\s*$", card)
        rows = re.findall(r"(?m)^\s*([A-Za-z]\S*)", re.split(r"(?i)ATOMIC_POSITIONS.*", text)[-1])
        return rows[: len(atoms)], {label: of_label(label, file) for label, file in species}
    if kind == "proteindatabank":
        rows = re.findall(r"(?m)^(?:ATOM  |HETATM).*", text)[-len(atoms) :]
        if not all(row[76:78].strip() for row in rows):  # no column of elements, only names
            names = [row[12:16].strip() for row in rows]
            return names, {n: None if is_ambiguous(n, "HCNO") else plain_symbol(n) for n in names}
    symbols = atoms.get_chemical_symbols()
    return symbols, {symbol: plain_symbol(symbol) for symbol in symbols}


def _poscar(text: str, potentials: Path, collector: Collector) -> Atoms:
    """Without a line of species, the POTCAR beside it or a title that lists them must serve."""
    lines = text.splitlines()
    has_names = not lines[5].split()[0].isdecimal()
    counts = [word for word in lines[5 + has_names].partition("!")[0].split() if word.isdecimal()]
    names = lines.pop(5).split()[: len(counts)] if has_names else lines[0].split()
    if not has_names and potentials.is_file():
        names = re.findall(r"VRHFIN *= *([A-Za-z]+)", decode(potentials.read_bytes()))
    stated = [vasp.symbol_number(name) or vasp.title_number(name) for name in names]
    stated = stated if len(stated) == len(counts) else [None] * len(counts)
    numbers = collector.elements(stated, "it does not name its species")[: len(counts)]
    lines.insert(5, " ".join(chemical_symbols[number] for number in numbers))
    atoms = ase.io.read(io.StringIO("\n".join(lines) + "\n"), format="vasp")
    assert isinstance(atoms, Atoms)
    return atoms
