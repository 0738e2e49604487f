"""Checks that any sound model passes, whatever its blocks and parameters.

    >>> import bobop
    >>> bobop.testing.check_model(bobop.BOBOP.from_preset("default", elements=["Si"]))

Each check raises AssertionError, saying what differs. The model itself is never changed.
"""

from collections.abc import Callable, Iterable
from functools import partial

from ase import Atoms

from bobop.model import BOBOP
from bobop.testing import strategies
from bobop.testing.derivatives import check_cutoff_smoothness, check_forces, check_stress
from bobop.testing.drawn import check_drawn_structures
from bobop.testing.features import SkippedCheck, check_features
from bobop.testing.limits import check_bond_order_limits, check_dimer, check_finite
from bobop.testing.structures import sample_structures
from bobop.testing.symmetries import (
    check_cell_doubling,
    check_permutation,
    check_rotation,
    check_translation,
)

__all__ = [
    "SkippedCheck",
    "check_bond_order_limits",
    "check_cell_doubling",
    "check_cutoff_smoothness",
    "check_dimer",
    "check_drawn_structures",
    "check_features",
    "check_finite",
    "check_forces",
    "check_model",
    "check_permutation",
    "check_rotation",
    "check_stress",
    "check_translation",
    "strategies",
]

_ON_THE_MODEL = (check_dimer, check_bond_order_limits, check_cutoff_smoothness, check_finite)
_ON_A_STRUCTURE: tuple[Callable[[BOBOP, Atoms], None], ...] = (
    check_rotation,
    check_translation,
    check_permutation,
    check_cell_doubling,
    check_features,
    check_forces,
    check_stress,
)


def check_model(model: BOBOP, structures: Iterable[Atoms] | None = None) -> None:
    """Run every check, and raise one AssertionError that lists all that fail.

    A check that cannot be made on one of the blocks says so, in a `SkippedCheck` warning.

    Args:
        model: the model to check.
        structures: small ones; by default a molecule, a slab and a cell smaller than the cutoff.
    """
    samples = sample_structures(model.elements) if structures is None else list(structures)
    checks = [partial(check, model) for check in _ON_THE_MODEL]
    checks += [partial(check, model, atoms) for check in _ON_A_STRUCTURE for atoms in samples]
    failures = {}
    for check in checks:
        try:
            check()
        except AssertionError as failure:
            failures[check.func.__name__] = f"{check.func.__name__}: {failure}"
    if failures:
        raise AssertionError("\n".join(failures.values()))
