"""The main output of CP2K, as a list of its force evaluations."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase import units

from bobop.data.collector import Collector
from bobop.data.formats.dft._steps import CUT_SHORT, UNCONVERGED, RunReader, Step
from bobop.data.labels import Array
from bobop.data.text import BadFrame, number, numbers
from bobop.data.units import force_unit, length_unit, stress_unit

_NUMBERED_ROW = re.compile(r" *(FORCES\|)? +\d+ +\S+ +\S+ +\S+ +\S+")
_ENERGY = re.compile(r" ENERGY\| Total FORCE_EVAL.* (\S+) *$")


@dataclass
class Evaluation(Step):
    """`cell` is None where the output does not say what it has become."""

    cell: Array | None = None


class Output(RunReader):
    """Fills `evaluations`. The positions are printed only for the first of each run."""

    def __init__(self, path: Path, collector: Collector) -> None:
        super().__init__(path, collector)
        self.evaluations: list[Evaluation] = []
        self.step: Evaluation = Evaluation()
        self.periodic = [True] * 3
        self.project = self.run_type = self._ensemble = ""
        self._size, self._unconverged = 0, False
        self._positions: Array | None = None
        self.read()

    def handle(self, index: int, line: str) -> None:
        if match := _ENERGY.match(line):
            self.finish_step()
            energy = units.Hartree * number(match[1], "the energy", index)
            excluded = UNCONVERGED if self._unconverged else None
            self.step = Evaluation(
                index, self._positions, energy, excluded=excluded, cell=self.cell
            )
            self._unconverged, self._positions = False, None
        elif re.search("SCF run NOT converged|outer SCF loop FAILED", line):
            self._unconverged = True
        elif re.search("SCF run converged|outer SCF loop converged", line):
            self._unconverged = False
        elif match := re.match(r" (?:ATOMIC FORCES in|FORCES\| Atomic forces) \[(.+)\]", line):
            rows = self.take_rows(self._size, _NUMBERED_ROW.match)
            columns = slice(2, 5) if "|" in line else slice(3, 6)
            forces = [numbers(text.split()[columns], [3], "the forces", k) for k, text in rows]
            unit = "hartree/bohr" if match[1] == "a.u." else match[1]
            self.step.forces = np.array(forces) * force_unit(unit)
        elif match := re.match(r" (?:STRESS TENSOR|STRESS\| \w+ stress tensor) \[(.+)\]", line):
            rows = self.take_rows(3, lambda text: re.match(r"(?i) *(STRESS\|)? +x +[-\d]", text))
            stress = [numbers(text.split()[-3:], [3], "the stress", k) for k, text in rows]
            self.step.stress = -np.array(stress) * stress_unit(match[1])
        else:
            self._geometry(index, line)

    def _geometry(self, index: int, line: str) -> None:
        if match := re.match(r" CELL\| Vector a \[(\w+)\]", line):
            rows = [(index, line), *self.take(2)]
            table = np.array([numbers(_cell_words(text), [4], "the cell", k) for k, text in rows])
            # The lengths often have more digits than the components.
            vectors = table[:, :3] * (table[:, 3] / np.linalg.norm(table[:, :3], axis=1))[:, None]
            self.cell = vectors * length_unit(match[1])
        elif match := re.match(r"(?i) MODULE \w+: +ATOMIC COORDINATES IN (\w+)", line):
            self._atoms(length_unit(match[1]))
        elif match := re.match(r" +- Atoms: +(\d+)", line):
            self._size = int(match[1])
        elif match := re.match(r" (?:CELL|POISSON)\| Periodicity +(\w+)", line):
            self.periodic = [axis in match[1] for axis in "XYZ"]
        elif match := re.match(
            r" (GLOBAL\| Project name|GLOBAL\| Run type|MD(?:_PAR)?\| Ensemble [Tt]ype) +(\S+)",
            line,
        ):
            name = "project" if "Project" in line else "run_type" if "Run" in line else "_ensemble"
            setattr(self, name, match[2])
        elif match := re.match(
            r" (?:CELL LNTHS\[bohr\] += |MD\| Cell lengths \[bohr\]) *(\S+)", line
        ):
            self._cell_after_step(units.Bohr * number(match[1], "the cell", index))

    def _cell_after_step(self, length: float) -> None:
        """Dynamics print only lengths and angles, which fix the cell only if it keeps its shape."""
        self.step.cell = None
        if self.cell is not None and self._ensemble.endswith("_I"):
            self.step.cell = self.cell * length / np.linalg.norm(self.cell[0])

    def _atoms(self, scale: float) -> None:
        rows = [(k, text.split()) for k, text in self.take_rows(self._size, _NUMBERED_ROW.match)]
        table = np.array([numbers(words[3:8], [5], "the atoms", k) for k, words in rows])
        if not table[:, 4].all() and table[:, 4].any():
            raise BadFrame("it has ghost atoms, which have a basis set but no charge", rows[0][0])
        self.numbers, self._positions = table[:, 0].astype(int).tolist(), scale * table[:, 1:4]

    def finish_step(self) -> None:
        if self.step.line or self.step.fault:
            self.evaluations.append(self.step)
        self.step = Evaluation()

    def abandon_step(self) -> None:
        self.step.excluded = CUT_SHORT
        self.finish_step()

    def end(self) -> None:
        self.finish_step()


def _cell_words(line: str) -> list[str]:
    return re.sub(r"\|[abc]\| *=", " ", line.partition(":")[2]).split()
