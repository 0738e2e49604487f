"""The outputs of further codes, through ASE's readers, which do not look at convergence."""

import contextlib
import io
import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import ase.io
import numpy as np
from ase import Atoms

from bobop.data.collector import Collector
from bobop.data.formats.ase_files import held_components
from bobop.data.formats.dft._steps import CUT_SHORT, UNCONVERGED
from bobop.data.labels import Labels
from bobop.data.text import decode
from bobop.errors import InputError

_KEYS = {"energy": "energy", "forces": "forces", "stress": "stress"}
_TORQUE = 0.05  # as a share of the forces' own moments


@dataclass(frozen=True)
class Code:
    """The patterns of its banner, of the line that ends each cycle, and of a cycle's failure."""

    name: str
    ase_format: str
    banner: str
    energy: str
    failure: str
    options: dict[str, Any] = field(default_factory=dict)
    cell: str = ""  # the pattern of a fixed cell, which ASE loses in some runs

    def read(self, path: Path, collector: Collector) -> None:
        text = decode(path.read_bytes())
        try:
            with (
                warnings.catch_warnings(action="ignore"),
                contextlib.redirect_stdout(io.StringIO()),
            ):
                frames = ase.io.read(
                    path, ":", self.ase_format, do_not_split_by_at_sign=True, **self.options
                )
        except Exception as error:  # each of ASE's readers fails in its own way
            cause = (
                "its SCF cycle did not converge" if re.search(self.failure, text) else repr(error)
            )
            raise InputError(
                f"the {self.name} output is cut short or unreadable: {cause}"
            ) from error
        computed = [atoms for atoms in frames if Labels.of(atoms).energy is not None]
        collector.leave_out(CUT_SHORT, len(frames) - len(computed))
        if cell := self.cell and re.search(self.cell, text):
            for atoms in (atoms for atoms in computed if not atoms.pbc.any()):
                atoms.cell = np.array(cell[1].replace("|", "").split(), float).reshape(3, 3)
                atoms.pbc = True
        for atoms, failed in zip(computed, self._failures(text, len(computed)), strict=True):
            with collector.frame():
                if failed:
                    collector.leave_out(UNCONVERGED)
                else:
                    _add(atoms, collector)

    def _failures(self, text: str, count: int) -> list[bool]:
        """Where the cycles cannot be matched to the frames, one failure spoils them all."""
        ends = [match.end() for match in re.finditer(self.energy + ".*", text)]
        if len(ends) != count:
            return [bool(re.search(self.failure, text))] * count
        return [
            bool(re.search(self.failure, text[a:b])) for a, b in zip([0, *ends], ends, strict=False)
        ]


def _add(stored: Atoms, collector: Collector) -> None:
    labels, held = Labels.of(stored), held_components(stored)
    atoms = Atoms(stored.numbers, stored.positions, cell=stored.cell, pbc=stored.pbc)
    if not atoms.numbers.all():
        raise InputError("it has ghost or dummy atoms, which are no element")
    if labels.forces is not None and held is None and not atoms.pbc.any():
        arms = atoms.positions - atoms.positions.mean(axis=0)
        moments = np.linalg.norm(arms, axis=1) @ np.linalg.norm(labels.forces, axis=1)
        if np.linalg.norm(np.cross(arms, labels.forces).sum(axis=0)) > _TORQUE * moments + 0.02:
            # Gaussian may print the positions in one orientation and the forces in another.
            collector.leave_out_label("forces that are turned against their positions")
            labels = Labels(labels.energy)
    collector.add(atoms, labels, _KEYS, held)


CODES = (
    Code(
        "FHI-aims",
        "aims-output",
        r"Invoking FHI-aims",
        r"\| Total energy uncorrected +:",
        r"(?i)cycle did not converge|scf cycle not converged",
        {"non_convergence_ok": True},
        r"\| Unit cell: *((?:\s+\|(?: +[-\d.]+){3}){3})",
    ),
    Code("GPAW", "gpaw-out", r"^ *___ ___ ___ _ _ _", r"Free energy:", r"Did not converge"),
    Code(
        "Gaussian",
        "gaussian-out",
        r"Entering Gaussian System",
        r"SCF Done:",
        r"Convergence criterion not met|Convergence failure",
    ),
    Code(
        "ORCA",
        "orca-output",
        r"\* O   R   C   A \*",
        r"FINAL SINGLE POINT ENERGY",
        r"SCF NOT CONVERGED|not fully converged",
    ),
)
