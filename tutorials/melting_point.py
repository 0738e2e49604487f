"""From one cell of copper to its melting point. It needs pip install ".[lammps]".

ASE's EMT stands in for the teacher. Put "sevennet", or your DFT code, in its place.
"""

import ase.io
import numpy as np
from ase.build import bulk
from common import FOLDER, panels, save, size

import bobop
import bobop.lammps

# The range reaches well past the melting point, so that the student meets the liquid.
path, data = FOLDER / "copper.bobop", FOLDER / "copper.data"
limits = {"atoms": size(32, 4), "max_time": size(120, 2), "max_labels": size(300, 4)}
model = bobop.learn(
    bulk("Cu"),
    "emt",
    path,
    temperature=(300, 2200),
    preset="fast",
    force=True,
    report=False,
    **limits,
)
rounds = model.provenance["learning"]["rounds"]

# Melt half of a long crystal. With no thermostat, the halves then grow or shrink until the latent
# heat has brought them to the temperature at which both are stable.
crystal = bulk("Cu", a=3.67, cubic=True).repeat((size(5, 3), size(5, 3), size(16, 4)))
ase.io.write(data, crystal, "lammps-data", masses=True)
guess, steps, temperatures = 1350, size(1000, 5), []
with bobop.lammps.start("-screen", "none", "-log", "none") as lammps:
    lammps.commands_string(f"""
units metal
read_data "{data}"
pair_style bobop
pair_coeff * * "{path}" Cu
timestep 0.005
region top block INF INF INF INF {crystal.cell[2, 2] / 2} INF
group top region top
velocity all create {2 * guess} 1
fix step all npt temp {guess} {guess} 0.2 aniso 0 0 2
run {steps}
unfix step
fix step top npt temp 2400 2400 0.2 z 0 0 2
run {steps}
fix step top npt temp {guess} {guess} 0.2 z 0 0 2
run {steps // 5}
unfix step
fix step all nph aniso 0 0 2
compute order all orientorder/atom degrees 1 6 nnn 12 cutoff 4.0
compute mean all reduce ave c_order[1]
thermo_style custom step temp c_mean
""")
    for turn in range(turns := size(400, 4)):
        lammps.command(f"run {size(50, 2)} post no")
        temperature, order = (lammps.last_thermo()[name] for name in ("Temp", "c_mean"))
        temperatures.append(temperature)
        # The mean Q6 is 0.49 in the hot crystal. At first, a nudge keeps either half from winning.
        if turn < turns // 2 and not 0.40 < order < 0.45:
            lammps.command(f"velocity all scale {temperature + (8 if order > 0.45 else -8)}")
    lammps.command(f'write_dump all custom "{FOLDER / "copper.dump"}" z c_order[1]')

settled = temperatures[len(temperatures) // 2 :]
print(f"melting point: {np.mean(settled):.0f} K, if the last panel shows both phases")

figure, (learning, settling, phases) = panels(3)
scored = [entry for entry in rounds if "force_rmse" in entry]
learning.plot([e["labels"] for e in scored], [e["force_rmse"] for e in scored], "o-")
learning.set(xlabel="labels", ylabel="force RMSE on new frames, meV/Å", ylim=(0, None))
settling.plot(0.25 * np.arange(len(temperatures)), temperatures)
settling.axhline(np.mean(settled), color="k", linestyle=":")
settling.set(xlabel="ps", ylabel="temperature, K")
phases.plot(*np.loadtxt(FOLDER / "copper.dump", skiprows=9).T, ".", markersize=2)
phases.set(xlabel="z, Å", ylabel="each atom's order, Q6")
save(figure, "melting_point")
