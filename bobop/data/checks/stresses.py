"""Stresses in the wrong unit or sign, and the option that mends them."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from bobop.data import units
from bobop.data.labels import Labels, origins

UNITS = ("GPa", "kbar", "bar", "MPa", "Ry/bohr^3", "hartree/bohr^3")
CLOSE = 1.6  # the factor within which a unit is named
# A virial an atom is a sum of forces times lengths. It is absurd beyond both of these.
ABSURD_VIRIAL = 40.0  # eV
ABSURD_LEVER = 60.0  # Å, the virial over the typical force


def remedy(factor: float, volume: float | None = None) -> str:
    """For labels that are `factor` times the true stresses, in cells of about this volume."""
    causes = {
        1 / units.stress_unit(unit): (f"they look like {unit}", f"--stress-unit {unit}")
        for unit in UNITS
    }
    misses = {size: abs(math.log(abs(factor) / size)) for size in (1.0, *causes)}
    size = min(misses, key=misses.__getitem__)
    virials = ""
    if volume and abs(math.log(abs(factor) / volume)) < math.log(CLOSE):
        virials = "they may be virials, which --virial-key reads"
    if misses[size] > math.log(CLOSE):
        return virials or "check their unit and sign (--stress-unit, --flip-stress)"
    if size == 1.0:
        return "their sign is reversed; give --flip-stress"
    cause, option = causes[size]
    found = f"{cause}; give {option}" + (" --flip-stress" if factor < 0 else "")
    return f"{found}; or {virials}" if virials else found


def absurd_stresses(frames: Sequence[Atoms]) -> list[str]:
    """Names each file whose typical stress is beyond what its forces could hold."""
    groups = defaultdict(list)
    for atoms in frames[:: 1 + len(frames) // 5000]:
        labels = Labels.of(atoms)
        if labels.stress is not None and labels.forces is not None:
            stress, force = np.abs(labels.stress).max(), np.sqrt(np.mean(labels.forces**2))
            groups[origins(atoms)[0]].append(
                (stress, stress * atoms.cell.volume / len(atoms), force)
            )
    found = []
    for name, rows in groups.items():
        stress, virial, force = np.median(rows, axis=0)
        if virial > max(ABSURD_VIRIAL, ABSURD_LEVER * force):
            found.append(
                f"in {name}, a typical stress is {stress / units.stress_unit('GPa'):.0f} GPa, far "
                "beyond what the forces suggest; if the stresses are in GPa or kbar, and not in "
                "eV/Å³, give --stress-unit"
            )
    return found[:3]
