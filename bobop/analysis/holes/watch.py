"""Watching a run's extrapolation grades."""

import logging

from ase import Atoms

from bobop.calculator import BOBOPCalculator
from bobop.calculator.ase_calculator import NO_GRADE
from bobop.engine.grade import TRUSTED
from bobop.errors import InputError

log = logging.getLogger("bobop")

INTERVAL = 10  # steps between two looks, unless a limit asks for every step


class GradeWatch:
    """Warns once when a run leaves the data, and stops it beyond `limit`."""

    def __init__(self, calculator: BOBOPCalculator, limit: float | None) -> None:
        self.calculator, self.limit = calculator, limit
        self.is_on = "grades" in calculator.implemented_properties
        if limit is not None and not self.is_on:
            raise InputError(NO_GRADE)
        self.stopped: str | None = None
        self._has_warned, self._step, self._largest = False, -1, 0.0

    def stops(self, atoms: Atoms, step: int) -> bool:
        if self.limit is not None or (self.is_on and not self._has_warned and step % INTERVAL == 0):
            self.look(atoms, step)
        return self.stopped is not None

    def look(self, atoms: Atoms, step: int) -> float:
        """The largest grade. Each atom's is left in `atoms.arrays`, for a trajectory."""
        if step == self._step:
            return self._largest
        grades = atoms.arrays["grades"] = self.calculator._evaluate(atoms, grades=True).grades
        self._step, self._largest, atom = step, float(grades.max()), int(grades.argmax())
        place = (
            f"atom {atom + 1} ({atoms.symbols[atom]}) has grade {grades[atom]:.1f} at step {step}"
        )
        if self._largest > TRUSTED and not self._has_warned:
            self._has_warned = True
            log.warning("the run has left the training data, so do not trust it: %s", place)
        if self.limit is not None and self._largest > self.limit:
            self.stopped = place
        return self._largest
