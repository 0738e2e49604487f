"""One model behind the ASE calculator, on the engine or on torch."""

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from bobop import engine
from bobop.bonds import Bonds, species_of
from bobop.storage import ModelFile

if TYPE_CHECKING:
    from bobop.model import BOBOP

Array = NDArray[np.float64]
Results = tuple[float, Array, Array, Array]
"""The energy, each atom's energy, the forces, and stress × volume."""


class EngineBackend:
    name = "engine"

    def __init__(self, file: ModelFile, dtype: str, threads: int, skin: float) -> None:
        self._arguments = (file, dtype, threads, skin)
        self._numbers = np.zeros(0, dtype=int)
        self._species = np.zeros(0, dtype=np.int32)
        self.elements = file.elements
        model, self.native = engine.create_calculator(file, dtype, threads, skin)
        self.cutoff, self.pair_cutoff = model.cutoff, model.energy_cutoff

    def __reduce__(self) -> tuple[Any, ...]:
        return EngineBackend, self._arguments

    def __call__(self, atoms: Atoms) -> Results:
        if not same(atoms.numbers, self._numbers):
            self._species = species_of(atoms, self.elements).astype(np.int32)
            self._numbers = atoms.numbers.copy()
        with engine.translated_errors():
            energy, energies, forces, virial = self.native.compute(
                atoms.positions, self._species, atoms.cell.array, atoms.pbc.tolist()
            )
        return energy, energies, forces, -0.5 * (virial + virial.T)

    @cached_property
    def _fitter(self) -> Any:
        return engine.create_fitter(*self._arguments[:3])

    def orders_and_energies(self, atoms: Atoms, bonds: Bonds) -> tuple[Array, Array]:
        species = species_of(atoms, self.elements)
        arrays = engine.bond_arrays(species, bonds.centre, bonds.neighbour, bonds.vectors)
        return self._fitter.evaluate(*arrays)[:2]


class TorchBackend:
    name = "torch"

    def __init__(self, model: "BOBOP | ModelFile", dtype: str, threads: int | None) -> None:
        import torch

        from bobop.model import restore

        self._model = restore(model) if isinstance(model, ModelFile) else copy.deepcopy(model)
        self._model.to(getattr(torch, dtype)).eval().requires_grad_(False)
        self._threads = threads
        self.elements = self._model.elements
        self.cutoff = self._model.cutoff
        self.pair_cutoff = max(p.cutoff.radius for p in (self._model.pair, *self._model.terms))

    def _predict(self, structure: Any) -> Any:
        from bobop.support.threads import torch_threads

        with torch_threads(self._threads):
            return self._model(structure)

    def __call__(self, atoms: Atoms) -> Results:
        result = self._predict(atoms)
        energies, forces, stress = (
            tensor.cpu().numpy() for tensor in (result.energies, result.forces, result.stress[0])
        )
        return result.energy.item(), energies, forces, stress * atoms.cell.volume

    def orders_and_energies(self, atoms: Atoms, bonds: Bonds) -> tuple[Array, Array]:
        from bobop.graph import Graph

        result = self._predict(Graph._of_bonds(atoms, self.elements, bonds))
        return result.bond_order.cpu().double().numpy(), result.bond_energy.cpu().double().numpy()


def same(new: NDArray[Any], old: NDArray[Any]) -> bool:
    return new.shape == old.shape and new.tobytes() == old.tobytes()
