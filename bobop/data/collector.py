"""What every reader hands its frames to: it checks them, and keeps count of what was found."""

import dataclasses
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from bobop.bonds import MAX_NEIGHBOURS, check_geometry, find_bonds
from bobop.data import units
from bobop.data.labels import LABELS, SOURCE, Array, Labels, label_weight
from bobop.data.text import BadFrame, excerpt
from bobop.errors import InputError
from bobop.files import PathLike
from bobop.support.spool import Spool

MAX_ATOMS = 1_000_000
_FRAME_BYTES, _ATOM_BYTES = 5000, 100  # of an ase.Atoms with its labels
_MIN_ATOM_VOLUME = 4.19 * 5.0**3 / MAX_NEIGHBOURS  # Å³: that many neighbours within 5 Å


@dataclass(frozen=True)
class ReadOptions:
    energy_key: str | None = None
    forces_key: str | None = None
    stress_key: str | None = None
    virial_key: str | None = None
    energy_unit: str | None = None
    length_unit: str | None = None
    type_map: Sequence[str] | None = None
    skip_bad: bool = False

    def __post_init__(self) -> None:
        self.units()
        for symbol in self.type_map or ():
            atomic_number(symbol)

    @cached_property
    def asked_keys(self) -> set[str]:
        keys = (self.energy_key, self.forces_key, self.stress_key, self.virial_key)
        return {key.lower() for key in keys if key}

    def units(self, energy: str = "eV", length: str = "angstrom") -> tuple[float, float]:
        """The sizes of the units of energy and length: the user's, or else these."""
        return (
            units.energy_unit(self.energy_unit or energy),
            units.length_unit(self.length_unit or length),
        )


class Findings:
    """What reading a data set found."""

    def __init__(self) -> None:
        self._files: Counter[str] = Counter()  # by format
        self._keys: Counter[tuple[str, str]] = Counter()  # frames, by label and key
        self._left_out: Counter[str] = Counter()  # frames, by reason
        self._notes: dict[str, str] = {}  # warnings, each with the place it first arose


class Dataset(list[Atoms], Findings):
    def __init__(self, frames: Sequence[Atoms] = ()) -> None:
        super().__init__(frames)
        Findings.__init__(self)


class SpooledDataset(Spool[Atoms], Findings):
    """A data set of any size."""

    def __init__(self, folder: PathLike | None) -> None:
        super().__init__(folder)
        Findings.__init__(self)

    def append(self, atoms: Atoms) -> None:
        self.add(atoms, _FRAME_BYTES + _ATOM_BYTES * len(atoms))


class Collector:
    """Gathers the frames of one file."""

    def __init__(self, dataset: Dataset | SpooledDataset, name: str, options: ReadOptions) -> None:
        self.dataset = dataset
        self.name = name
        self.options = options
        self.count = 0  # frames met, good or not
        self.keys_met: set[str] = set()  # in a format whose keys the user may choose

    @contextmanager
    def frame(self, line: int | None = None) -> Iterator[None]:
        """Read one frame within this. A BadFrame gains its place, or is skipped and counted."""
        self.count += 1
        try:
            yield
        except BadFrame as error:
            line = error.line or line
            message = self.place + (f", line {line}" if line else "") + f": {error}"
            if not self.options.skip_bad:
                raise PlacedError(f"{message} (--skip-bad leaves such frames out)") from None
            self.dataset._left_out["bad"] += 1
            self.dataset._notes.setdefault("bad frames were skipped", message)
        except InputError as error:
            raise PlacedError(
                self.place + (f", line {line}" if line else "") + f": {error}"
            ) from None

    @property
    def place(self) -> str:
        return f"{self.name}: frame {self.count}"

    def leave_out(self, reason: str, frames: int = 1) -> None:
        """Count steps of a run that are sound output, but no training data."""
        if frames > 0:
            self.dataset._left_out[reason] += frames

    def note(self, warning: str) -> None:
        self.dataset._notes.setdefault(warning, self.place if self.count else self.name)

    def add(self, atoms: Atoms, labels: Labels, keys: Mapping[str, str]) -> None:
        """`keys` says what the file calls each label."""
        periodic = atoms.pbc.tolist()
        volume = atoms.cell.volume if any(periodic) else 0.0
        if labels.stress is not None and volume == 0:
            if labels.stress.any():
                self.note("a stress on a frame with no periodic cell is not used")
            labels = dataclasses.replace(labels, stress=None)
        try:
            check_geometry(atoms)
            labels.check(atoms)
            for label in LABELS:
                label_weight(atoms, label)
            if self.options.skip_bad:  # otherwise coincident atoms stop whatever uses the frame
                find_bonds(atoms, 1.0)
        except InputError as error:
            raise BadFrame(str(error)) from None
        if all(periodic) and volume < _MIN_ATOM_VOLUME * len(atoms):
            raise BadFrame(
                f"the cell's volume, {volume:.3g} Å³, gives each atom over "
                f"{MAX_NEIGHBOURS} neighbours; if its lengths are not in Å, pass --length-unit"
            )
        info, atoms.info = atoms.info, {}  # or the calculator would keep a deep copy of it
        labels.attach(atoms)
        atoms.info = info | {SOURCE: self.place}
        self.dataset.append(atoms)
        self.dataset._keys.update((label, keys[label]) for label in labels.present)

    def numbers_of_types(self, types: Any, names: Sequence[str] | None = None) -> Any:
        """Atomic numbers for a format's atom types, which count from 0."""
        names = names or self.options.type_map
        if not names:
            raise InputError(
                "its atom types have no element names; give them in order, as in --type-map O,H"
            )
        if np.min(types, initial=0) < 0 or np.max(types, initial=0) >= len(names):
            raise InputError(
                f"has atom types {np.min(types)} to {np.max(types)}, but the type map "
                f"({', '.join(names)}) names types 0 to {len(names) - 1}"
            )
        table = np.zeros(len(names), dtype=int)
        for used in np.unique(types):
            table[used] = atomic_number(names[used])
        return table[types]


class PlacedError(InputError):
    """An error whose message already names its file."""


def atomic_number(name: str, line: int | None = None) -> int:
    """From a symbol in any case, a numbered symbol such as Fe1, or the number itself."""
    if found := atomic_numbers.get(name):
        return found
    match = re.fullmatch(r"([A-Za-z]{1,2})[_:-]?\d*|(\d{1,3})", name.strip("\"'"))
    if match:
        found = int(match[2]) if match[2] else atomic_numbers.get(match[1].capitalize(), 0)
        if 0 < found < len(chemical_symbols):
            return found
    raise BadFrame(f"{excerpt(name)} is not an element", line)


def atom_count(word: str, line: int | None) -> int:
    if not word.isdecimal():
        raise BadFrame(f"expected the number of atoms, found {excerpt(word)}", line)
    if len(word) > 18 or not 0 < int(word) <= MAX_ATOMS:
        raise BadFrame(f"claims {word[:20]} atoms; a frame may have 1 to {MAX_ATOMS}", line)
    return int(word)


def symmetric_tensor(values: Array) -> Array:
    """3 × 3, from nine numbers, or from six in the order xx yy zz yz xz xy."""
    if values.size == 6:
        return values.ravel()[np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])]
    full = values.reshape(3, 3)
    return (full + full.T) / 2


def stress_of_virial(virial: Array, atoms: Atoms) -> Array:
    # Without a volume, Collector.add drops the result whatever it is.
    return -symmetric_tensor(virial) / (atoms.cell.volume or 1.0)
