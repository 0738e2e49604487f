"""Names of units, to their sizes in eV and Å."""

import re
from functools import lru_cache

from ase import units

from bobop.errors import unknown_name

ENERGY = {
    "ev": 1.0,
    "mev": 1e-3,
    "hartree": units.Hartree,
    "ha": units.Hartree,
    "au": units.Hartree,
    "rydberg": units.Rydberg,
    "ry": units.Rydberg,
    "kcal/mol": units.kcal / units.mol,
    "kj/mol": units.kJ / units.mol,
    "j/mol": units.J / units.mol,
    "mha": 1e-3 * units.Hartree,
    "mry": 1e-3 * units.Rydberg,
    "kev": 1e3,
    "j": units.J,
    "erg": 1e-7 * units.J,
    "cm-1": units.invcm,
    "k": units.kB,
}
LENGTH = {
    **dict.fromkeys(("angstrom", "ang", "a", "å"), 1.0),
    **dict.fromkeys(("bohr", "au", "a0"), units.Bohr),
    "nm": 10.0,
    "pm": 0.01,
    "cm": 1e8,
    "m": 1e10,
}
PRESSURE = {
    "gpa": units.GPa,
    "mpa": 1e-3 * units.GPa,
    "kbar": 1e3 * units.bar,
    "kb": 1e3 * units.bar,
    "bar": units.bar,
    "megabar": 1e6 * units.bar,
    "pa": units.Pascal,
    "atm": 101325 * units.Pascal,
}
_FORCE = {"n": units.J / units.m, "dyne": 1e-5 * units.J / units.m}


def _plain(name: str) -> str:
    return re.sub(r"[\s.]", "", name.lower())


def _look_up(kind: str, name: str, table: dict[str, float]) -> float:
    if _plain(name) not in table:
        raise unknown_name(f"{kind} unit", name, table)
    return table[_plain(name)]


@lru_cache
def energy_unit(name: str) -> float:
    return _look_up("energy", name, ENERGY)


@lru_cache
def length_unit(name: str) -> float:
    return _look_up("length", name, LENGTH)


def force_unit(name: str) -> float:
    if _plain(name) in _FORCE:
        return _FORCE[_plain(name)]
    energy, _, length = name.rpartition("/")
    return energy_unit(energy or name) / length_unit(length)


def stress_unit(name: str) -> float:
    if cubed := re.fullmatch(r"(.+)/(.+?)(?:\^3|\*\*3|³|3)", _plain(name)):
        return energy_unit(cubed[1]) / length_unit(cubed[2]) ** 3
    return _look_up("stress", name, PRESSURE)
