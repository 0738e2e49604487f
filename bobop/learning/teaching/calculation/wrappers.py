"""Looking inside a calculator that wraps others, such as a sum of DFT and a dispersion term."""

import json
from collections.abc import Iterable, Iterator, Mapping
from numbers import Real
from pathlib import PurePath
from types import MethodType, ModuleType
from typing import Any

import numpy as np
from ase import Atoms

DEPTH = 8  # attributes and items, from the outer calculator
# Parameters with these in their names say where and how fast a code runs, and not what it gives.
_INCIDENTAL = ("dir", "path", "command", "label", "txt", "port", "socket", "ncore", "npar", "kpar")


def is_calculator(value: Any) -> bool:
    try:
        return hasattr(value, "get_forces") and not isinstance(value, type | Atoms)
    except Exception:  # an object may answer an unknown name in any way
        return False


def attributes_of(value: Any) -> dict[str, Any]:
    return getattr(value, "__dict__", {})


def parts_of(calculator: Any) -> list[Any]:
    """The calculator, and then each that it holds in an attribute, a list or another object."""
    seen: set[int] = set()
    found, level = [], [calculator]
    for _ in range(DEPTH):
        level = list({id(value): value for value in level if id(value) not in seen}.values())
        seen.update(map(id, level))
        found += [value for value in level if is_calculator(value)]
        level = [item for value in level for item in _held_by(value) if _may_hold(item)]
    return found


def _may_hold(value: Any) -> bool:
    is_plain = isinstance(value, str | Real | np.ndarray | Atoms | type | ModuleType | None)
    # A network has thousands of members, and a logger leads to all the others.
    homes = (str(kind.__module__) for kind in type(value).__mro__)
    return not is_plain and not any(home.startswith(("torch.", "logging")) for home in homes)


def _held_by(value: Any) -> Iterable[Any]:
    """A subclass's own methods are not called, since they may do anything."""
    if isinstance(value, dict):
        return list(dict.values(value))
    for kind in (list, tuple, set):
        if isinstance(value, kind):
            return list(kind.__iter__(value))  # type: ignore[arg-type]
    if isinstance(value, MethodType):
        return [value.__self__]
    return list(attributes_of(value).values())


def words_of(calculator: Any) -> Iterator[str]:
    """The text among its settings, which is where it names its command and its input files."""
    level = [calculator]
    for _ in range(DEPTH):
        level = [item for value in level for item in _held_by(value)]
        yield from (str(v) for v in level if isinstance(v, str | PurePath))
        level = list({id(v): v for v in level if _may_hold(v) and not is_calculator(v)}.values())


def settings_of(calculator: Any) -> dict[str, str]:
    """Each part's class and parameters, by which two teachers can be told apart."""
    found: dict[str, str] = {}
    for place, part in enumerate(parts_of(calculator)):
        name = type(part).__name__ + f"[{place}]" * (place > 0)
        own = attributes_of(part)
        found |= {name: "in use", **dict(_flat(name, own.get("parameters")))}
        found |= dict(_flat(f"{name}.weights", getattr(own.get("mixer"), "weights", None)))
    return found


def _flat(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Mapping):
        for key, item in value.items():
            if not any(word in str(key).lower() for word in _INCIDENTAL):
                yield from _flat(f"{name}.{key}", item)
    elif value is not None:
        yield name, json.dumps(value, default=_plain, skipkeys=True)


def _plain(value: Any) -> Any:
    """Any other object's text would hold its address."""
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else type(value).__name__
