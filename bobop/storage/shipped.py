"""The fitted models that come with bobop."""

import os
from pathlib import Path

from bobop.files import PathLike

FOLDER = Path(__file__).with_name("models")
NAMES = ("silicon", "molybdenum", "water", "ethanol", "3bpa")


def locate(model: PathLike) -> Path:
    """A file of the user's own comes before a shipped model of the same name."""
    name = os.fspath(model).lower()
    if name in NAMES and not Path(model).is_file():
        return FOLDER / f"{name}.bobop"
    return Path(model)
