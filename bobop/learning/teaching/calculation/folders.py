"""A fresh folder for each calculation, so that none can read what another has written."""

import contextlib
import functools
import os
import re
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock

from bobop.learning.teaching.calculation.wrappers import attributes_of, words_of

PREFIX = "bobop-frame-"
_ATTRIBUTES = ("directory", "_directory", "workdir", "work_dir", "rundir", "run_dir")
_SEPARATORS = re.compile(r""">+\s*\S+|[\s<;&|='"]+""")
_LOCK = ".bobop-lock"

_watched = threading.local()


class UsesCurrentFolder(BaseException):
    """Stops a calculator that is about to work in the folder that all calculations share."""


class _Folder:
    """`root` is new, and `work` is the place in it that stands for the calculator's `home`.

    It has the empty sub-folders of the calculation before it, which a calculator may have made
    once and for all.
    """

    def __init__(self, name: str, home: Path, texts: Iterable[str]) -> None:
        self._home, self._inputs = home, _named(home, texts)
        self._base = Path(os.path.commonpath([home, *(path.parent for path in self._inputs)]))
        with contextlib.suppress(OSError):
            home.mkdir(parents=True, exist_ok=True)
        earlier = max(home.glob(f"{PREFIX}*"), default=None)
        parent = home if os.access(home, os.W_OK) else None
        self.root = Path(tempfile.mkdtemp(prefix=f"{PREFIX}{name}-", dir=parent))
        for folder, _, _ in os.walk(earlier) if earlier else ():
            (self.root / os.path.relpath(folder, earlier)).mkdir(parents=True, exist_ok=True)
        self.work = self.root / home.relative_to(self._base)
        self.work.mkdir(parents=True, exist_ok=True)

    def stock(self, command: Iterable[str]) -> None:
        """Copies the files that the settings or the command name. Links would be shared."""
        for path in self._inputs | _named(self._home, command):
            if not path.is_relative_to(self._base):
                continue
            copy = self.root / path.relative_to(self._base)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.is_dir():
                others = shutil.ignore_patterns(f"{PREFIX}*")
                shutil.copytree(
                    path, copy, ignore=others, copy_function=_copy_if_missing, dirs_exist_ok=True
                )
            else:
                _copy_if_missing(path, copy)


def _copy_if_missing(source: Any, target: Any) -> None:
    if not Path(target).exists():
        shutil.copy(source, target)


def _named(home: Path, texts: Iterable[str]) -> set[Path]:
    """What exists under the relative paths among these words, less a command's output."""
    words = {word for text in texts for word in (text, *_SEPARATORS.split(text))}
    paths = {Path(os.path.normpath(home / w)) for w in words if not Path(w).is_absolute()}
    # Path.exists raises for a word that is too long to be a name.
    return {p for p in paths if not home.is_relative_to(p) and os.path.exists(p)}  # noqa: PTH110


@contextlib.contextmanager
def fresh_folders(
    name: str, parts: Sequence[Any], enter: bool, shared: bool
) -> Iterator[list[Path]]:
    """Points each calculator at a new folder inside its own, and yields those folders.

    Args:
        name: the frame's.
        parts: the calculator, and those that it wraps.
        enter: whether the current folder is a new one too. If it is not, the user's relative paths
            keep their meaning, and a file that is about to be written there raises
            UsesCurrentFolder. A log may be added to.
        shared: whether other calculations run at the same time. A program that is about to start
            in the current folder then raises that too, and calculations that write to one full
            path take turns.
    """
    here = Path.cwd()
    places = [
        (own, key, Path(os.path.normpath(here / own[key])), own[key])
        for own in map(attributes_of, parts)
        for key in _ATTRIBUTES
        if isinstance(own.get(key), str | Path)
    ]
    texts = {text for part in parts for text in words_of(part)} - {str(p[3]) for p in places}
    homes = {home for _, _, home, _ in places} | ({here} if enter else set())
    made = {home: _Folder(name, home, texts) for home in homes}
    current = made[here].work if enter else here
    try:
        for own, key, home, value in places:
            path = made[home].work  # kept relative if it was, since some codes cut a long one short
            own[key] = type(value)(path if os.path.isabs(value) else os.path.relpath(path, current))  # noqa: PTH117
        _listen()
        with contextlib.ExitStack() as held:
            _watched.state = list(made.values()), enter, shared, held, set()
            if enter:
                held.enter_context(contextlib.chdir(current))
            yield [folder.root for folder in made.values()]
    finally:
        _watched.state = None
        for own, key, _, value in places:
            own[key] = value
        for folder in made.values():
            if not any(files for _, _, files in os.walk(folder.root)):
                shutil.rmtree(folder.root, ignore_errors=True)


@functools.cache
def _listen() -> None:
    sys.addaudithook(_audit)


def _audit(event: str, arguments: tuple[Any, ...]) -> None:
    if event not in ("open", "subprocess.Popen", "os.system"):
        return
    if (state := getattr(_watched, "state", None)) is None:
        return
    folders, has_entered, shared, held, locked = state
    if event == "open":
        place, _, flags = arguments
        if isinstance(place, int) or flags & os.O_APPEND or not flags & (os.O_WRONLY | os.O_RDWR):
            return
        if flags & os.O_EXCL or os.fsdecode(place).endswith(_LOCK):  # no other can be using it
            return
        command = None
    else:
        _, command, place, _ = arguments if event != "os.system" else (None, arguments, None, None)
    path = Path(os.fsdecode(place or os.curdir))
    own = [f for f in folders if path.resolve().is_relative_to(f.root.resolve())]
    if own and command:
        own[0].stock(map(os.fsdecode, command))
    is_here = not path.is_absolute() or Path.cwd() in (path, path.parent)
    if is_here and not (own or has_entered) and (shared or not command):
        raise UsesCurrentFolder
    is_file = not command and (path.is_file() or not path.exists())
    if shared and is_file and not own and path not in locked:
        locked.add(path)
        with contextlib.suppress(OSError, NotImplementedError):
            held.enter_context(filelock.FileLock(path.with_name(f".{path.name}{_LOCK}")))
