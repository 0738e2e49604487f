"""A calculator's results, where some are properties that ASE does not know."""

from typing import Any

from ase.calculators.calculator import all_properties


class ResultTable(dict[str, Any]):
    """Gives any property by name, but lists only ASE's own.

    ASE passes the whole of `results` to places that refuse an unknown name, such as
    `atoms.get_properties` and `SinglePointCalculator`.
    """

    def __init__(self, results: dict[str, Any]) -> None:
        super().__init__((name, value) for name, value in results.items() if name in all_properties)
        self._further = {name: value for name, value in results.items() if name not in self.keys()}

    def __reduce__(self) -> tuple[Any, ...]:
        return ResultTable, (self | self._further,)

    def __missing__(self, name: str) -> Any:
        return self._further[name]

    def __contains__(self, name: object) -> bool:
        return name in self.keys() or name in self._further

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401
