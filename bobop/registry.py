"""Blocks to plain data and back. A model file can name only the classes registered here."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from bobop.errors import InputError

Block = TypeVar("Block", bound=type)

_classes: dict[str, type] = {}
_names: dict[type, str] = {}


class NotRegistered(InputError):
    """A model's file names a block that this program has not defined."""


def register(name: str) -> Callable[[Block], Block]:
    """Class decorator that lets models with this block be saved, and loaded again.

    The block must keep each constructor argument as an attribute of the same name. Arguments
    may be numbers, strings, booleans, None, registered blocks, or lists of these.

    Args:
        name: what model files call the class, such as "mylab.GaussianBasis".
    """
    if not isinstance(name, str):
        raise TypeError('register needs a name: write @bobop.register("mylab.MyBlock")')

    def decorate(cls: Block) -> Block:
        holder = _classes.get(name, cls)
        # The same class may be defined again, as it is when a notebook cell is rerun.
        if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"{name!r} is already the name of {holder.__qualname__}")
        if name.startswith("bobop.") and not cls.__module__.startswith("bobop."):
            raise ValueError(f"names that start with 'bobop.' are reserved, got {name!r}")
        _classes[name] = cls
        _names[cls] = name
        return cls

    return decorate


def name_of(block: Any) -> str:
    return _names.get(type(block), type(block).__qualname__)


def describe(value: Any, must_load: bool = True) -> Any:
    """A block, or one of its arguments, as data that JSON can hold.

    Unless it must load again, a block that cannot be described is only named.
    """
    try:
        return _describe(value, must_load)
    except InputError:
        if must_load:
            raise
        return {"class": name_of(value), "arguments": {}}


def _describe(value: Any, must_load: bool) -> Any:
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) not in _names:
        if isinstance(value, list | tuple) or type(value).__name__ == "ModuleList":
            return [describe(item, must_load) for item in value]
        if getattr(value, "shape", None) == () and not hasattr(value, "requires_grad"):
            return value.item()
        raise InputError(
            f"cannot save a {type(value).__name__}: a block needs @bobop.register(name) on its "
            "class, and its arguments must be numbers, strings, lists or registered blocks"
        )
    arguments: dict[str, Any] = {}
    if "__init__" not in _defined_outside_torch(type(value)):
        return {"class": _names[type(value)], "arguments": arguments}
    for argument in inspect.signature(type(value)).parameters:
        if not hasattr(value, argument):
            raise InputError(
                f"cannot save {type(value).__name__}: its constructor must keep the argument "
                f"{argument!r} as self.{argument}"
            )
        arguments[argument] = describe(getattr(value, argument), must_load)
    return {"class": _names[type(value)], "arguments": arguments}


def _defined_outside_torch(cls: type) -> set[str]:
    own = (base for base in cls.__mro__[:-1] if not base.__module__.startswith("torch."))
    return {name for base in own for name in vars(base)}


def rebuild(description: Any) -> Any:
    """The inverse of `describe`, with freshly initialised parameters."""
    if isinstance(description, list):
        return [rebuild(item) for item in description]
    if not isinstance(description, dict):
        return description
    name = description["class"]
    if name not in _classes:
        raise NotRegistered(
            f"the model uses the block {name!r}, which is not registered; in Python, import the "
            "module that defines it with @bobop.register before loading"
        )
    arguments = {key: rebuild(value) for key, value in description["arguments"].items()}
    return _classes[name](**arguments)
