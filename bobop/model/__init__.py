"""The potential, its prediction, its presets and its certificate."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from bobop.model.potential import BOBOP, load, restore
    from bobop.model.sharing import share_between_elements

__all__ = ["BOBOP", "load", "restore", "share_between_elements"]


def __getattr__(name: str) -> Any:
    """Imported on first use, since the architectures and the certificate need no torch."""
    if name not in __all__:
        raise AttributeError(f"module 'bobop.model' has no attribute {name!r}")
    home = "sharing" if name == "share_between_elements" else "potential"
    return getattr(import_module(f"bobop.model.{home}"), name)
