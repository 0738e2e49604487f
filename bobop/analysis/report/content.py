"""What a report is made of. All text here is plain; the page escapes it."""

import io
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bobop.analysis.holes.findings import Finding, Level


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Picture:
    png: bytes
    description: str

    @classmethod
    def of(cls, figure: Figure, description: str) -> "Picture":
        figure.savefig(content := io.BytesIO(), format="png", dpi=120)
        return cls(content.getvalue(), description)


@dataclass
class Section:
    title: str
    parts: list[str | Table | Picture] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def find(self, level: Level, text: str) -> None:
        self.findings.append(Finding(level, text))


def panels(count: int, columns: int = 3, width: float = 3.2) -> tuple[Figure, list[Axes]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(width * columns, 2.7 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
