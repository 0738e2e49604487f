"""A run's frames, from its output alone or from its positions and all that is beside them."""

import re
from collections import Counter
from functools import cached_property
from pathlib import Path

import numpy as np
from ase import Atoms, units

from bobop.data.collector import Collector
from bobop.data.elements import of_symbols
from bobop.data.formats._conditions import Conditions
from bobop.data.formats.dft._steps import CUT_SHORT, NO_POSITIONS
from bobop.data.formats.dft.cp2k_runs.files import Frame, frames_of, part_beside, rows_by_step
from bobop.data.formats.dft.cp2k_runs.output import BANNER, Evaluation, Header, Output
from bobop.data.formats.dft.cp2k_runs.settings import Settings
from bobop.data.formats.dft.cp2k_runs.units import FORCE, VELOCITY
from bobop.data.labels import Array, Labels
from bobop.data.text import decode, decompressed, head_of

_KEYS = {"energy": "Total FORCE_EVAL", "forces": "atomic forces", "stress": "stress tensor"}
_SAME_ENERGY = 1e-7  # eV
_ADDED_TERM = (
    "CP2K's total energy is not that of its SCF cycle; unless the difference is a correlation "
    "energy, an external potential or a restraint is in the labels, and they should not be fitted"
)


def read_output(path: Path, collector: Collector) -> None:
    inputs: dict[str, Settings] = {}
    for step in Output(path, collector).evaluations:
        with collector.frame(step.line):
            header = step.header or Header(Conditions())
            if step.has_added_term and header.project not in inputs:  # the input may say why
                inputs[header.project] = Settings.of_project(collector.path.parent, header.project)
            if step.has_added_term:
                header.conditions.add(inputs[header.project].findings())
            reason = step.excluded or header.conditions.reason_to_leave_out(collector)
            if step.fault and not reason:
                raise step.fault
            if reason or step.positions is None or step.cell is None:
                collector.leave_out(reason or NO_POSITIONS)
                continue
            if header.run_type == "ENERGY_FORCE" and step.forces is None:
                collector.note("CP2K printed no forces; FORCE_EVAL/PRINT/FORCES turns them on")
            if step.has_added_term:
                collector.note(_ADDED_TERM)
            atoms = Atoms(header.numbers, step.positions, cell=step.cell, pbc=header.periodic)
            header.conditions.mark(atoms, collector)
            collector.add(atoms, Labels(step.energy, step.forces, step.stress), _KEYS)


def read_trajectory(path: Path, collector: Collector) -> None:
    run, met = _Run(path, collector), set()
    attempts: Counter[int] = Counter()
    for frame in frames_of(path):
        with collector.frame(frame.line):
            if not frame.rows:
                collector.leave_out(CUT_SHORT)
            elif (frame.step, frame.energy) not in met:  # a restart may repeat a step exactly
                run.add(frame, attempts[frame.step])
            attempts[frame.step] += (frame.step, frame.energy) not in met
            met.add((frame.step, frame.energy))


class _Run:
    """What the files beside the positions say of each step."""

    def __init__(self, plain: Path, collector: Collector) -> None:
        self._plain, self._collector, path = plain, collector, collector.path
        self._forces, self._velocities = (_by_attempt(part_beside(path, k)) for k in ("frc", "vel"))
        stem = re.sub(r"-pos-(\d+)\.xyz.*", r"-\1", path.name)
        self._cells, self._stresses, self._thermo = (
            rows_by_step(path.with_name(f"{stem}.{end}")) for end in ("cell", "stress", "ener")
        )
        evaluations = []
        for other in sorted(path.parent.iterdir()) if path.is_file() else ():
            if other.is_file() and re.search(BANNER, decode(head_of(other, 1 << 14)), re.M):
                with decompressed(other) as output:
                    evaluations += Output(output, collector).evaluations
        self._evaluations = sorted(evaluations, key=lambda step: step.energy or 0.0)
        self._energies = np.array([step.energy or 0.0 for step in self._evaluations])
        project = stem.rpartition("-")[0]
        self._settings = Settings.of_project(path.parent, project) if path.is_file() else Settings()
        # For a step that no output covers, as none does once a bias has changed its energy.
        self._conditions = Conditions(charge=self._settings.charge)
        self._input_findings = self._settings.findings()
        self._conditions.add(self._input_findings)
        for step in evaluations:
            if step.header and step.header.project == project:
                self._conditions.add(step.header.conditions.findings)

    def _evaluation(self, energy: float) -> Evaluation:
        tolerance = _SAME_ENERGY + 1e-13 * abs(energy)
        low, high = np.searchsorted(self._energies, [energy - tolerance, energy + tolerance])
        near = self._evaluations[low:high]
        return min(
            reversed(near), key=lambda s: abs((s.energy or 0) - energy), default=Evaluation()
        )

    @cached_property
    def _length_unit(self) -> float:
        """The input's, or else the one in which the run starts where its output says."""
        if chosen := self._settings.unit("TRAJECTORY", units.Bohr):
            return chosen
        for frame in frames_of(self._plain) if self._evaluations else ():
            header = self._evaluation(frame.energy).header
            if header and header.positions is not None and len(header.numbers) == len(frame.rows):
                found = frame.vectors("a position")
                sizes = (1.0, units.Bohr, 10.0, 0.01)
                misses = [np.linalg.norm(size * found - header.positions) for size in sizes]
                return sizes[np.argmin(misses)] if min(misses) < 0.25 * misses[0] else 1.0
        return 1.0

    @cached_property
    def _attempts(self) -> Counter[int]:
        return Counter(step for step, _ in {(f.step, f.energy) for f in frames_of(self._plain)})

    def _row(self, table: dict[int, list[Array]], step: int, attempt: int) -> Array | None:
        """A run that goes back to an earlier step, or starts afresh, adds to the same files."""
        rows = table.get(step, [])
        if rows and len(rows) == self._attempts[step]:
            return rows[attempt]
        is_steady = len(rows) > 1 and all(np.allclose(row, rows[0], 1e-6) for row in rows)
        return rows[0] if is_steady else None

    def add(self, frame: Frame, attempt: int) -> None:
        collector, printed = self._collector, self._evaluation(frame.energy)
        header = printed.header
        if header and printed.has_added_term:
            header.conditions.add(self._input_findings)
        conditions = header.conditions if header else self._conditions
        if reason := printed.excluded or conditions.reason_to_leave_out(collector):
            return collector.leave_out(reason)
        if header is None:
            collector.note("no output of CP2K covers this step, so its convergence is not checked")
        elif printed.has_added_term:
            collector.note(_ADDED_TERM)
        cell = self._cell(frame, attempt, printed)
        if cell is None and (header or self._cells or self._settings.cell() is not None):
            return collector.leave_out("printed without their cell")
        if cell is None:
            collector.note(
                "no .cell file, output or input of CP2K gives the cell, so the frames are taken as "
                "molecules; if they are periodic, put one of those beside them"
            )
        periodic = header.periodic if header else frame.periodic() or self._settings.periodic
        positions = self._length_unit * frame.vectors("a position")
        atoms = Atoms(positions=positions, cell=cell, pbc=cell is not None and periodic)
        atoms.numbers = self._numbers(frame, atoms, header)
        stress = printed.stress
        pressure = self._row(self._stresses, frame.step, attempt)
        if stress is None and pressure is not None and cell is not None:
            stress = -units.bar * pressure[:9].reshape(3, 3)
            stress = stress + self._kinetic_part(atoms, frame, attempt, header)
        conditions.mark(atoms, collector)
        # A replay that evaluates nothing writes an energy of zero.
        labels = Labels(frame.energy, self._forces_of(frame, printed), stress)
        collector.add(atoms, labels if frame.energy else Labels(), _KEYS)

    def _cell(self, frame: Frame, attempt: int, printed: Evaluation) -> Array | None:
        if (row := self._row(self._cells, frame.step, attempt)) is not None:
            return row[:9].reshape(3, 3)
        known = printed.cell
        if not (printed.header or self._cells or self._settings.cell_varies):
            known = self._settings.cell()
        if (own := frame.lattice()) is None:
            return known
        is_rounded = np.array_equal(own, own.round(3))  # as the first release of EXTXYZ has it
        return (
            known if is_rounded and known is not None and np.allclose(known, own, 0, 1e-3) else own
        )

    def _forces_of(self, frame: Frame, printed: Evaluation) -> Array | None:
        if not (own := self._forces.get((frame.step, frame.energy))):
            return printed.forces
        forces = own.vectors("the -frc- file's forces")
        forces *= self._settings.unit("FORCES", FORCE) or FORCE
        replays = printed.header.ensemble == "REFTRAJ" if printed.header else self._settings.replays
        if replays and not forces.any():  # only the energy was asked for
            return None
        # The output names its unit, and the file does not.
        sizes = [np.linalg.norm(found) for found in (forces, printed.forces) if found is not None]
        return forces if np.isclose(sizes[0], sizes[-1], 1e-3, 1e-5) else printed.forces

    def _numbers(self, frame: Frame, atoms: Atoms, header: Header | None) -> list[int]:
        """The file may name kinds, which are the user's to choose; the output has the elements."""
        names = [words[0] for _, words in frame.rows]
        if header and len(header.numbers) == len(names):
            stated: dict[str, int | None] = dict(zip(names, header.numbers, strict=True))
        else:
            stated = of_symbols(names, atoms)
        doubt = f"its kinds ({', '.join(stated)}) are not all elements"
        found = self._collector.elements(list(stated.values()), doubt)
        return list(map(dict(zip(stated, found, strict=False)).__getitem__, names))

    def _kinetic_part(
        self, atoms: Atoms, frame: Frame, attempt: int, header: Header | None
    ) -> Array:
        """In dynamics the .stress file holds the whole pressure, of which this is no label."""
        thermo, part = self._row(self._thermo, frame.step, attempt), np.eye(3)
        if moving := self._velocities.get((frame.step, frame.energy)):
            velocities = moving.vectors("the -vel- file's velocities")
            velocities *= self._settings.unit("VELOCITIES", VELOCITY) or VELOCITY
            masses = header.masses if header and header.masses is not None else atoms.get_masses()
            part = (masses * velocities.T) @ velocities
        elif thermo is None:
            if re.search(r"time = |Time=(?!0\.000 )", frame.comment):
                self._collector.note(
                    "in dynamics CP2K's .stress file includes the kinetic pressure; to have it "
                    "removed, put the run's output, -vel- file or .ener file beside it"
                )
            return np.zeros((3, 3))
        if thermo is not None and part.trace():  # whatever the velocities' unit and the masses
            part = part * 2 * units.Hartree * thermo[0] / part.trace()
        return part / atoms.get_volume()


def _by_attempt(path: Path | None) -> dict[tuple[int, float], Frame]:
    """By step and energy, which tells a restarted step from its first attempt."""
    return {(f.step, f.energy): f for f in (frames_of(path) if path else ()) if f.rows}
