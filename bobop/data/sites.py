"""What a file may say of its atoms beyond element and place: charge, spin and occupancy."""

from numbers import Real

from ase import Atoms

INITIAL_ARRAYS = ("initial_charges", "initial_magmoms")
# Keys of `Atoms.info`, in any case. `spin` is a multiplicity, as in the OMol25 data.
_ADDITIVE_KEYS = ("charge", "total_charge", "total_spin", "uhf", "unpaired_electrons")
_MULTIPLICITY_KEYS = ("spin", "multiplicity", "spin_multiplicity", "mult")


def charge_and_spin(atoms: Atoms, copies: int = 1) -> dict[str, object]:
    """The keys of its `info` that give them, for a cell that holds the structure so many times."""
    found = {}
    for key, value in atoms.info.items():
        name = str(key).lower()
        if name in _ADDITIVE_KEYS + _MULTIPLICITY_KEYS:
            is_scaled = copies > 1 and isinstance(value, Real) and bool(value)
            least = int(name in _MULTIPLICITY_KEYS)
            found[key] = least + copies * (value - least) if is_scaled else value
    return found


def copy_initial_arrays(source: Atoms, target: Atoms) -> None:
    for name in INITIAL_ARRAYS:
        if source.has(name):
            target.arrays[name] = source.arrays[name].copy()
