"""Fit ethane, check the fit, and run dynamics with it."""

import numpy as np
from ase import units
from ase.build import molecule
from ase.md.langevin import Langevin
from common import FOLDER, ethane, force_rmse, panels, save, size

import bobop
from bobop import analysis

# Lone atoms fix the zero of energy, so that a bond's depth means something.
lone, mild, strong = ethane()
frames = mild + strong
test, train = frames[::6], [atoms for index, atoms in enumerate(frames) if index % 6]
bobop.fit(lone + train, FOLDER / "ethane.bobop", epochs=size(150, 25), force=True)

calculator = bobop.BOBOPCalculator(FOLDER / "ethane.bobop", dtype="float64")
print(f"test force RMSE: {force_rmse(calculator, test):.1f} meV/Å")

# The data have no C-C bond longer than 1.9 Å. Pull it to 5 Å.
atoms = analysis.relax(calculator, molecule("C2H6")).atoms
pull = analysis.bond_scan(calculator, atoms, (0, 1), np.linspace(1.0, 5.0, 81))
turn = analysis.dihedral_scan(calculator, atoms, (2, 0, 1, 5), np.linspace(0, 360, 73))
print(f"barrier to a rigid turn: {1000 * np.ptp(turn.energies):.0f} meV")

# Any ASE integrator will do.
atoms.calc, rng = calculator, np.random.default_rng(0)
dynamics = Langevin(atoms, 0.5 * units.fs, temperature_K=600, friction=0.05, fixcm=False, rng=rng)
lengths = [atoms.get_distance(0, 1) for _ in dynamics.irun(size(10_000, 20))]

figure, (first, second, third) = panels(3)
first.plot(pull.coordinates, pull.energies)
first.set(xlabel="C-C, Å", ylabel="eV", title="Breaking the bond")
second.plot(turn.coordinates, turn.energies)
second.set(xlabel="H-C-C-H, degrees", ylabel="eV", title="Turning about it")
third.hist(lengths, bins=40, density=True)
third.set(xlabel="C-C, Å", ylabel="density", title="Its length at 600 K")
save(figure, "fit_and_simulate")
