"""The published figures, by atomic number. Each file names its sources."""

import csv
from functools import cache
from pathlib import Path

from ase.data import atomic_numbers
from ase.data.cohesive_energies import cohesive_energy_kittel2005

HEAVIEST = 94
# Where the tables have a gap, an element takes the mean of these two like it.
_LIKE = {
    2: (10, 10),
    61: (60, 62),
    63: (62, 64),
    65: (64, 66),
    70: (69, 69),
    85: (53, 53),
    87: (55, 55),
}
_PERIOD_ENDS = (0, 2, 10, 18, 36, 54, 86, 118)


def _rows(name: str) -> list[dict[str, str]]:
    lines = Path(__file__).with_name(name).read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(line for line in lines if not line.startswith("#")))


def _filled(values: dict[int, float]) -> dict[int, float]:
    known = {z: pair for z, pair in _LIKE.items() if set(pair) <= set(values)}
    return {z: (values[a] + values[b]) / 2 for z, (a, b) in known.items()} | values


def _column(name: str) -> dict[int, float]:
    rows = _rows("elements.csv")
    return {atomic_numbers[row["element"]]: float(row[name]) for row in rows if row[name]}


@cache
def cohesive_energies() -> dict[int, float]:
    """In eV an atom, from Kittel, Introduction to Solid State Physics (2005), by way of ASE."""
    listed = enumerate(cohesive_energy_kittel2005[: HEAVIEST + 1])
    return _filled(_column("atomisation") | {z: value for z, value in listed if value})


@cache
def electronegativities() -> dict[int, float]:
    return _filled(_column("electronegativity"))


@cache
def diatomics() -> dict[tuple[int, int], tuple[float, float | None]]:
    """The depth in eV and the length in Å, with the lighter element first."""
    return {
        (atomic_numbers[row["first"]], atomic_numbers[row["second"]]): (
            float(row["depth"]),
            float(row["length"]) if row["length"] else None,
        )
        for row in _rows("diatomics.csv")
    }


def period(number: int) -> int:
    return sum(end < number for end in _PERIOD_ENDS)


def group(number: int) -> int:
    """In the periodic table, from 1 to 18. Lanthanides and actinides count as group 3."""
    start = max(end for end in _PERIOD_ENDS if end < number)
    from_right = 18 - (min(end for end in _PERIOD_ENDS if end >= number) - number)
    return number - start if number - start <= 2 and number != 2 else max(from_right, 3)
