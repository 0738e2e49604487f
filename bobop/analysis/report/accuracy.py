"""The report's parity plots and table of errors."""

import numpy as np
from ase import units

from bobop.analysis import errors
from bobop.analysis.holes.findings import Level
from bobop.analysis.report.content import Picture, Section, Table, panels
from bobop.analysis.report.subject import Subject
from bobop.data.checks.survey import set_key
from bobop.data.labels import Array, Labels

POOR_FORCE_ERROR = 0.3  # of the forces' own size
MAX_POINTS = 20_000
_AXES = {"energy": "energy, eV/atom", "forces": "force, eV/Å", "stress": "stress, GPa"}


def section(subject: Subject) -> Section:
    found = Section("Errors")
    labelled = [atoms for atoms in subject.frames if Labels.of(atoms).present]
    if not labelled:
        found.find(Level.SKIPPED, "Accuracy was not measured: name labelled data after the model.")
        return found
    comparisons = errors.compare(subject.calculator, labelled)
    overall = errors.statistics(comparisons)
    pairs = {label: _pairs(subject, comparisons, label) for label in _AXES}
    pairs = {label: points for label, points in pairs.items() if points.size}
    if not pairs:
        return found
    figure, axes = panels(len(pairs))
    for panel, (label, points) in zip(axes, pairs.items(), strict=True):
        shown = points[:: 1 + len(points) // MAX_POINTS]
        panel.plot(*shown.T, ".", markersize=2 if len(shown) > 1000 else 5, alpha=0.6)
        panel.axline((points[0, 0],) * 2, slope=1, color="black", linewidth=0.6)
        panel.set(xlabel="data", ylabel="model", title=_AXES[label])
    rows = [*errors.statistics_by_group(comparisons).items(), ("all", overall)]
    headings, unit_row, *cells = errors.error_cells("config_type", rows[len(rows) == 2 :])
    found.parts += [
        "Energies are counted from the model's lone atoms.",
        Picture.of(figure, "Predictions against labels"),
        Table([f"{h}, {u}" if u else h for h, u in zip(headings, unit_row, strict=True)], cells),
    ]
    figures = [
        f"{overall[key]:.3g} {unit}"
        for key, unit in (("energy_rmse", "meV/atom"), ("force_rmse", "meV/Å"))
        if overall[key] is not None
    ]
    text, share = f"The RMSE on {len(labelled)} frames is {' and '.join(figures)}", 0.0
    if "forces" in pairs and (size := np.sqrt(np.mean(pairs["forces"][:, 0] ** 2))) > 0.01:
        share = overall["force_rmse"] / 1000 / size
        text += f", which is {share:.1%} of the forces' size"
    level = Level.PASSED
    if subject.training.recorded("structures") == set_key(subject.frames):
        level = Level.SKIPPED
        text += ". That is a training error, and new frames will have a larger one"
    if figures:
        found.find(Level.CAUTION if share > POOR_FORCE_ERROR else level, text + ".")
    return found


def _pairs(subject: Subject, comparisons: list[errors.Comparison], label: str) -> Array:
    """[points, 2]: the label, and the prediction."""
    lone = np.mean([file.tensors["isolated_energies"] for file in subject.files], axis=0)
    by_symbol = dict(zip(subject.files[0].elements, lone, strict=True))
    points = [np.zeros((0, 2))]
    for comparison in comparisons:
        atoms = comparison.atoms
        both = [getattr(labels, label) for labels in (Labels.of(atoms), comparison.predicted)]
        if any(value is None for value in both):
            continue
        values = np.reshape(both, (2, -1)).T
        if label == "energy":
            values = (values - sum(by_symbol[symbol] for symbol in atoms.symbols)) / len(atoms)
        points.append(values / units.GPa if label == "stress" else values)
    return np.concatenate(points)
