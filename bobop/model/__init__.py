"""The potential, its prediction, its presets and its certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bobop.model.potential import BOBOP, load, restore

__all__ = ["BOBOP", "load", "restore"]


def __getattr__(name: str) -> Any:
    """Imported on first use, since the architectures and the certificate need no torch."""
    if name not in __all__:
        raise AttributeError(f"module 'bobop.model' has no attribute {name!r}")
    return getattr(import_module("bobop.model.potential"), name)
