"""The checks on structures, run on as many as Hypothesis draws."""

from collections.abc import Callable
from functools import partial

from ase import Atoms
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from bobop.model import BOBOP
from bobop.testing import strategies
from bobop.testing.derivatives import check_forces, check_stress
from bobop.testing.features import check_features
from bobop.testing.symmetries import (
    check_cell_doubling,
    check_permutation,
    check_rotation,
    check_translation,
)

_OTHERS: tuple[Callable[..., None], ...] = (
    check_translation,
    check_cell_doubling,
    check_features,
    check_forces,
    check_stress,
)


def check_drawn_structures(model: BOBOP, examples: int = 50) -> None:
    """Run every check that takes a structure on drawn ones, and shrink the first that fails.

    The draws are the same in every run. The AssertionError names the check and the smallest
    structure that fails it, which it also holds as its attribute `atoms`.
    """

    failed: list[Callable[..., None]] = []  # while a structure shrinks, only that check runs

    @settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        report_multiple_bugs=False,
        phases=(Phase.generate, Phase.shrink),
        suppress_health_check=list(HealthCheck),
    )
    @given(st.data())
    def check(data: st.DataObject) -> None:
        atoms = data.draw(strategies.structures(model.elements))
        rotation = data.draw(strategies.rotations())
        order = data.draw(strategies.permutations(len(atoms)))
        checks = [
            partial(check_rotation, rotation=rotation),
            partial(check_permutation, order=order),
            *map(partial, _OTHERS),
        ]
        for one in (one for one in checks if not failed or one.func in failed):
            try:
                one(model, atoms)
            except AssertionError as failure:
                failed.append(one.func)
                raise _Failure(f"{one.func.__name__}: {failure}", atoms) from None

    check()


class _Failure(AssertionError):
    def __init__(self, message: str, atoms: Atoms) -> None:
        places, cell = (array.round(6).tolist() for array in (atoms.positions, atoms.cell.array))
        source = f"Atoms('{atoms.symbols}', {places}, cell={cell}, pbc={atoms.pbc.tolist()})"
        super().__init__(f"{message}, on {source}")
        self.atoms = atoms
