"""The report's curves of energy and bond order against distance."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from bobop.analysis.curves import Curve, bond_order_curve, dimer, dimer_curve
from bobop.analysis.holes import against_tables
from bobop.analysis.holes.findings import Level, named
from bobop.analysis.report.content import Picture, Section, panels
from bobop.analysis.report.subject import MAX_STRIDE, Subject, mean_curve

MAX_PANELS = 21
SPURIOUS_DEPTH = 0.025  # eV: kT at room temperature

Span = tuple[float, float] | None


def draw(panel: Axes, curves: Sequence[Curve], seen: Span, **labels: str) -> None:
    """The mean, a committee's spread, the training range, and spurious minima."""
    mean = mean_curve(curves)
    distances, energies = mean.coordinates, mean.energies
    panel.plot(distances, energies)
    if len(curves) > 1:
        spread = np.std([curve.energies for curve in curves], axis=0, ddof=1)
        panel.fill_between(distances, energies - spread, energies + spread, alpha=0.3, linewidth=0)
    if seen:
        panel.axvspan(*seen, color="0.88", zorder=0)
    for place, _ in mean.spurious_minima(SPURIOUS_DEPTH):
        panel.plot(place, np.interp(place, distances, energies), "v", color="#b3261e")
    if len(finite := energies[np.isfinite(energies)]):
        depth = max(finite[-1] - finite.min(), 0.5)
        panel.set_ylim(finite.min() - 0.15 * depth, finite[-1] + depth)
    panel.set(**labels)


def judge(section: Section, kind: str, curves: Mapping[str, Sequence[Curve]]) -> None:
    """Repulsion is asked of every member, since each may be run alone."""
    means = {name: mean_curve(members) for name, members in curves.items()}
    holes = [name for name, members in curves.items() if any(map(_has_hole, members))]
    wells = [
        f"{name} at {place:.2f} Å ({depth:.2f} eV deep)"
        for name, curve in means.items()
        for place, depth in curve.spurious_minima(SPURIOUS_DEPTH)
    ]
    if holes:
        section.find(Level.FAILED, f"Compression lowers the energy of {kind}: {named(holes)}.")
    if wells:
        section.find(Level.CAUTION, f"There are further minima for {kind}: {named(wells)}.")
    if not holes and not wells:
        text = f"The curves of {kind} repel under compression, and have no spurious minimum."
        section.find(Level.PASSED, text)


def _has_hole(curve: Curve) -> bool:
    """Whether the innermost stretch fails to climb above all the rest."""
    energies = curve.energies
    return not (np.isfinite(energies).all() and energies.argmax() == 0)


def _legend(subject: Subject) -> str:
    text = "Grey marks the nearest-neighbour distances in the training data. " * bool(
        subject.training.distances()
    )
    text += "The band is the committee's standard deviation. " * (len(subject.members) > 1)
    return text + f"Red marks a further minimum over {SPURIOUS_DEPTH} eV deep."


def dimers(subject: Subject) -> Section:
    curves = {
        f"{a}-{b}": [
            dimer_curve(member, a, b, subject.distances(a, b)) for member in subject.members
        ]
        for a, b in itertools.combinations_with_replacement(subject.elements, 2)
    }
    figure, axes = panels(min(len(curves), MAX_PANELS))
    for panel, (pair, members) in zip(axes, curves.items(), strict=False):
        draw(
            panel,
            members,
            subject.training.distances(pair),
            title=pair,
            xlabel="distance, Å",
            ylabel="eV",
        )
    found = Section("Dimers", [_legend(subject), Picture.of(figure, "Dimer energies")])
    if not subject.training.knows_lone_atoms:
        found.parts.append(
            "The fit had no lone atom of some element, so the data do not fix the depths of these "
            "curves, or any cohesive energy. `bobop info` says what the fit assumed for them."
        )
    found.findings += against_tables.dimers(subject.calculator)
    judge(found, "dimers", curves)
    return found


def crystals(subject: Subject) -> Section | None:
    if not (curves := subject.cohesive_curves):
        return None
    figure, axes = panels(len(curves))
    for panel, (name, members) in zip(axes, curves.items(), strict=True):
        draw(
            panel,
            members,
            subject.training.distances(),
            title=name,
            xlabel="shortest bond, Å",
            ylabel="eV/atom",
        )
    text = "Each structure is scaled evenly. " + _legend(subject)
    found = Section("Cohesive energy", [text, Picture.of(figure, "Cohesive energies")])
    judge(found, "evenly scaled cells", curves)
    return found


def bond_orders(subject: Subject) -> Section:
    first = subject.elements[0]
    structures = {"dimer": dimer(first, first, 1.0)} | subject.solids
    if subject.molecule is not None:
        structures[subject.molecule.get_chemical_formula()] = subject.molecule
    figure, (panel,) = panels(1, width=7)
    for name, atoms in structures.items():
        distances = subject.distances(first, first)[:: min(2 + len(atoms) // 50, MAX_STRIDE)]
        panel.plot(distances, bond_order_curve(subject.calculator, atoms, distances), label=name)
    if seen := subject.training.distances():
        panel.axvspan(*seen, color="0.88", zorder=0)
    panel.set(xlabel="shortest bond, Å", ylabel="b")
    figure.legend(loc="outside right upper", frameon=False)
    text = (
        "The order of the shortest bond, as each structure is scaled. It should tend to 1 when "
        "the atoms are far apart, and to 0 when they are crowded."
    )
    return Section("Bond order", [text, Picture.of(figure, "Bond orders")])
