"""Cost and test error of bobop beside its peers, on one core, in one run."""

import argparse
import os

os.environ["OMP_NUM_THREADS"] = "1"

from pathlib import Path

import common
import lammps_peers
import peers
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.md.verlet import VelocityVerlet

import bobop
from bobop.analysis.errors import compare, statistics
from bobop.bonds import find_bonds


def test_errors(calculator: Calculator, frames: list[Atoms]) -> list[float]:
    found = statistics(compare(calculator, frames))
    return [found["energy_rmse"], found["force_rmse"]]


def ase_timer(atoms: Atoms, model: Path) -> common.Timer:
    atoms = atoms.copy()
    atoms.calc = bobop.BOBOPCalculator(model, threads=1, skin=common.SKIN)
    return common.per_atom_step(VelocityVerlet(atoms, units.fs).run, len(atoms))


def multiply_adds(path: Path, atoms: Atoms) -> float:
    """An atom's share in a three-body model's matrix products, leaving out powers and the rest."""
    model = bobop.load(path)
    radial, degrees = model.mixing.shapes[0]
    a_bond = 2 * radial * degrees * model.mixing.channels + 6 * radial * degrees**2
    return a_bond * len(find_bonds(atoms, model.cutoff).centre) / len(atoms)


def plot(points: dict[str, tuple[float, float | None]], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter, ScalarFormatter

    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
    for name, (cost, error) in points.items():
        colour = "tab:red" if name.startswith("bobop") else "0.25"
        if error is None:
            axes.axvline(cost, color="0.7", linestyle=":", zorder=0)
            axes.text(
                cost, 1800, f"{name} (cost only) ", rotation=90, ha="right", va="top", color="0.45"
            )
        else:
            axes.plot(cost, error, "o", color=colour)
            offset = (-8, 8) if "fast" in name else (7, -3)
            axes.annotate(name, (cost, error), offset, textcoords="offset points", color=colour)
    axes.set(
        xlabel="µs per atom and step, one core",
        ylabel="test force RMSE (meV/Å)",
        title="Liquid silicon",
    )
    axes.set(ylim=(60, 1900), yticks=[100, 200, 400, 800, 1600])
    axes.set_xlim(1, 3 * max(cost for cost, _ in points.values()))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
    figure.savefig(path, dpi=130)


def main(arguments: argparse.Namespace) -> None:
    work, styles = arguments.work, lammps_peers.silicon_styles()
    fitted = {f"bobop {p}": common.fitted_silicon(arguments, p) for p in ("fast", "default")}
    liquid, water = common.liquid_silicon(arguments), common.water(arguments)
    paper = common.unfitted(arguments, "silicon", ["Si"])

    frames = bobop.read_dataset(arguments.data / "silicon/test.xyz")
    errors = {
        name: test_errors(bobop.BOBOPCalculator(path), frames) for name, path in fitted.items()
    }
    errors |= {name: test_errors(lammps_peers.calculator(s), frames) for name, s in styles.items()}
    errors["Tersoff"][0] = None  # not fitted to this data, so its energies have another zero

    styles = {name: common.bobop_style(path) for name, path in fitted.items()} | styles
    timers = {name: common.lammps_timer(liquid, style, work) for name, style in styles.items()}
    crystal = common.crystalline_silicon()
    in_crystal = {name: f"{name}, crystal" for name in styles}
    timers["bobop silicon"] = common.lammps_timer(
        liquid, common.bobop_style(paper), work, common.FROZEN
    )
    silicon_names, water_names = list(timers), ["bobop water-3b", "bobop water-4b"]
    for name in water_names:
        style = common.bobop_style(common.unfitted(arguments, name.split()[1], ["H", "O"]), "H O")
        timers[name] = common.lammps_timer(water, style, work, common.FROZEN)
    for name in peers.PACKAGES if arguments.peers else ():
        for atoms, names, label in (
            (liquid, silicon_names, name),
            (water, water_names, f"{name} water"),
        ):
            if timer := peers.timer(name, atoms, work):
                timers[label] = timer
                names.append(label)
            else:
                print(f"{label}: does not install or run here; see its logs in {work / 'peers'}")
    timers |= {f"{name} in ASE": ase_timer(liquid, path) for name, path in fitted.items()}
    timers |= {in_crystal[n]: common.lammps_timer(crystal, s, work) for n, s in styles.items()}
    timers["peak"] = common.multiply_add_rate(work)
    cost = common.least_costs(timers, arguments.rounds)

    print(f"{common.machine()}; peak {1 / cost['peak']:.1f}e9 float32 multiply-adds a second\n")
    models = fitted | {"bobop silicon": paper}
    shares = {
        n: f"{multiply_adds(p, liquid) * cost['peak'] / cost[n] / 1e3:.0%}"
        for n, p in models.items()
    }
    common.print_table(
        ["silicon", "liquid, µs/atom/step", "crystal", "meV/atom", "meV/Å", "share of peak"],
        [
            [n, cost[n], cost.get(in_crystal.get(n)), *errors.get(n, [None] * 2), shares.get(n)]
            for n in silicon_names
        ],
    )
    common.print_table(
        ["water", "µs/atom/step", "÷ water-3b", "÷ bobop silicon"],
        [
            [n, cost[n], cost[n] / cost[water_names[0]], cost[n] / cost["bobop silicon"]]
            for n in water_names
        ],
    )
    common.print_table(
        ["through ASE", "µs/atom/step", "÷ LAMMPS"],
        [[n, cost[f"{n} in ASE"], cost[f"{n} in ASE"] / cost[n]] for n in fitted],
    )
    points = {
        n: (cost[n], errors.get(n, [None] * 2)[1]) for n in silicon_names if n != "bobop silicon"
    }
    plot(points, arguments.plot or work / "error-against-cost.png")


if __name__ == "__main__":
    options = common.parser(__doc__)
    options.add_argument(
        "--no-peers", dest="peers", action="store_false", help="skip NEP, MACE, ACE"
    )
    options.add_argument("--plot", type=Path)
    main(options.parse_args())
