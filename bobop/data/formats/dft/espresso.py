"""The text output of Quantum ESPRESSO's pw.x."""

import re
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase.data import atomic_numbers
from ase.units import create_units

from bobop.data.collector import Collector, atom_count, atomic_number
from bobop.data.formats.dft._steps import UNCONVERGED, RunReader, Step
from bobop.data.labels import Array
from bobop.data.text import BadFrame, excerpt, fixed_width_numbers, number, numbers

_UNITS = create_units("2006")  # as ASE's reader has them, so that the two can be mixed
_BOHR, _RYDBERG = _UNITS["Bohr"], _UNITS["Ry"]


def read(path: Path, collector: Collector) -> None:
    _Output(path, collector).read()


class _Output(RunReader):
    keys: ClassVar = {
        "energy": "! total energy",
        "forces": "Forces acting on atoms",
        "stress": "total stress",
    }

    def __init__(self, path: Path, collector: Collector) -> None:
        super().__init__(path, collector)
        self._size = 0
        self._alat = 0.0
        self._computing = False  # an SCF cycle has begun for this step
        self._forces_expected = self._ended = False

    def handle(self, index: int, line: str) -> None:
        if line.startswith("!") and "total energy" in line:
            # The last one counts: a hybrid functional prints one for each outer iteration.
            self.step.line, self.step.excluded = index, None
            self.step.energy = _RYDBERG * fixed_width_numbers(line, 1, "the energy", index).item()
        elif "Self-consistent Calculation" in line:
            self._computing, self._ended = True, False
        elif "convergence NOT achieved" in line:
            self.step.excluded = UNCONVERGED
        elif "Forces acting on atoms" in line:
            rows = self.take_rows(self._size, lambda text: "force =" in text)
            forces = [fixed_width_numbers(text, 3, "the forces", k) for k, text in rows]
            self.step.forces = np.array(forces) * _RYDBERG / _BOHR
            self._forces_expected = True
        elif "total   stress" in line:
            stress = [fixed_width_numbers(text, 6, "the stress", k) for k, text in self.take(3)]
            self.step.stress = np.array(stress)[:, :3] * -_RYDBERG / _BOHR**3
        elif "JOB DONE" in line:
            self._ended = True
        else:
            self._geometry(index, line)

    def _geometry(self, index: int, line: str) -> None:
        if "Program PWSCF" in line and "starts" in line:
            self.end()
            self.step, self._forces_expected = Step(), False
        elif "number of atoms/cell" in line:
            self._size = atom_count(line.partition("=")[2].strip(), index)
        elif match := re.search(r"celldm\(1\)= *(\S+)", line):
            self._alat = _BOHR * number(match[1], "celldm(1)", index)
        elif "crystal axes:" in line:
            self._next_step()
            self.cell = self._alat * self._vectors(3, "the cell")
        elif re.search(r"positions \((alat|a_0) units\)", line):
            self._next_step()
            rows = self.take(self._size)
            self.numbers = [_element(text.split()[1:], k) for k, text in rows]
            taus = [fixed_width_numbers(t.partition("=")[2], 3, "a position", k) for k, t in rows]
            self.step.positions = self._alat * np.array(taus)
        elif line.startswith("CELL_PARAMETERS"):
            self._next_step()
            self.cell = self._scale(index, line) * self._vectors(3, "the cell")
        elif line.startswith("ATOMIC_POSITIONS") and self.cell is not None:
            self._next_step()
            rows = self.take(self._size)
            self.numbers = [_element(text.split(), k) for k, text in rows]
            values = np.array([numbers(t.split()[1:4], [3], "a position", k) for k, t in rows])
            crystal = "crystal" in line
            self.step.positions = (
                values @ self.cell if crystal else values * self._scale(index, line)
            )

    def _vectors(self, count: int, what: str) -> Array:
        return np.array([fixed_width_numbers(text, 3, what, k) for k, text in self.take(count)])

    def _scale(self, index: int, line: str) -> float:
        if match := re.search(r"alat *= *([\d.]+)", line):
            return _BOHR * number(match[1], "alat", index)
        return (
            1.0 if "angstrom" in line.lower() else _BOHR if "bohr" in line.lower() else self._alat
        )

    def _next_step(self) -> None:
        if self.step.line or self.step.excluded:
            self.finish_step()
        self._computing = False

    def end(self) -> None:
        lacks_forces = self._forces_expected and self.step.forces is None and not self._ended
        if not self.step.excluded and self._computing and (not self.step.line or lacks_forces):
            self.abandon_step()
        self._next_step()


def _element(words: list[str], line: int) -> int:
    """A label is a symbol with anything after it: Fe1, C_h, Oup."""
    label = words[0] if words else ""
    for symbol in (label[:2].capitalize(), label[:1].upper()):
        if symbol in atomic_numbers:
            return atomic_number(symbol, line)
    raise BadFrame(f"the label {excerpt(label)} does not start with an element", line)
