"""EMT, with the faults of real codes. Each call leaves a line in a file, from any process."""

import hashlib
import os
import signal
import time
from pathlib import Path

from ase.calculators.calculator import CalculationFailed, all_changes
from ase.calculators.emt import EMT


def calls(folder):
    path = Path(folder) / "calls"
    return path.read_text().split() if path.exists() else []


class Counted(EMT):
    """`faults` has, for the number of a call, what goes wrong with it."""

    def __init__(self, folder=".", faults=None):
        super().__init__()
        self.folder, self.faults = Path(folder), faults or {}

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        key = hashlib.sha1(atoms.positions.round(6).tobytes()).hexdigest()
        with (self.folder / "calls").open("a") as file:
            file.write(key + "\n")
        seen = calls(self.folder)
        # A frame that is sent again, as Dask does after it loses a worker, goes through.
        fault = self.faults.get(seen.index(key) + 1) if seen.count(key) == 1 else None
        if fault == "fails":
            raise CalculationFailed("no convergence")
        if fault == "hangs":
            time.sleep(120)
        if fault == "freezes":
            os.kill(os.getpid(), signal.SIGSTOP)
        if fault == "dies":
            os.kill(os.getpid(), signal.SIGKILL)
        if fault == "kills its parent":
            os.kill(os.getppid(), signal.SIGKILL)
            time.sleep(120)
        super().calculate(atoms, ["energy", "forces", "stress"], system_changes)
        if fault == "nan":
            self.results["forces"] *= float("nan")
        if fault == "wild force":
            self.results["forces"][0] += 146
        if fault == "wild energy":
            self.results["free_energy"] -= 3 * len(atoms)


def dies_in_the_second_round():
    return Counted(faults={15: "dies"})


def loses_its_worker():
    return Counted(faults={15: "kills its parent"})


def misbehaves():
    return Counted(faults={2: "dies", 4: "freezes"})


def cannot_start():
    raise OSError("no licence")
