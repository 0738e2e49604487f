"""Calculators that talk to a program through files. An atom's true force is its position."""

import os
import subprocess
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator, FileIOCalculator, all_changes
from ase.calculators.mixing import SumCalculator

JOB = "sleep 0.1; cp in.txt out.txt"


class Code(FileIOCalculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, command=JOB, directory="dft", **parameters):
        super().__init__(command=command, directory=directory, **parameters)

    def write_input(self, atoms, properties=None, system_changes=None):
        super().write_input(atoms, properties, system_changes)
        np.savetxt(Path(self.directory, "in.txt"), atoms.positions)

    def read_results(self):
        self.results = {"energy": 0.0, "forces": np.loadtxt(Path(self.directory, "out.txt"))}


class InTheCurrentFolder(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, job=JOB, start=lambda job: subprocess.run(job, shell=True)):
        super().__init__()
        self.job, self.start = job, start

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        np.savetxt("in.txt", atoms.positions)
        self.start(self.job)
        self.results = {"energy": 0.0, "forces": np.loadtxt("out.txt")}


class AtAFixedPath(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self):
        super().__init__()
        (place := Path("fixed").resolve()).mkdir(exist_ok=True)
        self.place = place

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        np.savetxt(self.place / "in.txt", atoms.positions)
        subprocess.run(JOB, shell=True, cwd=self.place)
        self.results = {"energy": 0.0, "forces": np.loadtxt(self.place / "out.txt")}


class Wrapper(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, inner):
        super().__init__()
        self.held = {"codes": [inner]}

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        self.results = {"energy": 0.0, "forces": self.held["codes"][0].get_forces(atoms.copy())}


def wrapped_twice():
    return SumCalculator([Wrapper(Code())])


def through_os_system(job):
    return InTheCurrentFolder(job, os.system)
