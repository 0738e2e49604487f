"""PySCF as a teacher, for closed-shell molecules: PBE/def2-SVP with density fitting.

bobop learn water.xyz --teacher examples/pyscf_teacher.py:teacher -o water.bobop
"""

from ase import units
from ase.calculators.calculator import CalculationFailed, Calculator, all_changes
from pyscf import dft, gto


class PySCF(Calculator):
    implemented_properties = ("energy", "forces")

    def calculate(self, atoms=None, properties=("energy",), system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        geometry = list(zip(self.atoms.get_chemical_symbols(), self.atoms.positions, strict=True))
        solver = dft.RKS(gto.M(atom=geometry, basis="def2-svp", verbose=0), xc="pbe").density_fit()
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
