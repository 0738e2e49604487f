"""The .npz files of MD17, MD22 and rMD17: one molecule, in kcal/mol and Å."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from bobop.data.collector import Collector, atom_count
from bobop.data.elements import atomic_number
from bobop.data.labels import Labels
from bobop.data.text import expansion_limit
from bobop.errors import InputError

# Atomic numbers, positions, energies and forces.
_LAYOUTS = (("nuclear_charges", "coords", "energies", "forces"), ("z", "R", "E", "F"))


def read(path: Path, collector: Collector) -> None:
    try:
        arrays, layout = _load(path)
    except (zipfile.BadZipFile, zlib.error, EOFError, MemoryError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"the archive is cut short, or holds no plain arrays ({error})") from error
    charges, positions, energies, forces = (arrays.get(key) for key in layout)
    assert charges is not None and positions is not None
    size = atom_count(str(charges.size), None)
    elements = [atomic_number(str(int(z))) for z in charges.ravel()]
    frames = len(positions) if positions.ndim else 0
    vectors, scalars = [(frames, size, 3)], [(frames,), (frames, 1)]
    allowed: list[list[Any]] = [vectors, scalars, vectors]
    for key, shapes in zip(layout[1:], allowed, strict=True):
        if key in arrays and arrays[key].shape not in shapes:
            raise InputError(f"{key!r} has the shape {arrays[key].shape}, not {shapes[0]}")

    stated = (_text(arrays.get("e_unit", "kcal/mol")), _text(arrays.get("r_unit", "angstrom")))
    energy_unit, length_unit = collector.options.units(*stated)
    cell = arrays["lattice"].T * length_unit if "lattice" in arrays else None  # sGDML's columns
    for index in range(frames):
        with collector.frame():
            atoms = Atoms(elements, positions[index] * length_unit, cell=cell, pbc=cell is not None)
            labels = Labels(
                None if energies is None else energies[index].item() * energy_unit,
                None if forces is None else forces[index] * energy_unit / length_unit,
            )
            collector.add(atoms, labels, {"energy": layout[2], "forces": layout[3]})


def _load(path: Path) -> tuple[dict[str, Any], tuple[str, ...]]:
    with zipfile.ZipFile(path) as archive:
        limit = expansion_limit(path.stat().st_size)
        if sum(member.file_size for member in archive.infolist()) > limit:
            raise InputError(f"expands beyond the limit of {limit >> 20} MB for its size")
    with np.load(path, allow_pickle=False) as stored:
        layout = next((keys for keys in _LAYOUTS if set(keys[:2]) <= set(stored)), None)
        if layout is None or {"cell", "unit_cell", "pbc"} & set(stored):
            raise InputError(
                f"not laid out as MD17 ({', '.join(_LAYOUTS[1])}) or rMD17 "
                f"({', '.join(_LAYOUTS[0])}) are: it holds {', '.join(list(stored)[:12])}"
            )
        arrays = {key: stored[key].astype(float) for key in (*layout, "lattice") if key in stored}
        return arrays | {key: stored[key] for key in ("e_unit", "r_unit") if key in stored}, layout


def _text(value: Any) -> str:
    item = np.asarray(value).ravel()[0].item()
    return item.decode() if isinstance(item, bytes) else str(item)
