"""The files that CP2K adds a frame or a row to at each step, and which of them make one run."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from bobop.data.labels import Array
from bobop.data.text import decode, decompressed, head_of, number, numbered_lines, numbers
from bobop.errors import InputError

# The comment line of the formats XMOL and EXTXYZ. The energy is in hartree in both.
TRAJECTORY = (
    r"\A\s*\d+[ \t]*\n\s*(i = +\d+,(?: time = +\S+,)? E = +\S+"
    r'|Lattice="[^"\n]*" Properties=\S+ (pbc="[^"\n]*" )?Step=\d+ Time=\S+ Energy=-?\d*\.\d{10})'
    r"[ \t]*$"
)
_COMMENT = re.compile(r"(?:\s*i = +|Lattice=.* Step=)(\d+)\b.* (?:E = +|Energy=)(\S+)")
_PART = re.compile(r"(.*)-(pos|frc|vel)-(\d+)\.xyz(\.\w+)?")


@dataclass(frozen=True)
class Frame:
    """One that is cut short has no rows."""

    line: int
    step: int
    energy: float
    comment: str
    rows: list[tuple[int, list[str]]]

    def vectors(self, what: str) -> Array:
        return np.array([numbers(words[1:4], [3], what, line) for line, words in self.rows])

    def lattice(self) -> Array | None:
        match = re.match(r'Lattice="(.*?)"', self.comment)
        return numbers(match[1].split(), [9], "Lattice", self.line).reshape(3, 3) if match else None

    def periodic(self) -> list[bool] | None:
        match = re.search(r'pbc="([TF]) ([TF]) ([TF])"', self.comment)
        return [flag == "T" for flag in match.groups()] if match else None


def frames_of(path: Path) -> Iterator[Frame]:
    with decompressed(path) as plain:
        lines = ((index, line) for index, line in numbered_lines(plain) if line.strip())
        for index, count in lines:
            comment = _COMMENT.match(next(lines, (0, ""))[1])
            if not comment or not count.strip().isdecimal():
                if next(lines, None) is None:
                    return
                raise InputError(f"{path.name}, line {index}: expected the start of a frame")
            rows = [row for _, row in zip(range(int(count)), lines, strict=False)]
            whole = len(rows) == int(count) and rows[-1][1].endswith("\n")
            energy = units.Hartree * number(comment[2], "the energy", index + 1)
            words = [(k, text.split()) for k, text in rows] * whole
            yield Frame(index, int(comment[1]), energy, comment.string, words)


def rows_by_step(path: Path) -> dict[int, list[Array]]:
    """The whole rows of a table, less their step and time. Each attempt at a step has one."""
    rows = defaultdict(list)
    least = 3 if path.suffix == ".ener" else 11
    for line, text in numbered_lines(path) if path.is_file() else ():
        if text.endswith("\n") and (words := text.split()) and words[0].isdecimal():
            if len(words) < least:
                raise InputError(f"{path.name}, line {line}: has {len(words)} columns, not {least}")
            rows[int(words[0])].append(np.array([number(x, path.name, line) for x in words[2:]]))
    return dict(rows)


def main_file(path: Path) -> Path | None:
    """The file of positions stands for its whole run. None for a file that adds nothing to one."""
    if match := _PART.fullmatch(path.name):
        if match[2] == "pos":
            return path
        found = [p for p in _parts(path.parent, "pos") if _belongs(path, p)]
        if not found and match[2] == "frc":
            raise InputError("it holds CP2K's forces, and the -pos- file is not beside it")
        return found[0] if found else None
    head = decode(head_of(path))
    if re.search(r"\A.*\nLattice=.* Properties=\S*:(force|velo):", head):
        raise InputError("it holds CP2K's forces or velocities; give it back the name that it had")
    project = re.search(r"GLOBAL\| Project name +(\S+)", head)
    moves = re.search(r"GLOBAL\| Run type +(MD|GEO_OPT|CELL_OPT|EHRENFEST)", head)
    own = [
        p for p in _parts(path.parent, "pos") if project and p.name.startswith(project[1] + "-pos")
    ]
    return own[0] if moves and own else path


def part_beside(positions: Path, kind: str) -> Path | None:
    """The run's file of forces ("frc") or velocities ("vel")."""
    parts = _parts(positions.parent, kind) if positions.is_file() else []
    return next((part for part in parts if _belongs(part, positions)), None)


def _parts(folder: Path, kind: str) -> list[Path]:
    return sorted(p for p in folder.iterdir() if (m := _PART.fullmatch(p.name)) and m[2] == kind)


def _belongs(part: Path, positions: Path) -> bool:
    """CP2K puts any name that the user gives a file between the project's and the kind."""
    own, main = _PART.fullmatch(part.name), _PART.fullmatch(positions.name)
    if not own or not main or own[3] != main[3]:
        return False
    rivals = [p for p in _parts(part.parent, "pos") if p.name.startswith(f"{own[1]}-pos-")]
    return own[1] == main[1] or (not rivals and own[1].startswith(main[1] + "-"))
