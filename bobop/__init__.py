"""The body-ordered bond-order potential: fit it to DFT data, then run dynamics with it."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bobop.support import threads as _threads  # noqa: F401 - notes this process, to tell a fork
from bobop.support.moved import OldNames

if TYPE_CHECKING:
    from bobop.calculator import BOBOPCalculator
    from bobop.data import read_dataset
    from bobop.errors import InputError
    from bobop.graph import Graph
    from bobop.learning import learn
    from bobop.model import BOBOP, load
    from bobop.model.prediction import Prediction
    from bobop.registry import register
    from bobop.training import fit
    from bobop.training.helpers.callbacks import Callback

__version__ = "0.1.0"
__all__ = [
    "BOBOP",
    "BOBOPCalculator",
    "Callback",
    "Graph",
    "InputError",
    "Prediction",
    "fit",
    "learn",
    "load",
    "read_dataset",
    "register",
]

sys.meta_path.append(OldNames())

# Imported on first use, so that running a saved model never pays for torch.
_HOMES = {
    "BOBOP": "model",
    "BOBOPCalculator": "calculator",
    "Callback": "training.helpers.callbacks",
    "Graph": "graph",
    "InputError": "errors",
    "Prediction": "model.prediction",
    "fit": "training",
    "learn": "learning",
    "load": "model",
    "read_dataset": "data",
    "register": "registry",
}


def __getattr__(name: str) -> Any:
    if name in ("analysis", "blocks", "heads", "testing"):
        return import_module(f"bobop.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'bobop' has no attribute {name!r}")
    return getattr(import_module(f"bobop.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "analysis", "blocks", "heads", "testing"]
