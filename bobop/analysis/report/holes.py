"""The report's search for holes, and its check of the cohesive energy."""

import time
from collections.abc import Iterator

from bobop.analysis.holes import against_tables, targets
from bobop.analysis.holes.attack import Attack
from bobop.analysis.holes.hull import formula_of
from bobop.analysis.report.content import Picture, Section, panels
from bobop.analysis.report.subject import Subject
from bobop.data.labels import Labels

SECONDS = 60.0
STEPS_A_CELL = 10  # a hot run has this many steps for each random cell of the search
RELAXATION_STEPS = 1000


def section(subject: Subject, cells: int) -> Section:
    training = subject.training
    attack = Attack(training, time.monotonic() + SECONDS)
    attack.run(_targets(subject, attack), cells, STEPS_A_CELL * cells)
    found = Section("Heat, pressure and random cells", findings=attack.findings())
    found.findings += against_tables.cohesion(
        subject.calculator, attack.targets, training.knows_lone_atoms
    )
    shown = [
        (target, ends)
        for target, ends in zip(attack.targets, attack.ends, strict=True)
        if target.level is not None and ends and not target.is_molecule
    ]
    if not shown:
        return found
    figure, axes = panels(len(shown), columns=2, width=4.5)
    for panel, (target, ends) in zip(axes, shown, strict=True):
        assert target.level is not None
        for is_random, mark, label in ((True, ".", "random cells"), (False, "x", "hot runs")):
            own = [end for end in ends if end.is_random == is_random]
            volumes = [end.atoms.cell.volume / len(end.atoms) for end in own]
            panel.plot(volumes, [end.energy - target.level for end in own], mark, label=label)
        panel.axhline(0, color="black", linewidth=0.6)
        panel.set(title=target.name, xlabel="Å³/atom", ylabel="eV/atom above the ground state")
    axes[0].legend(frameon=False)
    found.parts += [
        f"The ends of {attack.tried()}, each quenched at no pressure. The runs are at about the "
        "melting point and twice it, as the cohesive energy suggests it, and at 0 and 30 GPa.",
        Picture.of(figure, "Energies and volumes of quenched structures"),
    ]
    return found


def _targets(subject: Subject, attack: Attack) -> Iterator[targets.Target]:
    """From the data if they have energies, else from whatever structures are at hand."""
    own, solids = [subject.given] if subject.given else [], subject.relaxed_solids
    if any(Labels.of(atoms).energy is not None for atoms in subject.frames):
        found = list(targets.from_data(subject.frames, attack.evaluate, RELAXATION_STEPS))
        yield from found
        own = [a for a in own if formula_of(a) not in {t.material.formula for t in found}]
        yield from (
            targets.from_structure(a, attack.evaluate, RELAXATION_STEPS, False) for a in own
        )
        return
    if not own:
        whole = [(name, end.atoms) for name, end in solids.items() if not end.collapsed]
        own = [atoms for name, atoms in whole if name != "graphene"][:1]
    if not own and subject.molecule is not None and not subject.training.volumes:
        own = [subject.molecule]
    guesses = [targets.from_structure(a, attack.evaluate, RELAXATION_STEPS, False) for a in own]
    yield from targets.from_provenance(subject.training, guesses)
