"""The built-in features by their definition, as sums over neighbours."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


def explicit_features(
    g: Array, directions: Array, powers: Sequence[tuple[int, ...]], first: int, distinct: bool
) -> Array:
    """Row 0 is the bond itself, and the sums run from row `first`."""
    units = directions[first:]
    along, between = units @ directions[0], units @ units.T
    return np.array(
        [explicit_sum(g[first:], along, between, p, distinct).ravel() for p in powers]
    ).T


def explicit_sum(
    g: Array, along: Array, between: Array, powers: tuple[int, ...], distinct: bool = False
) -> Array:
    """g is [k, n]; `along` holds the cosines with the bond, and `between` those of k with h."""
    if len(powers) == 1:
        return along ** powers[0] @ g
    first, second = (g * along[:, None] ** power for power in powers[:2])
    if len(powers) == 3:
        return first.T @ (between ** powers[2] * (1 - distinct * np.eye(len(g)))) @ second
    over_k = between ** powers[3] @ first
    over_u = between ** powers[4] @ (g * along[:, None] ** powers[2])
    return np.einsum("ha,hb,hc->abc", over_k, second, over_u)
