"""CP2K's units, which are products of named ones, as in kcalmol*angstrom^-1."""

import re

from ase import units

from bobop.data.text import excerpt
from bobop.data.units import LENGTH, PRESSURE
from bobop.errors import InputError

FORCE, VELOCITY = units.Hartree / units.Bohr, units.Bohr / units.AUT  # its own
# CP2K's constants are CODATA's of 2006. With them an energy comes out the same in every unit, to
# the last digit, by which a step of a trajectory is found in the output.
_WAVENUMBERS = 2 * 109737.31568527  # in a hartree
_JOULES = 100 * _WAVENUMBERS * 6.62606896e-34 * 299792458
_EV, _PER_MOLE = _JOULES / 1.602176487e-19, _JOULES * 6.02214179e23
_IN_A_HARTREE = (
    {"hartree": 1, "au_e": 1, "ry": 2, "ev": _EV, "kev": _EV / 1e3, "j": _JOULES, "joule": _JOULES}
    | {"jmol": _PER_MOLE, "kjmol": _PER_MOLE / 1e3, "kcalmol": _PER_MOLE / 4184}
    | {"wavenumber_e": _WAVENUMBERS, "k_e": _JOULES / 1.3806504e-23}
)
_SIZES = (
    {name: units.Hartree / count for name, count in _IN_A_HARTREE.items()}
    | LENGTH
    | PRESSURE
    | {"au_l": units.Bohr, "au_f": FORCE, "au_p": FORCE / units.Bohr**2}
    | {"au_t": units.AUT, "fs": units.fs, "ps": 1e3 * units.fs, "s": units.second}
    | {"amu": 1.0, "kg": units.kg}
    | dict.fromkeys(("m_e", "au_m"), units._me * units.kg)
    | dict.fromkeys(("n", "newton"), units.J / units.m)
    | dict.fromkeys(("mn", "mnewton"), 1e-3 * units.J / units.m)
)


def size_of(unit: str, atomic: float) -> float:
    """In eV, Å and amu. `atomic` is the size of the atomic unit of that quantity."""
    name = re.sub(r"[\s\[\]\"']", "", unit.lower())
    if name in ("a.u.", "au", "internal_cp2k"):
        return atomic
    size = 1.0
    for operator, factor, power in re.findall(r"([*/]?)([^*/^]+)(?:\^([-+]?\d)(?!\d))?", name):
        if factor not in _SIZES:
            raise InputError(f"CP2K's unit {excerpt(unit)} is unknown; print in its default units")
        size *= _SIZES[factor] ** (int(power or 1) * (-1 if operator == "/" else 1))
    return size
