"""What VASP's two outputs share: its potentials' names, and the settings that spoil a label."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from ase.data import atomic_numbers

from bobop.data.collector import Collector
from bobop.data.formats.dft._steps import IN_A_FIELD, NOT_SELF_CONSISTENT, UNCONVERGED

TAGS = (
    *("ALGO", "EDIFF", "EFIELD", "EFIELD_PEAD", "IALGO", "IBRION", "ICHARG", "ISIF", "ISMEAR"),
    *("LCALCEPS", "LCHIMAG", "LEPSILON", "NELM", "NELMDL", "PSTRESS", "SCALEE"),
)
_BEYOND_DFT = re.compile(r"(?i)(ev|qp|sc)?g0?w|chi|acfdt|c?rpa|bse|tdhf|timeev|mp2")
_TRUNCATED_SYMBOLS = {"X": "Xe", "r": "Zr"}  # as some of VASP's potentials spell them
_LEAST_EDIFF = 1e-7  # eV: with EDIFF = 0 every step runs to NELM, and may well have converged


def symbol_number(symbol: str) -> int | None:
    return atomic_numbers.get(_TRUNCATED_SYMBOLS.get(symbol, symbol))


def title_number(title: str) -> int | None:
    """From a title such as "PAW_PBE Li_sv 10Sep2004", which users may have edited."""
    words = title.split()
    words = words[1:] if words and re.search(r"PAW|^\W*(US|NC|AE)(_|$)", words[0]) else words
    match = re.match(r"[A-Z][a-z]?(?![A-Za-z])", words[0]) if words else None
    return atomic_numbers.get(match[0]) if match else None


def elements(symbols: Sequence[str], titles: Sequence[str], collector: Collector) -> list[int]:
    """Each potential's own symbol, which its title must not contradict."""
    own, titled = list(map(symbol_number, symbols)), list(map(title_number, titles))
    if len(own) != len(titled):
        own = titled = own or titled
    stated = [None if a and b and a != b else a or b for a, b in zip(own, titled, strict=True)]
    named = ", ".join(repr(title.strip()) for title in titles)
    doubt = f"its potentials' titles ({named}) and symbols ({', '.join(symbols)})"
    return collector.elements(stated, f"{doubt} name no one element each")


@dataclass
class Tags:
    """The run's settings, as text."""

    values: dict[str, str] = field(default_factory=dict)

    def number(self, name: str, default: float = 0) -> float:
        """The largest in size, for a tag that has several."""
        try:
            words = self.values.get(name, "").upper().replace("D", "E").split()
            return max(map(float, words), key=abs, default=default)
        except ValueError:
            return default

    def is_on(self, name: str) -> bool:
        return self.values.get(name, "").strip(". ").upper().startswith("T")

    @property
    def has_response(self) -> bool:
        """Whether further cycles, which change no label, follow the ground state's."""
        perturbed = any(map(self.is_on, ("LEPSILON", "LCALCEPS", "LCHIMAG")))
        return perturbed or self.number("IBRION") in (7, 8)

    @property
    def partial_stress(self) -> str | None:
        return "stresses that ISIF < 2 leaves incomplete" if self.number("ISIF", 2) < 2 else None

    @property
    def tolerance(self) -> float:
        return max(self.number("EDIFF"), _LEAST_EDIFF)

    def fault(self, earlier_steps: int, iterations: int, change: float | None) -> str | None:
        """Why a step is no label. `change` is that of the energy in its last iteration."""
        frozen = self.number("ICHARG") >= 10 or self.number("IALGO") in (2, 3)
        if frozen or _BEYOND_DFT.match(self.values.get("ALGO", "").strip()):
            return NOT_SELF_CONSISTENT
        if self.number("EFIELD") or (self.is_on("LCALCEPS") and earlier_steps):
            return IN_A_FIELD
        if self.number("EFIELD_PEAD") and not self.is_on("LCALCEPS"):
            return IN_A_FIELD
        if self.number("SCALEE", 1) != 1:
            return "scaled by SCALEE"
        # VASP 5 reports EDIFF as reached even when it stops at NELM, or is told to by a STOPCAR.
        at_limit = 0 < self.number("NELM") <= iterations
        if change is None or "EDIFF" not in self.values:
            return UNCONVERGED if at_limit else None
        delayed = not earlier_steps and iterations <= abs(self.number("NELMDL"))
        if at_limit and delayed:  # the density has not yet been allowed to change
            return NOT_SELF_CONSISTENT
        return UNCONVERGED if abs(change) > self.tolerance * (1 if at_limit else 30) else None

    def warn(self, collector: Collector) -> None:
        if self.number("ISMEAR") == -5:
            collector.note(
                "with ISMEAR = -5 the forces and stress of a metal are not the energy's "
                "derivatives; unless the system has a gap, compute them with ISMEAR = 0 or 1"
            )
