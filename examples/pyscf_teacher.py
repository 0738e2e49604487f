"""PySCF as a teacher, for molecules: PBE/def2-SVP with density fitting.

    bobop learn water.xyz --teacher examples/pyscf_teacher.py:teacher -o water.bobop

The charge is the sum of the atoms' initial charges, and the number of unpaired electrons is that of
their magnetic moments. With no moments, it is the fewest that there can be.
"""

import numpy as np
from ase import units
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes
from pyscf import dft, gto

BASIS = "def2-svp"
KRYPTON = 36  # beyond it, the basis has no functions for the core, and needs its core potential


class PySCF(Calculator):
    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        atoms = self.atoms
        if atoms.pbc.any():
            raise CalculationFailed("this teacher is for molecules, with no periodic cell")
        charge = round(atoms.get_initial_charges().sum())
        unpaired = round(np.linalg.norm(atoms.get_initial_magnetic_moments().sum(axis=0)))
        unpaired = unpaired or int(atoms.numbers.sum() - charge) % 2
        molecule = gto.M(
            atom=list(zip(atoms.get_chemical_symbols(), atoms.positions, strict=True)),
            basis=BASIS,
            ecp={atom.symbol: BASIS for atom in atoms if atom.number > KRYPTON},
            charge=charge,
            spin=unpaired,
            verbose=0,
        )
        solver = (dft.UKS if unpaired else dft.RKS)(molecule, xc="pbe").density_fit()
        energy = solver.kernel()
        if not solver.converged:  # bobop then counts the frame as failed, and goes on
            raise CalculationFailed("the SCF did not converge")
        gradient = solver.nuc_grad_method().kernel()
        self.results = {
            "energy": energy * units.Hartree,
            "forces": -gradient * units.Hartree / units.Bohr,
        }


def teacher() -> PySCF:
    return PySCF()
