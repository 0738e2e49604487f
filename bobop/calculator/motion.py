"""Telling molecular dynamics from static work, which ASE does not tell a calculator."""

import numpy as np
from ase import Atoms

from bobop.calculator.backends import same

ALONG = 2 / 3  # of the coordinates must have moved the way of their momenta; by chance, half do


def is_a_step_of_dynamics(before: Atoms, now: Atoms) -> bool:
    """Whether the momenta have changed, and the atoms have moved with them.

    An optimiser or a finite difference does neither, even on atoms that a run has left in motion.
    """
    momenta = now.arrays.get("momenta")
    if momenta is None or len(before) != len(now):
        return False
    if "momenta" in before.arrays and same(momenta, before.arrays["momenta"]):
        return False
    along = np.count_nonzero((now.positions - before.positions) * momenta > 0)
    return bool(along > ALONG * np.count_nonzero(momenta))
