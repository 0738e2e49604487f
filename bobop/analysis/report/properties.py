"""The report's properties of the lowest crystal, and a short search for lower ones."""

import numpy as np
from ase import Atoms

from bobop.analysis.crystals import shortest_bond
from bobop.analysis.properties.defects import surface_energy, vacancy_energy
from bobop.analysis.properties.elasticity import elastic_constants
from bobop.analysis.properties.vibrations import phonon_bands
from bobop.analysis.report.content import Level, Picture, Section, Table, panels
from bobop.analysis.report.subject import PROTOTYPES, Subject
from bobop.analysis.search import random_structures, structure_search

MAX_ATOMS = 40  # in a cell whose properties are computed
CUBIC = ("diamond", "sc", "bcc", "fcc")
FACES = ((1, 0, 0), (1, 1, 0), (1, 1, 1))
IMAGINARY = -0.3  # THz
SEARCHES = {"engine": 60, "torch": 6}
LOWER_BY = 0.02  # eV/atom


def section(subject: Subject) -> Section | None:
    if not (solids := subject.relaxed_solids):
        return None
    found = Section("Properties")
    if collapsed := [name for name, relaxed in solids.items() if relaxed.collapsed]:
        found.find(Level.FAILED, f"These collapse when they are relaxed: {', '.join(collapsed)}.")
        return found
    lowest = next(iter(solids.values()))
    rows = [
        [
            name,
            f"{relaxed.energy / len(relaxed.atoms) - lowest.energy / len(lowest.atoms):.3f}",
            ", ".join(f"{x:.3f}" for x in relaxed.atoms.cell.lengths()[: 3 - (name == "graphene")]),
        ]
        for name, relaxed in solids.items()
    ]
    found.parts.append(Table(["relaxed", "eV/atom above the lowest", "cell, Å"], rows))
    own = [name for name in solids if name not in PROTOTYPES]
    name = own[0] if own else next(name for name in solids if name != "graphene")
    if len(atoms := solids[name].atoms) > MAX_ATOMS:
        text = f"Elasticity and phonons need a cell of {MAX_ATOMS} atoms at most: use --structure."
        found.find(Level.SKIPPED, text)
    else:
        _examine(found, subject, name, atoms)
    return found


def _examine(found: Section, subject: Subject, name: str, atoms: Atoms) -> None:
    calculator = subject.calculator
    stiffness = elastic_constants(calculator, atoms)
    entries = (
        ("11", "12", "44")
        if name in CUBIC
        else ("11", "22", "33", "12", "13", "23", "44", "55", "66")
    )
    rows = [["bulk modulus (Voigt)", f"{stiffness[:3, :3].mean():.0f} GPa"]]
    rows += [[f"C{k}", f"{stiffness[int(k[0]) - 1, int(k[1]) - 1]:.0f} GPa"] for k in entries]
    if name in PROTOTYPES:
        rows.append(["vacancy", f"{vacancy_energy(calculator, atoms):.2f} eV"])
    for face in FACES if name in CUBIC else ():
        energy = surface_energy(calculator, atoms, face)
        rows.append([f"({''.join(map(str, face))}) surface, unreconstructed", f"{energy:.2f} J/m²"])
    bands = phonon_bands(calculator, atoms)
    figure, (panel,) = panels(1, width=7)
    panel.plot(bands.distances, bands.frequencies, color="C0", linewidth=1)
    ticks = np.unique(bands.ticks)
    names = np.char.replace(bands.labels, "G", "Γ")
    panel.set_xticks(ticks, ["|".join(names[bands.ticks == tick]) for tick in ticks])
    panel.set(xlim=(0, bands.distances[-1]), ylabel="THz", title=f"phonons of {name}")
    panel.grid(axis="x")
    found.parts += [Table([name, ""], rows), Picture.of(figure, "Phonon bands")]
    if bands.frequencies.min() < IMAGINARY or np.linalg.eigvalsh(stiffness)[0] < 0:
        found.find(Level.CAUTION, f"Relaxed {name} is unstable to a phonon or a strain.")
    else:
        found.find(Level.PASSED, f"Relaxed {name} is stable to phonons and strains.")


def search(subject: Subject) -> Section | None:
    solids = subject.relaxed_solids
    if not set(solids) & set(PROTOTYPES) or any(relaxed.collapsed for relaxed in solids.values()):
        return None
    name, lowest = next(iter(solids.items()))
    bond, count = shortest_bond(lowest.atoms), SEARCHES[subject.calculator.backend]
    volumes, formula = (0.9 * bond**3, 2.3 * bond**3), f"{subject.elements[0]}8"
    starts = random_structures(formula, count, volumes=volumes, spacing=0.72 * bond)
    ends = list(structure_search(subject.calculator, starts))
    found = Section("Random structures")
    if collapsed := sum(end.collapsed for end in ends):
        found.find(Level.FAILED, f"{collapsed} of {count} random structures collapse when relaxed.")
        return found
    energies = np.array([end.energy / 8 for end in ends]) - lowest.energy / len(lowest.atoms)
    figure, (panel,) = panels(1, width=5)
    panel.plot([end.atoms.get_volume() / 8 for end in ends], energies, ".")
    panel.axhline(0, color="black", linewidth=0.6)
    panel.set(xlabel="Å³/atom", ylabel=f"eV/atom above {name}")
    text = f"{count} random cells of eight atoms, each relaxed"
    found.parts += [f"{text}.", Picture.of(figure, "Energies and volumes of relaxed structures")]
    if energies.min() < -LOWER_BY:
        found.find(
            Level.CAUTION, f"Of {text}, one lies {-energies.min():.2f} eV/atom below {name}."
        )
    else:
        found.find(
            Level.PASSED, f"Of {text}, none collapses or lies over {LOWER_BY} eV/atom below {name}."
        )
    return found
