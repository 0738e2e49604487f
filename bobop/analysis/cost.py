"""What a step costs."""

import time
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator

MIN_ATOMS = 500
ROUNDS = 7


def costs(calculators: Sequence[Calculator], frame: Atoms, rounds: int = ROUNDS) -> list[float]:
    """Each calculator's least time, in µs an atom. They take turns, so that they meet like load."""
    atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc)
    while atoms.pbc.any() and len(atoms) < MIN_ATOMS:
        atoms = atoms.repeat(1 + atoms.pbc)
    best = [float("inf")] * len(calculators)
    for turn in range(1 + rounds):
        # The atoms drift, so that this counts as dynamics from the second turn on.
        atoms.set_momenta(np.full((len(atoms), 3), 1.0 + turn))
        atoms.positions += 1e-6
        for index, calculator in enumerate(calculators):
            start = time.perf_counter()
            calculator.calculate(atoms)
            best[index] = min(best[index], time.perf_counter() - start)
    return [1e6 * seconds / len(atoms) for seconds in best]
