"""What each round found, as a table and a plot, and whether the rounds are done."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from bobop.files import replacing

Round = dict[str, Any]

CALM_ROUNDS = 2  # in a row, none of whose runs stops
SETTLED_GAIN, SMALL_ERROR = 0.05, 0.02  # shares: of the earlier error, and of the forces' size
_COLUMNS = {
    "round": ("round", "", "d"),
    "labels": ("labels", "in all", "d"),
    "failed": ("failed", "", "d"),
    "wild": ("wild", "in all", "d"),
    "picoseconds": ("explored", "ps", ".1f"),
    "stopped": ("runs", "stopped", "d"),
    "grade": ("largest", "grade", ".2f"),
    "energy_rmse": ("energy", "meV/atom", ".1f"),
    "force_rmse": ("force", "meV/Å", ".1f"),
    "force_share": ("of the", "forces", ".1%"),
    "seconds": ("time", "s", ".0f"),
}


def headings() -> str:
    lines = ("".join(f"{names[k]:>9}" for names in _COLUMNS.values()) for k in (0, 1))
    return "\n".join(["Errors are on each round's new frames, before they are fitted.", *lines])


def line(entry: Round) -> str:
    cells = ("" if entry.get(k) is None else format(entry[k], c[2]) for k, c in _COLUMNS.items())
    return "".join(f"{cell:>9}" for cell in cells)


def has_converged(rounds: Sequence[Round]) -> bool:
    """The latest runs stayed inside the data, and the error on their frames no longer falls."""
    scored = [entry for entry in rounds if entry.get("force_share") and entry.get("runs")]
    recent, earlier = scored[-CALM_ROUNDS:], scored[-2 * CALM_ROUNDS : -CALM_ROUNDS]
    if not earlier or any(entry["stopped"] or not entry["full_length"] for entry in recent):
        return False
    now, before = (sum(e["force_share"] for e in part) / len(part) for part in (recent, earlier))
    return now < SMALL_ERROR or abs(now - before) < SETTLED_GAIN * before


def plot(path: Path, rounds: Sequence[Round]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = {
        "force_rmse": "force RMSE on new frames (meV/Å)",
        "energy_rmse": "energy RMSE on new frames (meV/atom)",
        "grade": "largest grade of the runs",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        points = [(e["labels"] - e["new"], e[key]) for e in rounds if e.get(key) is not None]
        if points:
            axes.plot(*zip(*points, strict=True), "o-", markersize=4)
        axes.set(xlabel="labels that the student had", title=title, ylim=(0, None))
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format="png")
