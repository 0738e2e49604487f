"""A CP2K run: its output, and the files of positions, forces, cells and stresses beside it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import Atoms, units
from ase.geometry import cellpar_to_cell

from bobop.data.collector import Collector
from bobop.data.elements import is_ambiguous, plain_symbol
from bobop.data.formats.dft._steps import CUT_SHORT, NO_POSITIONS
from bobop.data.formats.dft.cp2k_output import Evaluation, Output
from bobop.data.labels import Array, Labels
from bobop.data.text import (
    BadFrame,
    decode,
    decompressed,
    head_of,
    number,
    numbered_lines,
    numbers,
)
from bobop.data.units import length_unit
from bobop.errors import InputError

OUTPUT = r"^ ?(DBCSR\||CP2K\| version string)"
TRAJECTORY = r"\A\s*\d+[ \t]*\n\s*i = +\d+,(?: time = +\S+,)? E = +\S+[ \t]*$"
_KEYS = {"energy": "Total FORCE_EVAL", "forces": "atomic forces", "stress": "stress tensor"}
_PART = re.compile(r"(.*)-(pos|frc|vel)-(\d+)\.xyz(\.\w+)?")
_SAME_ENERGY = 1e-7  # eV


@dataclass(frozen=True)
class _Frame:
    line: int
    energy: float
    rows: list[tuple[int, list[str]]]

    def vectors(self, what: str) -> Array:
        return np.array([numbers(words[1:4], [3], what, line) for line, words in self.rows])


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
    project = re.search(r"GLOBAL\| Project name +(\S+)", head)
    moves = re.search(r"GLOBAL\| Run type +(MD|GEO_OPT|CELL_OPT)", head)
    own = [
        p for p in _parts(path.parent, "pos") if project and p.name.startswith(project[1] + "-pos")
    ]
    return own[0] if moves and own else path


def _parts(folder: Path, kind: str) -> list[Path]:
    return sorted(p for p in folder.iterdir() if (m := _PART.fullmatch(p.name)) and m[2] == kind)


def _belongs(part: Path, positions: Path) -> bool:
    """CP2K puts any name that the user gives a file between the project's and the kind."""
    own, main = _PART.fullmatch(part.name), _PART.fullmatch(positions.name)
    if not own or not main or own[3] != main[3]:
        return False
    rivals = [p for p in _parts(part.parent, "pos") if p.name.startswith(f"{own[1]}-pos-")]
    return own[1] == main[1] or (not rivals and own[1].startswith(main[1] + "-"))


def read_output(path: Path, collector: Collector) -> None:
    output = Output(path, collector)
    for step in output.evaluations:
        with collector.frame(step.line):
            unfinished = output.run_type == "ENERGY_FORCE" and step.forces is None
            if step.fault and not step.excluded:
                raise step.fault
            if step.excluded or step.positions is None or step.cell is None:
                collector.leave_out(step.excluded or NO_POSITIONS)
                continue
            if unfinished:
                collector.note("CP2K printed no forces; FORCE_EVAL/PRINT/FORCES turns them on")
            atoms = Atoms(output.numbers, step.positions, cell=step.cell, pbc=output.periodic)
            collector.add(atoms, Labels(step.energy, step.forces, step.stress), _KEYS)


def read_trajectory(path: Path, collector: Collector) -> None:
    run, met = _Run(collector), set()
    for step, frame in _frames(path):
        with collector.frame(frame.line):
            if frame.rows and (step, frame.energy) not in met:  # a restart repeats its first step
                run.add(step, frame)
            elif not frame.rows:
                collector.leave_out(CUT_SHORT)
            met.add((step, frame.energy))


def _frames(path: Path) -> Iterator[tuple[int, _Frame]]:
    """A frame that is cut short has no rows."""
    with decompressed(path) as plain:
        lines = ((index, line) for index, line in numbered_lines(plain) if line.strip())
        for index, count in lines:
            comment = re.match(r"\s*i = +(\d+),.* E = +(\S+)", next(lines, (0, ""))[1])
            if not comment or not count.strip().isdecimal():
                if next(lines, None) is None:
                    return
                raise InputError(f"{path.name}, line {index}: expected the start of a frame")
            rows = [row for _, row in zip(range(int(count)), lines, strict=False)]
            whole = len(rows) == int(count) and rows[-1][1].endswith("\n")
            energy = units.Hartree * number(comment[2], "the energy", index + 1)
            yield int(comment[1]), _Frame(index, energy, [(k, t.split()) for k, t in rows] * whole)


class _Run:
    """What the files beside the positions say of each step."""

    def __init__(self, collector: Collector) -> None:
        self.collector, path = collector, collector.path
        self.forces, self.velocities = (self._part(path, kind) for kind in ("frc", "vel"))
        stem = re.sub(r"-pos-(\d+)\.xyz.*", r"-\1", path.name)
        self.cells, self.stresses, self.thermo = (
            _by_step(path.with_name(f"{stem}.{suffix}")) for suffix in ("cell", "stress", "ener")
        )
        self.outputs = []
        for other in sorted(path.parent.iterdir()) if path.is_file() else ():
            if other.is_file() and re.search(OUTPUT, decode(head_of(other, 1 << 14)), re.M):
                with decompressed(other) as plain:
                    self.outputs.append(Output(plain, collector))
        self.evaluated = [(s, output) for output in self.outputs for s in output.evaluations]
        self.energies = np.array([step.energy or 0.0 for step, _ in self.evaluated])
        self.box, self.periodic, self.is_fixed = _input_cell(path)

    @staticmethod
    def _part(path: Path, kind: str) -> dict[tuple[int, float], _Frame]:
        """By step and energy, which tells a restarted step from its first attempt."""
        parts = (
            [p for p in _parts(path.parent, kind) if _belongs(p, path)] if path.is_file() else []
        )
        return {(k, f.energy): f for part in parts[:1] for k, f in _frames(part) if f.rows}

    def _evaluation(self, energy: float) -> tuple[Evaluation, Output | None]:
        near = np.flatnonzero(np.abs(self.energies - energy) < _SAME_ENERGY + 1e-14 * abs(energy))
        return self.evaluated[near[-1]] if len(near) else (Evaluation(), None)

    def add(self, step: int, frame: _Frame) -> None:
        collector, (printed, output) = self.collector, self._evaluation(frame.energy)
        if printed.excluded:
            return collector.leave_out(printed.excluded)
        if output is None:
            collector.note("no output of CP2K covers this step, so its convergence is not checked")
        cell = self.cells[step][:9].reshape(3, 3) if step in self.cells else printed.cell
        if cell is None and output is None and self.is_fixed and not self.cells:
            cell = self.box
        if cell is None and (output or self.cells or self.box is not None):
            return collector.leave_out("printed without their cell")
        if cell is None:
            collector.note(
                "no .cell file, output or input of CP2K gives the cell, so the frames are taken as "
                "molecules; if they are periodic, put one of those beside them"
            )
        periodic = cell is not None and (output.periodic if output else self.periodic)
        atoms = Atoms(
            self._numbers(frame, output), frame.vectors("a position"), cell=cell, pbc=periodic
        )
        forces, stress = printed.forces, printed.stress
        if own := self.forces.get((step, frame.energy)):
            forces = own.vectors("the -frc- file's forces") * units.Hartree / units.Bohr
        if stress is None and step in self.stresses and cell is not None:
            stress = -units.bar * self.stresses[step][:9].reshape(3, 3)
            stress = stress + self._kinetic_part(atoms, step, frame.energy)
        collector.add(atoms, Labels(frame.energy, forces, stress), _KEYS)

    def _numbers(self, frame: _Frame, output: Output | None) -> list[int]:
        """The file may name kinds, which are the user's to choose; the output has the elements."""
        names = [words[0] for _, words in frame.rows]
        kinds = list(dict.fromkeys(names))
        stated = [None if is_ambiguous(kind, kinds) else plain_symbol(kind) for kind in kinds]
        if output and len(output.numbers) == len(names):
            stated = [output.numbers[names.index(kind)] for kind in kinds]
        found = self.collector.elements(
            stated, f"its kinds ({', '.join(kinds)}) are not all elements"
        )
        return [found[kinds.index(name)] for name in names]

    def _kinetic_part(self, atoms: Atoms, step: int, energy: float) -> Array:
        """In dynamics the .stress file holds the whole pressure, of which this is no label."""
        if moving := self.velocities.get((step, energy)):
            velocities = moving.vectors("the -vel- file's velocities") * units.Bohr / units.AUT
            return (atoms.get_masses() * velocities.T) @ velocities / atoms.get_volume()
        if step in self.thermo:
            return np.eye(3) * 2 / 3 * units.Hartree * self.thermo[step][0] / atoms.get_volume()
        self.collector.note(
            "in dynamics CP2K's .stress file includes the kinetic pressure; to have it removed, "
            "put the run's output, -vel- file or .ener file beside it"
        )
        return np.zeros((3, 3))


def _by_step(path: Path) -> dict[int, Array]:
    """The whole rows of a table, less their step and time."""
    lines = (
        [(k, t.split()) for k, t in numbered_lines(path) if t.endswith("\n")]
        if path.is_file()
        else []
    )
    rows = [(k, words) for k, words in lines if words and words[0].isdecimal()]
    least = 3 if path.suffix == ".ener" else 11
    for line, words in rows:
        if len(words) < least:
            raise InputError(f"{path.name}, line {line}: has {len(words)} columns, not {least}")
    return {int(w[0]): np.array([number(x, path.name, k) for x in w[2:]]) for k, w in rows}


def _input_cell(positions: Path) -> tuple[Array | None, list[bool], bool]:
    """From the one input file beside it: the cell, its periodicity, and whether it stays so."""
    inputs = list(positions.parent.glob("*.inp")) if positions.is_file() else []
    text = re.sub(r"[#!].*", "", decode(inputs[0].read_bytes())).upper() if len(inputs) == 1 else ""
    section = re.search(r"(?ms)^\s*&CELL\s*$(.*?)^\s*&", text)
    given = dict(re.findall(r"(?m)^\s*(\w+)[ \t]+(.*\S)", section[1])) if section else {}

    def vector(name: str, is_length: bool = True) -> Array:
        unit, _, rest = given[name].rpartition("]")
        scale = length_unit(unit.lstrip("[")) if unit and is_length else 1.0
        return scale * numbers(rest.split(), [3], "the input's cell", None)

    try:
        if "ABC" in given:
            angles = vector("ALPHA_BETA_GAMMA", False) if "ALPHA_BETA_GAMMA" in given else [90] * 3
            cell = cellpar_to_cell([*vector("ABC"), *angles])
        else:
            cell = np.array([vector(name) for name in "ABC"])
        if "MULTIPLE_UNIT_CELL" in given:
            cell = cell * vector("MULTIPLE_UNIT_CELL", False)[:, None]
    except (KeyError, BadFrame):  # none, or one that the input's variables set
        return None, [True] * 3, False
    varies = re.search(r"ENSEMBLE\s+(NP|MSST)|RUN_TYPE\s+CELL_OPT", text)
    return cell, [axis in given.get("PERIODIC", "XYZ") for axis in "XYZ"], not varies
