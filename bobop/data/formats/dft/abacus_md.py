"""The geometries of ABACUS's dynamics: in MD_dump, or, in later versions, in STRU files."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from bobop.data.labels import Array
from bobop.data.text import decompressed, head_of, number, numbered_lines, numbers

KILOBAR = 0.1 * units.GPa
Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True, eq=False)
class Snapshot:
    cell: Array
    positions: Array
    forces: Array | None = None
    stress: Array | None = None

    def agrees(self, forces: Array | None, stress: Array | None) -> bool | None:
        """Whether it is of the step with these labels. None if the two have none in common."""
        pairs = ((self.forces, forces, 1e-4), (self.stress, stress, 1e-3 * KILOBAR))
        same = [
            np.allclose(own, other, 1e-5, tolerance)
            for own, other, tolerance in pairs
            if own is not None and other is not None
        ]
        return all(same) if same else None


def read_snapshots(folder: Path, size: int) -> dict[int, list[Snapshot]]:
    """Each attempt at each whole step, by its number from 0."""
    found = defaultdict(list)
    for path in sorted(folder.glob("MD_dump*"), key=lambda path: len(path.name))[:1]:
        for step, rows in _blocks(path, r"MDSTEP: *(\d+)"):
            if snapshot := _of_dump(rows, size):
                found[step].append(snapshot)
    for path in sorted([*folder.glob("STRU*"), *folder.glob("STRU*/STRU*")]) if not found else ():
        if path.is_file() and "restart" not in path.name and head_of(path, 9) == b"# MD step":
            for step, rows in _blocks(path, r"# MD step (\d+)"):
                if snapshot := _of_stru(rows, size):
                    found[step - 1].append(snapshot)
    return dict(found)


def _blocks(path: Path, heading: str) -> Iterator[tuple[int, Rows]]:
    step: int | None = None
    rows: Rows = []
    with decompressed(path) as plain:
        for index, text in numbered_lines(plain):
            if match := re.match(heading, text):
                if step is not None:
                    yield step, rows
                step, rows = int(match[1]), []
            elif text.endswith("\n") and (words := text.partition("#")[0].split()):
                rows.append((index, words))
    if step is not None:
        yield step, rows


def _vectors(rows: Rows, start: int, what: str) -> Array:
    return np.array([numbers(words[start : start + 3], [3], what, k) for k, words in rows])


def _after(rows: Rows, keyword: str) -> Rows:
    return next((rows[k + 1 :] for k, (_, words) in enumerate(rows) if words[0] == keyword), [])


def _of_dump(rows: Rows, size: int) -> Snapshot | None:
    """Older versions name no unit, and give lengths in lattice constants, and that in bohr."""
    if len(atoms := _after(rows, "INDEX")) != size:
        return None
    line, (_, constant, *unit) = rows[0]
    length = number(constant, "MD_dump's lattice constant", line)
    cell = _vectors(rows[2:5], 0, "MD_dump's cell")
    positions = _vectors(atoms, 2, "MD_dump's atoms")
    if unit != ["Angstrom"]:
        return Snapshot(length * units.Bohr * cell, length * units.Bohr * positions)
    has_forces, virial = "(eV/Angstrom)" in rows[-size - 1][1], _after(rows, "VIRIAL")[:3]
    return Snapshot(
        length * cell,
        positions,
        _vectors(atoms, 5, "MD_dump's forces") if has_forces else None,
        -KILOBAR * _vectors(virial, 0, "MD_dump's virial") if virial else None,
    )


def _of_stru(rows: Rows, size: int) -> Snapshot | None:
    body = _after(rows, "ATOMIC_POSITIONS")
    atoms = [(line, words) for line, words in body if len(words) > 3]
    if len(atoms) != size or body[0][1] != ["Cartesian_angstrom"]:
        return None
    line, (constant, *_) = _after(rows, "LATTICE_CONSTANT")[0]
    cell = _vectors(_after(rows, "LATTICE_VECTORS")[:3], 0, "STRU's cell")
    cell *= units.Bohr * number(constant, "STRU's lattice constant", line)
    forces = [(line, words[words.index("f") + 1 :]) for line, words in atoms if "f" in words]
    return Snapshot(
        cell,
        _vectors(atoms, 0, "STRU's atoms"),
        _vectors(forces, 0, "STRU's forces") if len(forces) == size else None,
    )
