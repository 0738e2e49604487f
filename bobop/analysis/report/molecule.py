"""The report's scans of a molecule."""

from collections import defaultdict
from itertools import islice

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from bobop.analysis.holes.findings import Level
from bobop.analysis.molecules import bond_scan, covalent_bonds, dihedral_scan, outside_rings
from bobop.analysis.properties.vibrations import normal_modes
from bobop.analysis.relaxation import relax
from bobop.analysis.report import curves
from bobop.analysis.report.content import Picture, Section, Table, panels
from bobop.analysis.report.subject import Subject

MAX_DIHEDRALS = 3
MAX_ATOMS_FOR_MODES = 60


def section(subject: Subject) -> Section | None:
    found = Section("Molecule")
    if subject.molecule is None:
        if subject.solids:
            return None
        found.find(Level.SKIPPED, "No molecule or crystal was examined: name data, or --structure.")
        return found
    formula, bonds = subject.molecule.get_chemical_formula(), covalent_bonds(subject.molecule)
    relaxed = relax(subject.calculator, subject.molecule, fmax=1e-4)
    atoms = relaxed.atoms
    if relaxed.collapsed or not np.array_equal(covalent_bonds(atoms), bonds):
        level = Level.FAILED if relaxed.collapsed else Level.CAUTION
        found.find(level, f"{formula} does not keep its bonds when it is relaxed.")
        atoms = subject.molecule
    else:
        found.find(Level.PASSED, f"{formula} keeps its bonds when it is relaxed.")
    loose = [(a, b) for a, b in bonds[outside_rings(bonds, len(atoms))].tolist()]
    _scan_bonds(found, subject, atoms, loose)
    _scan_dihedrals(found, subject, atoms, loose, bonds)
    if relaxed.converged and len(atoms) <= MAX_ATOMS_FOR_MODES:
        wavenumbers = normal_modes(subject.calculator, atoms)[0]
        rigid = 5 + (atoms.get_moments_of_inertia().min() > 1e-3)
        kept = np.sort(wavenumbers[np.argsort(np.abs(wavenumbers))[rigid:]])
        found.parts.append(Table([], [["normal modes, 1/cm", ", ".join(f"{w:.0f}" for w in kept)]]))
    return found


def _label(atoms: Atoms, indices: tuple[int, ...]) -> str:
    return "-".join(f"{atoms.symbols[index]}{index + 1}" for index in indices)


def _scan_bonds(
    found: Section, subject: Subject, atoms: Atoms, loose: list[tuple[int, int]]
) -> None:
    """One bond of each pair of elements."""
    kinds = {
        tuple(sorted(atoms.symbols[list(bond)], key=atomic_numbers.__getitem__)): bond
        for bond in loose
    }
    if not kinds:
        return
    scans = {}
    figure, axes = panels(len(kinds))
    for panel, (kind, bond) in zip(axes, kinds.items(), strict=True):
        name, distances = _label(atoms, bond), subject.distances(*kind)
        scans[name] = [bond_scan(member, atoms, bond, distances) for member in subject.members]
        seen = subject.training.distances("-".join(kind))
        curves.draw(panel, scans[name], seen, title=name, xlabel="bond length, Å", ylabel="eV")
    found.parts += [
        f"{atoms.get_chemical_formula()} is pulled apart at one bond, with both sides rigid. "
        "Atoms count from 1.",
        Picture.of(figure, "Bond scans"),
    ]
    curves.judge(found, "bond scans", scans)


def _scan_dihedrals(
    found: Section, subject: Subject, atoms: Atoms, loose: list[tuple[int, int]], bonds: np.ndarray
) -> None:
    partners = defaultdict(set)
    for first, second in [*bonds.tolist(), *bonds[:, ::-1].tolist()]:
        partners[first].add(second)

    def beyond(atom: int, other: int) -> list[int]:
        """An atom's neighbours but `other`, unless they are in line with it."""
        near = partners[atom] - {other}
        return sorted(k for k in near if 10 < atoms.get_angle(k, atom, other) < 170)

    ends = ((beyond(b, c), b, c, beyond(c, b)) for b, c in loose)
    dihedrals = list(islice(((a[0], b, c, d[0]) for a, b, c, d in ends if a and d), MAX_DIHEDRALS))
    if not dihedrals:
        return
    figure, axes = panels(len(dihedrals))
    angles = np.linspace(0, 360, 73)
    for panel, dihedral in zip(axes, dihedrals, strict=True):
        for member in subject.members:
            panel.plot(angles, dihedral_scan(member, atoms, dihedral, angles).energies, color="C0")
        panel.set(title=_label(atoms, dihedral), xlabel="degrees", ylabel="eV")
    found.parts += ["Rigid turns about single bonds.", Picture.of(figure, "Dihedral scans")]
