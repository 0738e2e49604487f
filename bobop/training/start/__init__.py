"""Where a fit starts from: from scratch, from a pretrained model, or going on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from bobop.errors import InputError
from bobop.files import PathLike
from bobop.model import BOBOP, load


@dataclass(frozen=True)
class FromScratch:
    """The data give the starting values. By default the settings give the model."""

    model: BOBOP | None = None
    takes_values: bool = True  # if not, the preset keeps its own


@dataclass(frozen=True)
class FromPretrained:
    """A model that knows more than the data show, so nothing must make it forget.

    Attributes:
        elements: those whose zeros of energy come from its earlier data.
        in_place: whether it is the user's own object, which cannot gain elements.
    """

    model: BOBOP
    elements: Sequence[str] = ()
    in_place: bool = False

    @classmethod
    def of_file(cls, path: PathLike, options: Mapping[str, Any]) -> "FromPretrained":
        if options.get("preset", "default") != "default" or options.get("architecture"):
            raise InputError(f"{path} has its own shape: set no preset or architecture with --init")
        model = load(path)
        return cls(model, model.elements)


@dataclass(frozen=True)
class GoingOn:
    """The data include all that the model was fitted to.

    It has nothing to forget, so its weights decay and its cohesive energy is anchored.
    """

    model: BOBOP


Start: TypeAlias = FromScratch | FromPretrained | GoingOn


def gains_elements(start: Start) -> bool:
    return isinstance(start, GoingOn) or (isinstance(start, FromPretrained) and not start.in_place)
