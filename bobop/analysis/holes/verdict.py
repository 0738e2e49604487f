"""A quick form of the report's checks, in one line."""

import time
from collections.abc import Sequence
from typing import Any

from ase import Atoms

from bobop.analysis.holes import against_tables
from bobop.analysis.holes.attack import Attack
from bobop.analysis.holes.findings import Finding, Level
from bobop.analysis.holes.targets import Training, from_data
from bobop.calculator import BOBOPCalculator

DIMERS, CELLS, RELAXATION_STEPS = 30, 60, 160
STEPS_A_SECOND = 100  # of a hot run, for each second that the check may take


def quick_verdict(
    calculator: BOBOPCalculator, provenance: dict[str, Any], frames: Sequence[Atoms], seconds: float
) -> Finding:
    training = Training(calculator, provenance)
    attack = Attack(training, time.monotonic() + seconds)
    findings = against_tables.dimers(calculator, DIMERS)
    targets = from_data(frames, attack.evaluate, RELAXATION_STEPS)
    attack.run(targets, CELLS, max(round(STEPS_A_SECOND * seconds), 50))
    findings += attack.findings()
    findings += against_tables.cohesion(calculator, attack.targets, training.knows_lone_atoms)
    worst = max(findings, key=lambda finding: finding.level)
    if worst.level > Level.PASSED:
        lead = "not safe far from its data" if worst.level == Level.FAILED else "use with care"
        return Finding(worst.level, f"{lead}. {worst.text} `bobop report` tells more.")
    if not attack.has_heated:
        text = "unknown, as the quick check finished no hot run; run `bobop report`."
        return Finding(Level.SKIPPED, text)
    text = f"no fault in the dimers, {attack.tried()}; `bobop report` tries much more."
    return Finding(Level.PASSED, text)
