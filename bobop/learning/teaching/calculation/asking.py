"""Asking a calculator for one frame's labels, and making sure that they are that frame's."""

import contextlib
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.calculators.calculator import CalculationFailed, PropertyNotImplementedError
from ase.calculators.socketio import SocketIOCalculator
from ase.geometry import find_mic

from bobop.data.collector import Dataset
from bobop.data.formats.dft._steps import UNCONVERGED
from bobop.data.labels import Labels
from bobop.data.options import ReadOptions
from bobop.data.reading import read_into
from bobop.errors import InputError
from bobop.learning.teaching.calculation.wrappers import attributes_of, parts_of
from bobop.learning.teaching.matching import TOLERANCE, Shape
from bobop.learning.teaching.outputs import outputs_in
from bobop.support.terminal import quietly

BOX_MARGIN = 15.0  # Å between the images of a molecule, for a teacher that needs a cell
_UNCONVERGED = "it did not converge"
_MOVED = "its results are for other atoms than were sent; it must not relax or move them"


def forget(calculator: Any) -> None:
    """Or it may take an earlier frame's set-up, and its files, as done."""
    for part in parts_of(calculator):
        with contextlib.suppress(AttributeError):
            part.results = {}
            # Only by its last atoms can a socket tell that its client has other elements.
            part.atoms = part.atoms if isinstance(part, SocketIOCalculator) else None


def ask(calculator: Any, frame: Atoms, needs_cell: bool, folders: Sequence[Path]) -> Labels:
    """`folders` are those that the calculation writes in."""
    sent = frame.copy()
    if needs_cell and not sent.pbc.all():
        sent.center(BOX_MARGIN / 2, axis=tuple(np.flatnonzero(~sent.pbc)))
    atoms = sent.copy()
    atoms.calc = calculator
    earlier = [getattr(part, "atoms", None) for part in parts_of(calculator)]
    with warnings.catch_warnings(action="ignore"):
        forces, stress = np.array(atoms.get_forces(), dtype=float), None
        energy = _free_energy(calculator, atoms.get_potential_energy())
        try:
            stress = np.array(atoms.get_stress(voigt=False), float) if frame.pbc.all() else None
        except (PropertyNotImplementedError, NotImplementedError):
            stress = None
    parts = parts_of(calculator)
    if any(map(_has_not_converged, parts)):
        raise CalculationFailed(_UNCONVERGED)
    kept = (getattr(part, "atoms", None) for part in parts)
    _check_atoms(sent, atoms, [own for own in kept if not any(own is old for old in earlier)])
    _check_outputs(sent, folders)
    labels = Labels(float(energy), forces, stress)
    labels.check(sent)
    return labels


def _free_energy(calculator: Any, energy: float) -> float:
    """With smearing, the forces are its slopes. ASE's sums drop it unless every part has one."""
    results = getattr(calculator, "results", {})
    if "free_energy" in results or "energy_contributions" not in results:
        return results.get("free_energy", energy)
    mixer = attributes_of(calculator).get("mixer")
    parts = (
        zip(mixer.weights, mixer.calcs, results["energy_contributions"], strict=True)
        if mixer
        else ()
    )
    return energy + sum(weight * (_free_energy(part, own) - own) for weight, part, own in parts)


def _has_not_converged(calculator: Any) -> bool:
    results = getattr(calculator, "results", None)
    solvers = calculator, attributes_of(calculator).get("scf")
    flags = [getattr(solver, "converged", None) for solver in solvers]
    flags += [results.get("converged")] if isinstance(results, dict) else []
    return any(isinstance(flag, int | np.bool_) and not flag for flag in flags)


def _check_atoms(sent: Atoms, returned: Atoms, kept: Sequence[Any]) -> None:
    """`kept` are the calculators' own copies, which may be sorted, turned or only a part."""
    if returned.numbers.tolist() != sent.numbers.tolist():
        raise CalculationFailed(_MOVED)
    steps = returned.positions - sent.positions
    steps = find_mic(steps - steps[0], sent.cell, sent.pbc)[0] if steps.any() else steps
    if np.abs([*steps, *(returned.cell - sent.cell.array)[sent.pbc]]).max() > TOLERANCE:
        raise CalculationFailed(_MOVED)
    for atoms in kept:
        is_whole = isinstance(atoms, Atoms) and sorted(atoms.numbers) == sorted(sent.numbers)
        with contextlib.suppress(InputError):  # a record with no real positions proves nothing
            if is_whole and atoms != sent and not Shape.of(atoms).matches(Shape.of(sent)):
                raise CalculationFailed(_MOVED)


def _check_outputs(sent: Atoms, folders: Sequence[Path]) -> None:
    """Most of ASE's calculators return the last forces in a file, whatever else the file says."""
    lasts, unconverged = [], False
    for path in (path for folder in folders for path in outputs_in(folder)):
        with quietly(), contextlib.suppress(InputError, OSError):
            read_into(found := Dataset(), path, ReadOptions())
            lasts += [Shape.of(atoms) for atoms in found[-1:] if Labels.of(atoms).present]
        unconverged |= found._left_out[UNCONVERGED] > 0
    if not (lasts or unconverged):
        return
    own = Shape.of(sent)
    if not any(map(own.matches, lasts)):
        if unconverged:
            raise CalculationFailed(_UNCONVERGED)
        if any(shape.formula == own.formula for shape in lasts):
            raise CalculationFailed(_MOVED)
