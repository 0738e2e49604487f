"""A calculator's errors on labelled frames."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import BaseCalculator

from bobop.data.labels import Array, Labels, config_type, for_each
from bobop.engine.grade import TRUSTED
from bobop.support.terminal import table

# Each label's name in the results, its unit, and the factor from eV and Å.
_REPORTED = {
    "energy": ("energy", "meV/atom", 1000.0),
    "forces": ("force", "meV/Å", 1000.0),
    "stress": ("stress", "GPa", 1 / units.GPa),
}


@dataclass(frozen=True)
class Comparison:
    atoms: Atoms
    predicted: Labels
    grades: Array | None = None

    def errors(self, label: str) -> Array:
        """Each component's error, in the reported unit; none if the frame lacks the label."""
        reference, predicted = getattr(Labels.of(self.atoms), label), getattr(self.predicted, label)
        if reference is None or predicted is None:
            return np.zeros(0)
        errors = (predicted - np.asarray(reference)) * _REPORTED[label][2]
        if label == "stress":
            return errors[np.triu_indices(3)]
        if label == "forces" and (known := Labels.of(self.atoms).known) is not None:
            return errors[known]
        return np.ravel(errors / len(self.atoms) if label == "energy" else errors)


def compare(
    calculator: BaseCalculator, frames: Sequence[Atoms], graded: bool = False
) -> list[Comparison]:
    def predict(frame: Atoms) -> Comparison:
        atoms = Atoms(frame.numbers, frame.positions, cell=frame.cell, pbc=frame.pbc)
        atoms.calc = calculator
        grades = calculator.get_property("grades", atoms) if graded else None
        periodic = atoms.pbc.any() and atoms.cell.volume > 0
        stress = atoms.get_stress(voigt=False) if periodic else None
        predicted = Labels(atoms.get_potential_energy(), atoms.get_forces(), stress)
        return Comparison(frame, predicted, grades)

    return list(for_each(frames, predict))


def statistics(comparisons: Sequence[Comparison]) -> dict[str, Any]:
    """RMSE and MAE of each label, over components; None for a label that no frame has."""
    result: dict[str, Any] = {"frames": len(comparisons)}
    for label, (name, _, _) in _REPORTED.items():
        errors = np.concatenate([comparison.errors(label) for comparison in comparisons])
        result[f"{name}_rmse"] = float(np.sqrt(np.mean(errors**2))) if errors.size else None
        result[f"{name}_mae"] = float(np.mean(np.abs(errors))) if errors.size else None
    if grades := [c.grades.max(initial=0) for c in comparisons if c.grades is not None]:
        result["max_grade"] = float(max(grades))
        result["frames_over_grade_2"] = int(np.greater(grades, TRUSTED).sum())
    return result


def statistics_by_group(comparisons: Sequence[Comparison]) -> dict[str, dict[str, Any]]:
    groups = defaultdict(list)
    for comparison in comparisons:
        groups[config_type(comparison.atoms)].append(comparison)
    return {name: statistics(members) for name, members in sorted(groups.items())}


def worst(comparisons: Sequence[Comparison], count: int) -> list[Comparison]:
    """Frames by their largest RMSE of any label, relative to that label's over all frames."""
    overall = statistics(comparisons)
    scales = {key: value for key, value in overall.items() if key.endswith("_rmse") and value}

    def badness(comparison: Comparison) -> float:
        own = statistics([comparison])
        return max(((own[key] or 0.0) / scale for key, scale in scales.items()), default=0.0)

    return sorted(comparisons, key=badness, reverse=True)[:count]


def error_table(title: str, rows: Sequence[tuple[str, dict[str, Any]]]) -> str:
    return table(error_cells(title, rows))


def error_cells(title: str, rows: Sequence[tuple[str, dict[str, Any]]]) -> list[list[str]]:
    """The headings, their units, and a line for each row."""
    columns = [
        (f"{name}_{kind}", f"{name} {kind.upper()}", unit)
        for name, unit, _ in _REPORTED.values()
        for kind in ("rmse", "mae")
        if any(values[f"{name}_{kind}"] is not None for _, values in rows)
    ]
    lines = [
        [title, "frames", *(heading for _, heading, _ in columns)],
        ["", "", *(unit for _, _, unit in columns)],
    ]
    for name, values in rows:
        lines.append([name, str(values["frames"]), *(_figure(values[c[0]]) for c in columns)])
    return lines


def group_table(title: str, comparisons: Sequence[Comparison]) -> str:
    groups = list(statistics_by_group(comparisons).items())
    return error_table(
        title, [*(groups if len(groups) > 1 else []), ("all", statistics(comparisons))]
    )


def _figure(value: float | None) -> str:
    return "-" if value is None else f"{value:.{1 if value >= 10 else 2 if value >= 1 else 3}f}"
