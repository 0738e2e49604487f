"""ABACUS's running_*.log, with the MD_dump beside it for the positions of dynamics."""

import re
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase import units

from bobop.data.collector import Collector, atom_count
from bobop.data.elements import of_label
from bobop.data.formats.dft._steps import UNCONVERGED, RunReader
from bobop.data.labels import Array
from bobop.data.text import BadFrame, number, numbered_lines, numbers
from bobop.data.units import force_unit

_ROW = re.compile(r" *(?:\S*[A-Za-z]\S* +)?[-+]?\d[\d.eE+-]*( +[-+]?\d[\d.eE+-]*){2}")
_COORDINATES = re.compile(r" *(DIRECT|CARTESIAN) COORDINATES(?: \( UNIT = +(\S+) Bohr \)\.)? *$")
_ENERGY = re.compile(r" *(?:final etot is|#TOTAL ENERGY#) +(\S+) eV")


def read(path: Path, collector: Collector) -> None:
    _Log(path, collector).read()


class _Log(RunReader):
    keys: ClassVar = {"energy": "final etot", "forces": "TOTAL-FORCE", "stress": "TOTAL-STRESS"}

    def __init__(self, path: Path, collector: Collector) -> None:
        super().__init__(path, collector)
        self._labels: list[str] = []
        self._counts: list[int] = []
        self._potentials: list[str] = []
        self._constant = 1.0
        self._coordinates: tuple[Array, bool] | None = None  # and whether they are fractions
        self._dump: dict[int, tuple[Array, Array]] | None = None
        self._forces_expected = False
        self._finished = 0
        self._counts_steps = False  # version 2 numbers no step of dynamics but the first, late

    def handle(self, index: int, line: str) -> None:
        if match := _ENERGY.match(line):
            if self.step.line:  # a new step, though no new geometry was printed
                self._next_step()
            self.step.line, self.step.energy = index, number(match[1], "the energy", index)
        elif re.search(r"convergence has not been achieved|scf is not converged", line.lower()):
            if self.step.line:
                self._next_step()
            self.step.excluded = UNCONVERGED
        elif match := re.search(r"TOTAL-FORCE *\((.+)\)", line):
            if self.step.forces is None:
                self.step.forces = self._table(sum(self._counts), "the forces") * force_unit(
                    match[1]
                )
            self._forces_expected = True
        elif "TOTAL-STRESS" in line.upper() and self.step.stress is None:
            self.step.stress = -0.1 * units.GPa * self._table(3, "the stress")
        elif match := re.search(r"STEP OF MOLECULAR DYNAMICS *: *(\d+)", line):
            self._next_step()
            self._counts_steps = self._finished > 0 and match[1] == "0"
            self._md_step(self._finished if self._counts_steps else int(match[1]))
        elif re.search(r"STEP OF (ION )?RELAXATION", line):
            self._next_step()
        else:
            self._geometry(index, line)

    def _geometry(self, index: int, line: str) -> None:
        if match := _COORDINATES.match(line):
            self._next_step()
            scale = number(match[2], "the unit", index) * units.Bohr if match[2] else 1.0
            self._coordinates = scale * self._table(sum(self._counts), "a position"), not match[2]
        elif line.strip().lower().startswith("lattice vectors: (cartesian"):
            self._next_step()
            self.cell = self._constant * self._table(3, "the cell")
        elif match := re.match(r"(?i) *lattice constant \(Bohr\) *= *(\S+)", line):
            self._constant = units.Bohr * number(match[1], "the lattice constant", index)
        elif match := re.match(r"(?i) *atom label = (\S+)", line):
            self._labels.append(match[1])
        elif match := re.match(r"(?i) *number of atoms? for this type = (\S+)", line):
            self._counts.append(0 if match[1] == "0" else atom_count(match[1], index))
        elif match := re.match(r"(?i) *(?:read in )?pseudopotential file (?:is|=) (\S+)", line):
            self._potentials.append(match[1])

    def _table(self, count: int, what: str) -> Array:
        """The first three numbers of each row, after any name."""
        if not count:
            raise BadFrame("the atoms are missing from the run's header")
        rows = [(k, text.split()) for k, text in self.take_rows(count, _ROW.match)]
        named = not re.match(r"[-+\d]", rows[0][1][0])
        return np.array([numbers(words[named : named + 3], [3], what, k) for k, words in rows])

    def _md_step(self, step: int) -> None:
        if self._dump is None:
            self._dump = _read_dump(self.collector.path.with_name("MD_dump"), sum(self._counts))
        if step in self._dump:
            self.cell, positions = self._dump[step]
            self._coordinates = positions, False
        elif step:
            self._coordinates = None

    def _next_step(self) -> None:
        if not (self.step.line or self.step.excluded):
            return
        if self._coordinates is not None and self.cell is not None:
            values, are_fractions = self._coordinates
            self.step.positions = values @ self.cell if are_fractions else values
        if not self.numbers and len(self._labels) == len(self._counts):
            files = [*self._potentials, *[""] * len(self._labels)]
            named = ", ".join(self._labels)
            doubt = f"the labels {named} and their potentials name no one element each"
            found = self.collector.elements(list(map(of_label, self._labels, files)), doubt)
            self.numbers = np.repeat(found[: len(self._counts)], self._counts).tolist()
        self._coordinates = None
        self.finish_step()
        self._finished += 1
        if self._counts_steps:
            self._md_step(self._finished)

    def end(self) -> None:
        if self.step.line and self._forces_expected and self.step.forces is None:
            self.abandon_step()
        self._next_step()


def _read_dump(path: Path, size: int) -> dict[int, tuple[Array, Array]]:
    """The cell and the positions of each whole step.

    Older versions name no unit, and give lengths in lattice constants, and that in bohr.
    """
    blocks: list[list[tuple[int, list[str]]]] = []
    for index, text in numbered_lines(path) if path.is_file() else ():
        blocks += [[]] * text.startswith("MDSTEP")
        if blocks and text.strip() and text.endswith("\n"):
            blocks[-1].append((index, text.split()))
    steps = {}
    for rows in blocks:
        start = next((k + 1 for k, (_, words) in enumerate(rows) if words[0] == "INDEX"), len(rows))
        if len(rows) - start == size and rows[0][1][-1].isdecimal():
            line, (_, constant, *unit) = rows[1]
            unit_length = number(constant, "MD_dump's lattice constant", line)
            unit_length *= 1.0 if unit == ["Angstrom"] else units.Bohr
            scale = 1.0 if unit == ["Angstrom"] else unit_length
            cell = np.array([numbers(words, [3], "MD_dump's cell", k) for k, words in rows[3:6]])
            positions = [
                numbers(words[2:5], [3], "MD_dump's atoms", k) for k, words in rows[start:]
            ]
            steps[int(rows[0][1][-1])] = unit_length * cell, scale * np.array(positions)
    return steps
