"""Pickles name a class by its module, so the modules that have moved keep their old names too."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "bobop.backends": "bobop.calculator.backends",
    "bobop.prediction": "bobop.model.prediction",
    "bobop.analysis.elasticity": "bobop.analysis.properties.elasticity",
    "bobop.analysis.shock": "bobop.analysis.properties.shock",
    "bobop.analysis.vibrations": "bobop.analysis.properties.vibrations",
}


class OldNames:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_MOVED[module.__name__])
