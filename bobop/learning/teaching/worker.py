"""Labelling one frame, in whichever process or thread an executor gives it to."""

import contextlib
import copy
import os
import signal
import socket
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.calculators.calculator import FileIOCalculator, PropertyNotImplementedError
from ase.calculators.genericfileio import GenericFileIOCalculator

from bobop.data.labels import Labels
from bobop.learning.teaching.teachers import Teacher, reason_of

BOX_MARGIN = 15.0  # Å between the images of a molecule, for a teacher that needs a cell

_own = threading.local()


class Outcome(NamedTuple):
    """The labels, or else why there are none."""

    labels: Labels | None
    failure: str = ""
    seconds: float = 0.0
    timed_out: bool = False


class _OutOfTime(BaseException):
    """A calculator's own `except Exception` must not swallow it."""


def prepare(teacher: Teacher, shared: bool = True) -> None:
    """Builds this thread's calculator. If `shared`, other workers run beside this one."""
    if getattr(_own, "key", None) == teacher.key:
        return
    calculator = teacher.build()
    if shared and calculator is teacher.source and not _in_main_thread():
        calculator = copy.deepcopy(calculator)
    if shared and isinstance(calculator, FileIOCalculator | GenericFileIOCalculator):
        name = f"worker-{socket.gethostname()}-{threading.get_native_id()}"
        calculator.directory = Path(calculator.directory) / name
    _own.key, _own.calculator = teacher.key, calculator


def label(teacher: Teacher, atoms: Atoms, timeout: float | None, shared: bool = True) -> Outcome:
    prepare(teacher, shared)
    calculator, start = _own.calculator, time.monotonic()
    try:
        labels = _within(timeout, lambda: _ask(calculator, atoms, teacher.name == "chgnet"))
    except _OutOfTime:
        _own.key = None  # it may still be at work, or be left half way
        _forget(calculator)
        reason = f"no answer within {timeout:.3g} s (see --label-timeout)"
        return Outcome(None, reason, timed_out=True)
    except (Exception, SystemExit) as error:  # each code fails in its own way
        _forget(calculator)
        return Outcome(None, reason_of(error))
    return Outcome(labels, seconds=time.monotonic() - start)


def label_before(latest: float, *arguments: Any) -> Outcome | None:
    """None if the frame's turn comes after that time.time()."""
    return label(*arguments) if time.time() < latest else None


def _forget(calculator: Any) -> None:
    """Or it would take the failed frame's set-up as done."""
    with contextlib.suppress(AttributeError):
        calculator.atoms, calculator.results = None, {}


def _ask(calculator: Any, frame: Atoms, needs_cell: bool) -> Labels:
    atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc)
    if needs_cell and not atoms.pbc.all():
        atoms.center(BOX_MARGIN / 2, axis=tuple(np.flatnonzero(~atoms.pbc)))
    atoms.calc = calculator
    with warnings.catch_warnings(action="ignore"):
        forces, stress = np.array(atoms.get_forces(), dtype=float), None
        energy = atoms.get_potential_energy()
        # With smearing, the forces are the slopes of the free energy.
        energy = getattr(calculator, "results", {}).get("free_energy", energy)
        try:
            stress = np.array(atoms.get_stress(voigt=False), float) if frame.pbc.all() else None
        except (PropertyNotImplementedError, NotImplementedError):
            stress = None
    if getattr(calculator, "converged", True) is False:
        raise RuntimeError("it did not converge")
    labels = Labels(float(energy), forces, stress)
    labels.check(atoms)
    return labels


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def _within(timeout: float | None, work: Callable[[], Labels]) -> Labels:
    if timeout is None:
        return work()
    if not (_in_main_thread() and hasattr(signal, "setitimer")):
        return _in_a_thread(timeout, work)

    def ring(*_: Any) -> None:
        raise _OutOfTime

    before = signal.signal(signal.SIGALRM, ring)
    earlier, start = signal.setitimer(signal.ITIMER_REAL, timeout)[0], time.monotonic()
    try:
        return work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before or signal.SIG_DFL)
        if earlier:  # the caller's own alarm
            signal.setitimer(signal.ITIMER_REAL, max(earlier + start - time.monotonic(), 1e-3))


def _in_a_thread(timeout: float, work: Callable[[], Labels]) -> Labels:
    """A thread cannot be stopped, so one that hangs is left behind."""
    ends: list[Any] = []

    def run() -> None:
        try:
            ends.append(work())
        except BaseException as error:
            ends.append(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    thread.join(timeout)
    if not ends or isinstance(ends[0], BaseException):
        raise ends[0] if ends else _OutOfTime
    return ends[0]


def end_with(parent: int) -> None:
    """Ends this process once its parent has been killed. Ctrl-C is the parent's to act on."""
    signal.signal(signal.SIGINT, lambda *_: None)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
