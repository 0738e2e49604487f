"""Hypothesis strategies for small structures, and for ways to turn and to list them.

When a test fails on one of these, Hypothesis shrinks the structure to a few atoms in a plain cell.

    >>> from hypothesis import given, settings
    >>> @settings(max_examples=5)
    ... @given(structures(["H", "O"], max_atoms=4))
    ... def test_size(atoms):
    ...     assert 1 <= len(atoms) <= 4
    >>> test_size()
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from ase.geometry import get_distances
from hypothesis import strategies as st
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from bobop.testing.structures import bond_length

__all__ = ["cells", "elements", "permutations", "positions", "rotations", "structures"]

Array = NDArray[np.float64]
_NEAREST = 0.6  # bond lengths between two atoms
_ROOM = 1.3  # cubed bond lengths for each atom, which keeps explicit sums over neighbours short


def _numbers(low: float, high: float, count: int) -> st.SearchStrategy[Array]:
    """In hundredths, so that a failure prints short numbers. They shrink towards zero."""
    one = st.integers(round(100 * low), round(100 * high))
    return st.tuples(*[one] * count).map(lambda drawn: np.array(drawn) / 100)


def elements(max_size: int = 3) -> st.SearchStrategy[list[str]]:
    """Lists of different chemical symbols, from hydrogen to plutonium."""
    symbols = st.sampled_from(chemical_symbols[1:95])
    return st.lists(symbols, min_size=1, max_size=max_size, unique=True)


@st.composite
def cells(draw: st.DrawFn, length: float = 2.0) -> Array:
    """Cells of 1.3 to 3 times `length` a side, which may be skewed or left-handed."""
    cell = np.diag(3 - draw(_numbers(0, 1.7, 3)))
    cell[np.tril_indices(3, -1)] = draw(_numbers(-0.6, 0.6, 3))
    cell[2] *= draw(st.sampled_from([1, -1]))
    return length * cell


@st.composite
def positions(draw: st.DrawFn, cell: Array, length: float = 2.0, max_atoms: int = 6) -> Array:
    """At least one position in the cell. No two, nor their images, are within 0.6 of `length`."""
    room = max(1, int(abs(np.linalg.det(cell)) / (_ROOM * length**3)))
    first, *others = draw(st.lists(_numbers(0, 0.99, 3), min_size=1, max_size=max_atoms)) @ cell
    kept = [first]
    for place in others:
        if get_distances(place, kept, cell, pbc=True)[1].min() > _NEAREST * length:
            kept.append(place)
    return np.array(kept[:room])


@st.composite
def structures(
    draw: st.DrawFn, elements: Sequence[str], max_atoms: int = 6, periodic: bool | None = None
) -> Atoms:
    """Molecules, wires, slabs and crystals of these elements, each with a cell.

    Args:
        draw: supplied by Hypothesis.
        elements: chemical symbols, such as `model.elements`.
        max_atoms: the most atoms in a structure.
        periodic: true for crystals alone, or false for molecules alone.
    """
    length = bond_length(elements)
    cell = draw(cells(length))
    places = draw(positions(cell, length, max_atoms))
    symbols = [draw(st.sampled_from(elements)) for _ in places]
    pbc = draw(st.tuples(*[st.booleans()] * 3)) if periodic is None else periodic
    return Atoms(symbols, places, cell=cell, pbc=pbc)


def rotations() -> st.SearchStrategy[Array]:
    """Rotation matrices, which shrink towards the identity."""
    return _numbers(-np.pi, np.pi, 3).map(lambda turn: Rotation.from_rotvec(turn).as_matrix())


def permutations(count: int) -> st.SearchStrategy[list[int]]:
    """Orders in which to list `count` atoms."""
    return st.permutations(range(count)).map(list)
