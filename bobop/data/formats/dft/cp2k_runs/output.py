"""The main output of CP2K, as a list of its force evaluations."""

import dataclasses
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

import numpy as np
from ase import units
from ase.geometry import cellpar_to_cell

from bobop.data.collector import Collector
from bobop.data.formats import _conditions as conditions
from bobop.data.formats.dft._steps import CUT_SHORT, UNCONVERGED, RunReader, Step
from bobop.data.formats.dft.cp2k_runs.settings import METHODS
from bobop.data.formats.dft.cp2k_runs.units import FORCE, size_of
from bobop.data.labels import Array
from bobop.data.text import BadFrame, number, numbers

BANNER = r"^ ?(DBCSR\||CP2K\| version string)"
_NUMBERED_ROW = re.compile(r" *(FORCES\|)? +\d+ +\S+ +\S+ +\S+ +\S+")
_ENERGY = re.compile(r" ENERGY\| Total FORCE_EVAL \( *(\w+) *\) energy [\[(](.+)[\])]:? *(\S+) *$")
_NAMED = re.compile(r" (GLOBAL\| \w+ (?:name|type)|MD\w*\| Ensemble [Tt]ype|QS\| Method:) +(\S+)")
_ADDED_TERM = 1e-4 * units.Hartree  # more than a loose SCF cycle leaves


@dataclass
class Header:
    """What one of the output's runs says before its first step."""

    conditions: conditions.Conditions
    project: str = ""
    run_type: str = ""
    ensemble: str = ""
    numbers: list[int] = field(default_factory=list)
    masses: Array | None = None
    positions: Array | None = None
    periodic: list[bool] = field(default_factory=lambda: [True] * 3)


@dataclass
class Evaluation(Step):
    """`cell` is None where the output does not say what it has become."""

    cell: Array | None = None
    header: Header | None = None
    has_added_term: bool = False  # its energy is not its SCF cycle's


class Output(RunReader):
    """Fills `evaluations`. The positions are printed only for the first of each run."""

    signs: ClassVar = conditions.Signs(
        {
            conditions.IN_A_FIELD: rf"Electric field interaction energy: *{conditions.NONZERO}",
            conditions.EXTERNAL_FORCES: r"RESTRAINT\| Active|METADYN\|"
            r"|DOF\| Number of \w+ restraints +[1-9]",
            conditions.FIXED_POTENTIAL: r"GCE work function|HP\| potential",
            conditions.APPROXIMATE: r"Repulsive potential energy:|Core-core repulsion energy|xTB\|",
            conditions.SOLVENT: r"SCCS\|",
        }
    )

    def __init__(self, path: Path, collector: Collector) -> None:
        super().__init__(path, collector)
        self.evaluations: list[Evaluation] = []
        self.step: Evaluation = Evaluation()
        self._start_run()
        self.read()

    def _start_run(self) -> None:
        self.finish_step()
        self.conditions = conditions.Conditions()
        self._header = Header(self.conditions)
        self._size, self._unconverged, self._is_first = 0, False, True
        self._cycle_energy: float | None = None
        self.cell = None

    def handle(self, index: int, line: str) -> None:
        if match := _ENERGY.match(line):
            self._energy(index, match)
        elif re.search("SCF run NOT converged|outer SCF loop FAILED", line):
            self._unconverged = True
        elif re.search("SCF run converged|outer SCF loop converged", line):
            self._unconverged = False
        elif match := re.match(r"  Total energy: +(\S+) *$", line):
            self._cycle_energy = units.Hartree * number(match[1], "the energy", index)
        elif match := re.match(r" (?:ATOMIC FORCES in|FORCES\| Atomic forces) \[(.+)\]", line):
            rows = self.take_rows(self._size, _NUMBERED_ROW.match)
            columns = slice(2, 5) if "|" in line else slice(3, 6)
            forces = [numbers(text.split()[columns], [3], "the forces", k) for k, text in rows]
            self.step.forces = np.array(forces) * size_of(match[1], FORCE)
        elif match := re.match(r" (?:STRESS TENSOR|STRESS\| \w+ stress tensor) \[(.+)\]", line):
            rows = self.take_rows(3, lambda text: re.match(r"(?i) *(STRESS\|)? +x +[-\d]", text))
            stress = [numbers(text.split()[-3:], [3], "the stress", k) for k, text in rows]
            self.step.stress = -np.array(stress) * size_of(match[1], FORCE / units.Bohr**2)
        elif line.startswith(" CP2K| version string"):  # CP2K appends to an earlier output
            self._start_run()
        else:
            self._settings(index, line)

    def _energy(self, index: int, match: re.Match[str]) -> None:
        self.finish_step()
        self.conditions.add([METHODS.get(match[1])])
        energy = size_of(match[2], units.Hartree) * number(match[3], "the energy", index)
        # A replay starts with its trajectory's first frame, and not with the input's atoms.
        is_placed = self._is_first and self._header.ensemble != "REFTRAJ"
        self.step = Evaluation(
            index,
            self._header.positions if is_placed else None,
            energy,
            excluded=UNCONVERGED if self._unconverged else None,
            cell=self.cell,
            header=self._header,
            has_added_term=abs(energy - (self._cycle_energy or energy)) > _ADDED_TERM,
        )
        self._unconverged, self._is_first, self._cycle_energy = False, False, None

    def _settings(self, index: int, line: str) -> None:
        if match := _NAMED.match(line):
            if "Project" in match[1]:
                self._header.project = match[2]
            elif "Ensemble" in match[1]:
                self._header.ensemble = match[2]
            else:
                self._header.run_type = match[2] if "Run" in match[1] else self._header.run_type
                self.conditions.add([METHODS.get(match[2].upper())])
        elif match := re.match(r" DFT\| Charge +([-+]?\d+) *$", line):
            self.conditions.charge = int(match[1])
        elif match := re.match(r"  Total charge density .*r-space.*: +(-?\d+\.\d+) *$", line):
            # All that says so at a low print level. A coarse grid loses a little of the charge.
            self.conditions.charge = self.conditions.charge or round(float(match[1]))
        else:
            self._geometry(index, line)

    def _geometry(self, index: int, line: str) -> None:
        if match := re.match(r" CELL\| Vector a \[(\w+)\]", line):
            rows = [(index, line), *self.take(2)]
            table = np.array([numbers(_cell_words(text), [4], "the cell", k) for k, text in rows])
            # The lengths often have more digits than the components.
            vectors = table[:, :3] * (table[:, 3] / np.linalg.norm(table[:, :3], axis=1))[:, None]
            self.cell = vectors * size_of(match[1], units.Bohr)
        elif line.startswith(" CELL| Angle (b,c)") and self.cell is not None:
            rows = [(index, line), *self.take(2)]
            angles = [number(text.split()[-1], "an angle", k) for k, text in rows]
            if not np.triu(self.cell, 1).any() and (self.cell.diagonal() > 0).all():
                self.cell = cellpar_to_cell([*np.linalg.norm(self.cell, axis=1), *angles])
        elif match := re.match(r"(?i) MODULE (?!FIST)\w+: +ATOMIC COORDINATES IN (\w+)", line):
            self._atoms(size_of(match[1], units.Bohr))
        elif match := re.match(r" +- Atoms: +(\d+)", line):
            self._size = int(match[1])
        elif match := re.match(r" (?:CELL|POISSON)\| Periodicity +(\w+)", line):
            self._header.periodic = [axis in match[1] for axis in "XYZ"]
        elif match := re.match(
            r" (?:CELL LNTHS\[bohr\] += |MD\| Cell lengths \[bohr\]) *(\S+)", line
        ):
            self._cell_after_step(units.Bohr * number(match[1], "the cell", index))

    def _cell_after_step(self, length: float) -> None:
        """Dynamics print only lengths and angles, which fix the cell only if it keeps its shape."""
        self.step.cell = None
        if self.cell is not None and self._header.ensemble.endswith("_I"):
            self.step.cell = self.cell * length / np.linalg.norm(self.cell[0])

    def _atoms(self, scale: float) -> None:
        rows = [(k, text.split()) for k, text in self.take_rows(self._size, _NUMBERED_ROW.match)]
        table = np.array([numbers(words[3:9], [6], "the atoms", k) for k, words in rows])
        if not table[:, 4].all() and table[:, 4].any():
            raise BadFrame("it has ghost atoms, which have a basis set but no charge", rows[0][0])
        header, self._is_first = self._header, True
        if header.numbers:  # another part of the same run, whose atoms may be others
            header = self._header = dataclasses.replace(header)
        header.numbers = table[:, 0].astype(int).tolist()
        header.positions, header.masses = scale * table[:, 1:4], table[:, 5]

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
