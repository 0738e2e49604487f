"""Where a fit starts from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from bobop.errors import InputError
from bobop.files import PathLike
from bobop.model import BOBOP, load


@dataclass(frozen=True)
class Start:
    """Where a fit starts from.

    Attributes:
        model: by default, one built from the settings.
        initialize: whether to take its starting values from the data.
        extend: whether it may be given the elements in the data that it lacks.
        goes_on: whether the data include all that the model was fitted to. It then has nothing to
            forget, so its weights decay and its cohesive energy is anchored, as in a fresh fit.
        pretrained: the elements whose zeros of energy come from other data.
    """

    model: BOBOP | None = None
    initialize: bool = True
    extend: bool = False
    goes_on: bool = False
    pretrained: Sequence[str] = ()

    @classmethod
    def fine_tuning(cls, path: PathLike, options: Mapping[str, Any]) -> "Start":
        if options.get("preset", "default") != "default" or options.get("architecture"):
            raise InputError(f"{path} has its own shape: set no preset or architecture with --init")
        model = load(path)
        return cls(model, initialize=False, extend=True, pretrained=model.elements)
