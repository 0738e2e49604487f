"""VASP's OUTCAR."""

import re
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase import units

from bobop.data.collector import Collector, atom_count, atomic_number, symmetric_tensor
from bobop.data.formats.dft._steps import MACHINE_LEARNED, UNCONVERGED, RunReader
from bobop.data.text import BadFrame, fixed_width_numbers
from bobop.errors import InputError

_ITERATION = re.compile(r"-+ *(?:Iteration|Ionic step) +[\d*]+ *\( *(\d+)\)")


def read(path: Path, collector: Collector) -> None:
    _Outcar(path, collector).read()


class _Outcar(RunReader):
    keys: ClassVar = {"energy": "free energy TOTEN", "forces": "TOTAL-FORCE", "stress": "in kB"}

    def __init__(self, path: Path, collector: Collector) -> None:
        super().__init__(path, collector)
        self._potentials: list[str] = []
        self._size = self._max_iterations = self._iterations = 0
        self._in_learned_block = False
        self._learned_steps = 0  # with those that VASP went on to compute

    def handle(self, index: int, line: str) -> None:
        if line.startswith(("-", " -")):
            if match := _ITERATION.search(line):
                self._iterations = int(match[1])
            elif "EDIFF was not reached" in line:
                self.step.excluded = UNCONVERGED
        elif "FORCE on cell" in line:
            self._in_learned_block = "ML" in line
        elif line.startswith("  in kB") and not self._in_learned_block:
            xx, yy, zz, xy, yz, zx = fixed_width_numbers(line, 6, "the stress", index)
            self.step.stress = (
                -0.1 * units.GPa * symmetric_tensor(np.array([xx, yy, zz, yz, zx, xy]))
            )
        elif "direct lattice vectors" in line:
            rows = [fixed_width_numbers(text, 6, "the cell", k) for k, text in self.take(3)]
            self.cell = np.array(rows)[:, :3]
        elif "TOTAL-FORCE" in line and "(ML)" not in line:
            lines = self.take(len(self.numbers) + 1)[1:]
            spare = 3 * (line.count("FORCE") - 1)  # some builds add the forces without dispersion
            rows = [fixed_width_numbers(text, 6, "the forces", k, spare) for k, text in lines]
            self.step.positions, self.step.forces = np.hsplit(np.reshape(rows, (-1, 6)), 2)
        elif line.startswith("  free  energy"):
            self._energy(index, line)
        else:
            self._header(index, line)

    def _energy(self, index: int, line: str) -> None:
        if "ML" in line:
            self._learned_steps += 1
            return
        # VASP 5 reports EDIFF as reached even when it stops at NELM.
        if 0 < self._max_iterations <= self._iterations:
            self.step.excluded = UNCONVERGED
        self.step.line, self._iterations = index, 0
        self._learned_steps -= 1
        try:
            first = line.partition("eV")[0]
            self.step.energy = fixed_width_numbers(first, 1, "the energy", index).item()
        except BadFrame as fault:
            self.step.fault = self.step.fault or fault
        self.finish_step()

    def _header(self, index: int, line: str) -> None:
        if re.match(r" ?vasp\.\d", line):  # another run, appended
            self.end()
            self._potentials = []
        elif match := re.match(r" *POTCAR: +(?:(?:PAW\S*|US|NC) +)?([A-Za-z]+)", line):
            self._potentials.append(match[1])
        elif match := re.search(r"NIONS = *(\d+)", line):
            self._size = atom_count(match[1], index)
        elif "ions per type =" in line:
            counts = [atom_count(word, index) for word in line.partition("=")[2].split()]
            if atom_count(str(sum(counts)), index) != (self._size or sum(counts)):
                raise InputError(
                    f"line {index}: 'ions per type' lists {sum(counts)} of the {self._size} atoms, "
                    "as VASP does with over ten species; read vasprun.xml instead"
                )
            elements = [atomic_number(name, index) for name in self._potentials]
            if len(elements) >= len(counts):
                self.numbers = np.repeat(elements[: len(counts)], counts).tolist()
        elif match := re.match(r" *NELM *= *(\d+) *;", line):
            self._max_iterations = int(match[1])

    def end(self) -> None:
        if self._iterations or self.step.positions is not None:
            self._learned_steps -= 1
            self.abandon_step()
        self.collector.leave_out(MACHINE_LEARNED, self._learned_steps)
        self._iterations = self._learned_steps = 0
