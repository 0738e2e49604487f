"""The engine beside the torch back end, on one core: cost, and float32 against float64."""

import os

os.environ["OMP_NUM_THREADS"] = "1"

from pathlib import Path

import common
import numpy as np
from ase import Atoms
from ase.build import molecule

import bobop


def timer(model: Path, structure: Atoms, backend: str) -> common.Timer:
    atoms = structure.copy()
    atoms.calc = bobop.BOBOPCalculator(model, backend=backend, threads=1, dtype="float32")

    def advance(steps: int) -> None:
        for _ in range(steps):
            atoms.positions[0, 0] += 1e-6
            atoms.get_forces()

    return common.per_atom_step(advance, len(atoms))


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    liquid, fitted = common.liquid_silicon(arguments), common.fitted_silicon(arguments, "default")
    cases = {
        "`silicon` preset, 1000 atoms": (common.unfitted(arguments, "silicon", ["Si"]), liquid),
        "default silicon model, 1000 atoms": (fitted, liquid),
        "`ethanol` preset, one molecule": (
            common.unfitted(arguments, "ethanol", ["H", "C", "O"]),
            molecule("CH3CH2OH"),
        ),
    }
    rows: list[list[object]] = []
    for name, (model, atoms) in cases.items():
        timers = {backend: timer(model, atoms, backend) for backend in ("engine", "torch")}
        cost = common.least_costs(timers, arguments.rounds)
        rows.append([name, cost["engine"], cost["torch"], cost["torch"] / cost["engine"]])
    print(common.machine() + "\n")
    common.print_table(["µs/atom/step", "engine", "torch", "ratio"], rows)

    single, double = (
        bobop.BOBOPCalculator(fitted, dtype=d).get_forces(liquid) for d in ("float32", "float64")
    )
    print(f"largest float32 force error: {1000 * np.abs(single - double).max():.3f} meV/Å")


if __name__ == "__main__":
    main()
