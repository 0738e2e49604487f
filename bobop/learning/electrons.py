"""The charges and magnetic moments that a structure carries for its teacher.

Some calculators read them from each atom, and others read totals from `Atoms.info`.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from ase import Atoms

from bobop.analysis.crystals import bare
from bobop.data.sites import INITIAL_ARRAYS, charge_and_spin
from bobop.errors import InputError

CHARGES, MOMENTS = INITIAL_ARRAYS
_STEP = 1 / 256  # such parts add up exactly, and a calculator may cut their sum to a whole number


def with_electrons(given: Atoms) -> Atoms:
    """A copy with no labels or constraints, whose atoms and whose totals say the same."""
    atoms = bare(given)
    for name in (name for name in INITIAL_ARRAYS if given.has(name) and given.arrays[name].any()):
        atoms.set_array(name, given.arrays[name].astype(float))
    atoms.info = {key: _number(key, value) for key, value in charge_and_spin(given).items()}
    charge = round(atoms.get_initial_charges().sum(), 2)
    if charge and charge % 1 == 0 and _total(atoms, CHARGES) is None:
        atoms.info["charge"] = int(charge)
    share_out(atoms)
    return atoms


def share_out(atoms: Atoms) -> None:
    """Spreads each total over the atoms, unless they have differing values of their own."""
    for name in INITIAL_ARRAYS:
        is_even = not atoms.has(name) or np.ptp(atoms.arrays[name]) <= 2 * _STEP
        if is_even and (total := _total(atoms, name)):
            ends = np.round(np.linspace(0, total, len(atoms) + 1) / _STEP) * _STEP
            atoms.arrays[name] = np.diff([*ends[:-1], total])


def _total(atoms: Atoms, name: str) -> float | None:
    """The charge, or the number of unpaired electrons, that `info` gives."""
    keys = [key for key in charge_and_spin(atoms) if ("charge" in key.lower()) == (name == CHARGES)]
    return _amount(atoms, keys[0]) if keys else None


def _number(key: str, value: Any) -> float:
    try:
        number = round(float(value), 6)
        return int(number) if number == int(number) else number
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"its {key} must be a number; got {value!r}") from None


def _amount(atoms: Atoms, key: str) -> float:
    """`spin` is a multiplicity to some programs, and one less to others. Its parity tells which."""
    value = atoms.info[key]
    if key.lower() == "spin":
        electrons = atoms.numbers.sum() - atoms.get_initial_charges().sum()
        return max(value - round(electrons - value) % 2, 0)
    return max(value - 1, 0) if "mult" in key.lower() else value


def totals_for(atoms: Atoms, unit: Atoms) -> dict[str, float]:
    """Of a supercell or a slab of `unit`."""
    added = len(atoms) / len(unit) - 1
    return {k: _number(k, unit.info[k] + added * _amount(unit, k)) for k in charge_and_spin(unit)}


def follow_swaps(atoms: Atoms, before: np.ndarray, structures: Sequence[Atoms]) -> None:
    """A site that has changed its element takes that element's values in the user's structures.

    Of several, it takes those most like its own, which keeps an antiferromagnet's order. For an
    element that no structure has, it keeps its own.
    """
    numbers = np.concatenate([structure.numbers for structure in structures])
    for name in (name for name in INITIAL_ARRAYS if atoms.has(name)):
        values = atoms.arrays[name]
        known = np.concatenate([_values(structure, name, values) for structure in structures])
        for site in np.flatnonzero((atoms.numbers != before) & np.isin(atoms.numbers, numbers)):
            choices = known[numbers == atoms.numbers[site]]
            gaps = np.abs(choices - values[site]).reshape(len(choices), -1).sum(axis=1)
            values[site] = choices[gaps.argmin()]


def _values(structure: Atoms, name: str, like: np.ndarray) -> np.ndarray:
    shape = (len(structure), *like.shape[1:])
    values = structure.arrays.get(name, np.zeros(shape))
    return values if values.shape == shape else np.zeros(shape)


def described(atoms: Atoms) -> str:
    """Such as " (charge -1)"; empty for a neutral structure with no moments."""
    charge = round(atoms.get_initial_charges().sum(), 3)
    notes = [f"charge {charge:g}"] * bool(charge) + ["magnetic moments"] * atoms.has(MOMENTS)
    return f" ({', '.join(notes)})" if notes else ""
