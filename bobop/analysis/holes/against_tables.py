"""A model's dimers and cohesive energies, beside the published ones."""

import itertools
from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from bobop import chemistry
from bobop.analysis.curves import lone_energy
from bobop.analysis.holes.findings import Finding, Level, named
from bobop.analysis.holes.targets import Target
from bobop.calculator import BOBOPCalculator

DEEPEST = 12.0  # eV; no molecule has a stronger bond than carbon monoxide's 11.2
DIMER_FACTORS = (2.0, 4.0)  # on the depth: for caution either way, and for failure if deeper
DIMER_SLACK = 0.3  # eV, since a weak bond's depth hardly matters
COHESION_FACTORS = (1.33, 2.0)  # for caution and for failure, either way
_LENGTHS = np.geomspace(0.6, 2.4, 36)  # as shares of the tables'


def dimers(calculator: BOBOPCalculator, most: int | None = None) -> list[Finding]:
    """Of all pairs of elements, or of `most` of them. Only a measured one can be too shallow."""
    symbols = sorted(calculator.elements, key=atomic_numbers.__getitem__)
    pairs = list(itertools.combinations_with_replacement(symbols, 2))
    deep, doubtful, judged = [], [], 0
    for pair in pairs[:: 1 + (len(pairs) - 1) // (most or len(pairs))]:
        if (known := chemistry.dimer(*(atomic_numbers[symbol] for symbol in pair))) is None:
            continue
        atoms, energies, judged = Atoms(pair), [], judged + 1
        for length in (*known.length * _LENGTHS, 100.0):
            atoms.positions[1, 0] = length
            energies.append(calculator._evaluate(atoms).energy)
        depth = energies[-1] - np.min(energies)
        source = "measured" if known.measured else "estimated"
        text = f"{'-'.join(pair)} {depth:.1f} eV ({source}: {known.depth:.1f})"
        caution, failure = (factor * known.depth + DIMER_SLACK for factor in DIMER_FACTORS)
        if not depth < min(DEEPEST, failure + 1):
            deep.append(text)
        elif depth > caution or (
            known.measured and depth < known.depth / DIMER_FACTORS[0] - DIMER_SLACK
        ):
            doubtful.append(text)
    found = [Finding(Level.FAILED, f"These dimers are far too deep: {named(deep)}.")] * bool(deep)
    if doubtful:
        text = f"These dimers are off the tables by over a factor of 2: {named(doubtful)}."
        found.append(Finding(Level.CAUTION, text))
    if judged and not found:
        found.append(Finding(Level.PASSED, "The dimers' depths agree with the tables."))
    if judged < len(pairs):
        text = (
            f"{len(pairs) - judged} of the {len(pairs)} dimers were not compared with the tables."
        )
        found.append(Finding(Level.SKIPPED, text))
    return found


def cohesion(
    calculator: BOBOPCalculator, targets: Sequence[Target], knows_lone_atoms: bool
) -> list[Finding]:
    """Where the data hold the lone atoms, a difference is their method's, and no failure."""
    texts: dict[Level, list[str]] = {}
    for target in targets:
        formula, alone = target.material.formula, target.is_molecule
        if target.level is None or not (expected := chemistry.cohesive_energy(formula, alone)):
            continue
        found = lone_energy(calculator, Atoms(formula).symbols) / len(formula) - target.level
        factor = max(found / expected, expected / found) if found > 0 else np.inf
        # Like a dimer's, a small cohesive energy is allowed a larger share of error.
        steps = sum(factor > limit for limit in COHESION_FACTORS) * (abs(found - expected) > 0.1)
        level = Level(Level.PASSED + min(steps, 2 - knows_lone_atoms))
        text = f"{target.name} {found:.2f} eV/atom (about {expected:.1f} is expected)"
        texts.setdefault(level, []).append(text)
    leads = {
        Level.PASSED: "The cohesive energy is plausible",
        Level.CAUTION: "The cohesive energy is doubtful",
        Level.FAILED: "The cohesive energy is off by over a factor of 2",
    }
    return [Finding(level, f"{leads[level]}: {named(items)}.") for level, items in texts.items()]
