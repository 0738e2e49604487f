"""What a user may say about how data are to be read."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from bobop.data import units
from bobop.data.elements import atomic_number

Keys = str | Sequence[str] | None


@dataclass(frozen=True)
class ReadOptions:
    """`read_dataset` describes each."""

    energy_key: Keys = None
    forces_key: Keys = None
    stress_key: Keys = None
    virial_key: Keys = None
    energy_unit: str | None = None
    length_unit: str | None = None
    type_map: Sequence[str] | None = None
    skip_bad: bool = False
    stress_unit: str | None = None
    flip_stress: bool = False
    head: str | None = None

    def __post_init__(self) -> None:
        self.units()
        if self.stress_unit:
            units.stress_unit(self.stress_unit)
        if isinstance(self.type_map, str):
            object.__setattr__(self, "type_map", self.type_map.replace(",", " ").split())
        for symbol in self.type_map or ():
            atomic_number(str(symbol))

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        """Those of `values` that are such options."""
        return {f.name: values[f.name] for f in dataclasses.fields(cls) if f.name in values}

    @cached_property
    def keys(self) -> dict[str, list[str]]:
        """The names given for each kind of label, in their order of preference."""
        found = {}
        for kind in ("energy", "forces", "stress", "virial"):
            given = getattr(self, f"{kind}_key") or []
            texts = [given] if isinstance(given, str) else given
            found[kind] = [
                name.strip() for text in texts for name in text.split(",") if name.strip()
            ]
        return found

    @cached_property
    def asked_keys(self) -> set[str]:
        return {name.lower() for names in self.keys.values() for name in names}

    def units(self, energy: str = "eV", length: str = "angstrom") -> tuple[float, float]:
        """The sizes of the units of energy and length: the user's, or else these."""
        return (
            units.energy_unit(self.energy_unit or energy),
            units.length_unit(self.length_unit or length),
        )
