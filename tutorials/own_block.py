"""Write a cutoff function, mend the flaw that a check finds, fit it, and run it in LAMMPS."""

import ase.io
import torch
from common import FOLDER, ethane, force_rmse, panels, save, size

import bobop
import bobop.lammps
from bobop import blocks, heads


# A block is a torch module with the attributes that its protocol names: here, blocks.Cutoff.
# To be saved, it is registered, and keeps each argument as an attribute of the same name.
@bobop.register("tutorial.PowerCutoff")
class PowerCutoff(torch.nn.Module):
    """f = (1 − (r / radius)²)^power."""

    def __init__(self, radius: float, power: int) -> None:
        super().__init__()
        self.radius, self.power = radius, power

    def forward(self, lengths: torch.Tensor) -> torch.Tensor:
        return (1 - (lengths / self.radius) ** 2).clamp(min=0) ** self.power


def model_with(cutoff: blocks.Cutoff) -> bobop.BOBOP:
    torch.manual_seed(0)
    return bobop.BOBOP.from_preset("fast", ["H", "C"], pair=heads.MorseHead(2, cutoff))


# With a power of 1 the energy is continuous, but the force jumps as a bond leaves the cutoff.
try:
    bobop.testing.check_cutoff_smoothness(model_with(PowerCutoff(4.0, power=1)))
except AssertionError as failure:
    print("caught:", failure)
else:
    raise SystemExit("the check missed the jump")

model = model_with(PowerCutoff(4.0, power=3))
bobop.testing.check_model(model)

# The block is a function of a length, so the engine fits and runs it as a table.
lone, mild, strong = ethane()
path = FOLDER / "own_block.bobop"
bobop.fit(lone + mild, path, model=model, epochs=size(60, 1), backend="engine", force=True)
calculator = bobop.BOBOPCalculator(path)
print(f"force RMSE on wilder frames: {force_rmse(calculator, strong):.0f} meV/Å")

lengths = torch.linspace(0, 4.5, 400, requires_grad=True)
figure, (values, slopes) = panels(2)
for power in (1, 3):
    value = PowerCutoff(4.0, power)(lengths)
    values.plot(lengths.tolist(), value.tolist(), label=f"power {power}")
    slopes.plot(lengths.tolist(), torch.autograd.grad(value.sum(), lengths)[0].tolist())
values.set(xlabel="r, Å", ylabel="f")
slopes.set(xlabel="r, Å", ylabel="df/dr")
values.legend()
save(figure, "own_block")

# The file holds the table, so LAMMPS needs neither this script nor Python.
# This part needs pip install ".[lammps]".
atoms, data = mild[0].copy(), FOLDER / "ethane.data"
atoms.center(vacuum=6.0)
ase.io.write(data, atoms, "lammps-data", specorder=["H", "C"], masses=True)
with bobop.lammps.start("-screen", "none", "-log", "none") as lammps:
    lammps.commands_string(f"""
units metal
read_data "{data}"
pair_style bobop dtype float64
pair_coeff * * "{path}" H C
run 0
""")
    in_lammps = lammps.get_thermo("pe")
on_torch = bobop.BOBOPCalculator(path, backend="torch", dtype="float64").get_potential_energy(atoms)
print(f"energy: {in_lammps:.6f} eV in LAMMPS, and {on_torch:.6f} eV from the block itself")
if abs(in_lammps - on_torch) > 1e-5:
    raise SystemExit("they should agree")
