"""An element's place in the periodic table and its tabulated properties, as a few numbers."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from ase.data import covalent_radii
from numpy.typing import NDArray

from bobop.chemistry.tables import (
    HEAVIEST,
    cohesive_energies,
    electronegativities,
    group,
    period,
)

_F_BLOCK = {6: 57, 7: 89}  # its first element in each period


def descriptors(numbers: Sequence[int]) -> NDArray[np.float64]:
    """[elements, 10], each of mean 0 and spread 1 over the periodic table.

    An element beyond the tables takes the numbers of the one above it.
    """
    return _table()[[(z if z <= HEAVIEST else z - 32) - 1 for z in numbers]]


@cache
def _table() -> NDArray[np.float64]:
    rows = np.array([_raw(number) for number in range(1, HEAVIEST + 1)])
    return np.nan_to_num((rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0))


def _raw(number: int) -> list[float]:
    """A half-filled shell binds most, hence the parabolas."""
    column, row = group(number), period(number)
    d, p = (column - 2) * (3 <= column <= 12), max(column - 12, 0)
    f = (number - _F_BLOCK[row]) * (column == 3) if row in _F_BLOCK else 0
    return [
        np.log(covalent_radii[number]),
        electronegativities().get(number, np.nan),
        cohesive_energies().get(number, np.nan),
        row,
        column == 1,
        p,
        p * (6 - p),
        d,
        d * (10 - d),
        f,
    ]
