"""What a fit shows and leaves behind: a progress bar, a log and a learning curve."""

import json
import math
import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from bobop.files import replacing
from bobop.storage.provenance import validation_errors

_BAR = "{percentage:3.0f}%|{bar:20}| {desc}"
_LINES = 20  # of progress, where there is no terminal to draw a bar on
_QUIET_SECONDS = 5


class Monitor:
    def __init__(self, show: bool, show_errors: bool = True) -> None:
        self._show, self._show_errors = show, show_errors
        self._bar = tqdm(total=1.0, bar_format=_BAR, disable=not (show and sys.stderr.isatty()))
        self._errors = ""
        self._printed = (0.0, 0.0)

    def validated(self, entry: dict[str, Any]) -> None:
        known = self._show_errors and validation_errors(entry)
        self._errors = f", epoch {entry['epoch']:.0f}" + (f", RMSE {known}" if known else "")

    def update(self, progress: float, seconds: float, seconds_left: float | None) -> None:
        left = "until validation stalls"
        if seconds_left is not None:
            left = f"{tqdm.format_interval(seconds_left)} left"
        text = f"{tqdm.format_interval(seconds)} gone, {left}{self._errors}"
        if not self._bar.disable:
            self._bar.set_description_str(text, refresh=False)
            self._bar.update(progress - self._bar.n)
        elif self._show and seconds > self._printed[1] + _QUIET_SECONDS:  # noqa: SIM102
            if progress > self._printed[0] + 1 / _LINES or seconds > self._printed[1] + 60:
                self._printed = progress, seconds
                print(f"{100 * progress:3.0f}% {text}", file=sys.stderr, flush=True)

    def close(self) -> None:
        self._bar.close()


def finite_or_none(value: float) -> float | None:
    """JSON has no NaN."""
    return value if math.isfinite(value) else None


def write_log(path: Path, history: list[dict[str, Any]]) -> None:
    with replacing(path) as temporary:
        temporary.write_text("".join(json.dumps(entry) + "\n" for entry in history))


def plot_learning_curve(path: Path, history: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.2), layout="constrained")
    panels = {
        "valid_loss": "validation loss",
        "valid_energy_rmse": "energy RMSE (meV/atom)",
        "valid_force_rmse": "force RMSE (meV/Å)",
    }
    for axes, (key, title) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        if points := [(entry["seconds"], entry[key]) for entry in history if entry[key]]:
            axes.semilogy(*zip(*points, strict=True), ".-", markersize=3)
        axes.set(xlabel="seconds", title=title)
    with replacing(path) as temporary:
        figure.savefig(temporary, dpi=110, format="png")
