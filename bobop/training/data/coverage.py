"""The range of structures that a fit saw, for the model's file."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from ase.data import atomic_numbers
from ase.formula import Formula

from bobop.data.labels import Array
from bobop.training.data.examples import Batch, Examples

_BATCH_BONDS = 100_000
_FORMULAS = 5


def coverage(train: Examples, count: int, elements: Sequence[str]) -> dict[str, Any]:
    """Of the first `count` frames. docs/model-file.md describes each entry."""
    spans: dict[str, list[float]] = {}
    compositions: Counter[tuple[float, ...]] = Counter()
    force, periodic = 0.0, 0

    def widen(name: str, values: Array) -> None:
        if values.size:
            both = np.concatenate([values, spans.get(name, [])])
            spans[name] = [round(float(both.min()), 3), round(float(both.max()), 3)]

    for batch in train.batches(range(count), _BATCH_BONDS):
        pairs, lengths = _nearest_neighbours(batch)
        for pair in np.unique(pairs, axis=0):
            symbols = sorted((elements[k] for k in pair), key=atomic_numbers.__getitem__)
            widen("-".join(symbols), lengths[(pairs == pair).all(axis=1)])
        widen("volume", (batch.volumes / batch.sizes)[batch.volumes > 0])
        force = max(force, float(np.linalg.norm(batch.forces, axis=1).max()))
        periodic += int(np.count_nonzero(batch.volumes))
        compositions.update(map(tuple, batch.element_counts(len(elements)).tolist()))
    formulas = (
        Formula.from_dict({e: int(n) for e, n in zip(elements, counts, strict=True) if n})
        for counts, _ in compositions.most_common(_FORMULAS)
    )
    return {
        "volume_per_atom": spans.pop("volume", None),
        "nearest_neighbours": spans,
        "largest_force": round(force, 3),
        "periodic_frames": periodic,
        "formulas": [formula.format("hill") for formula in formulas],
    }


def _nearest_neighbours(batch: Batch) -> tuple[np.ndarray, Array]:
    """The two species and the length of each atom's shortest bond."""
    lengths = np.sqrt(np.einsum("ba,ba->b", batch.vectors, batch.vectors))
    shortest = np.full(len(batch.species), np.inf)
    np.minimum.at(shortest, batch.centre, lengths)
    bonds = np.flatnonzero(lengths == shortest[batch.centre])
    atoms = np.column_stack([batch.centre[bonds], batch.neighbour[bonds]])
    return batch.species[atoms], lengths[bonds]
