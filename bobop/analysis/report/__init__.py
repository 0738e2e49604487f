"""One page on whether a model can be trusted."""

from dataclasses import dataclass
from typing import Any

from bobop.analysis.holes.findings import Finding, Level
from bobop.analysis.report import accuracy, curves, guarantees, molecule, properties
from bobop.analysis.report.content import Section
from bobop.analysis.report.page import render
from bobop.analysis.report.subject import Subject
from bobop.files import PathLike, replacing

_HEADLINES = {
    Level.PASSED: "No unphysical behaviour was found in what was tried.",
    Level.CAUTION: "Nothing collapses, but use this model with care.",
    Level.FAILED: "This model is not safe far from its data.",
}


@dataclass(frozen=True)
class Report:
    """`findings` has the gravest first, and `page` is the whole of it as HTML."""

    level: Level
    findings: list[Finding]
    page: str

    def lines(self) -> list[str]:
        rows = (f"  {finding.level.name.lower():8} {finding.text}" for finding in self.findings)
        return [_HEADLINES[self.level], *rows]

    def write_page(self, path: PathLike) -> None:
        with replacing(path) as temporary:
            temporary.write_text(self.page, encoding="utf-8", errors="backslashreplace")

    def plain(self) -> dict[str, Any]:
        return {
            "verdict": self.level.name.lower(),
            "headline": _HEADLINES[self.level],
            "findings": [{"level": f.level.name.lower(), "text": f.text} for f in self.findings],
        }


def write_up(subject: Subject) -> Report:
    writers = (
        accuracy.section,
        curves.dimers,
        curves.crystals,
        molecule.section,
        curves.bond_orders,
        properties.section,
        properties.search,
        guarantees.certificate,
        guarantees.origin,
    )
    sections: list[Section] = [found for write in writers if (found := write(subject))]
    findings = [finding for section in sections for finding in section.findings]
    findings.sort(key=lambda finding: -finding.level)
    level = max(Level.PASSED, findings[0].level)
    page = render(subject.name, level, _HEADLINES[level], findings, sections)
    return Report(level, findings, page)
