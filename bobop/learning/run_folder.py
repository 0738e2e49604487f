"""The folder in which a run keeps every frame, every label and its own state.

Each file appears in one step, so whatever a kill leaves is whole. docs/learning.md lists them.
"""

import contextlib
import itertools
import json
import logging
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ase.io
import filelock
from ase import Atoms

from bobop.data.labels import SOURCE
from bobop.data.writing import write_xyz
from bobop.errors import InputError
from bobop.files import replacing

log = logging.getLogger("bobop")

VERSION = 2


def read_frames(path: Path) -> list[Atoms]:
    try:
        return list(ase.io.iread(path, format="extxyz", do_not_split_by_at_sign=True))
    except (OSError, ValueError, LookupError, RuntimeError) as error:
        raise InputError(f"{path}: is damaged ({error}); restore it, or remove it") from error


class RunFolder(contextlib.ExitStack):
    """A frame's name, such as "03-012", is its round and its place in that.

    Within a `with` block, no other run can use the folder.
    """

    def __init__(self, output: Path) -> None:
        super().__init__()
        self._is_locked = False
        self.path = output.with_name(output.name + ".learning")
        self._labels, self._state = self.path / "labels", self.path / "state.json"
        self._read: dict[str, Atoms] = {}

    def __enter__(self) -> "RunFolder":
        if self.path.is_dir():
            self._lock()
        return self

    def _lock(self) -> None:
        """The system frees it when this process ends, however that happens."""
        try:
            self.enter_context(filelock.FileLock(self.path / "lock", timeout=0))
        except filelock.Timeout:
            raise InputError(
                f"{self.path}: is locked by a run that is still going; end that one, or choose "
                "another name for the output"
            ) from None
        except NotImplementedError:
            log.warning("%s: this file system has no locks; start no second run here", self.path)
        self._is_locked = True

    @property
    def exists(self) -> bool:
        return self._state.exists()

    def check_is_free(self, force: bool) -> None:
        if self.exists and not force:
            raise InputError(
                f"{self.path}: holds an earlier run; pass --resume to go on with it, or --force "
                "to start again"
            )

    def begin(self, force: bool) -> Path | None:
        """Returns the place that an earlier run's folder, with its labels, was moved to."""
        moved = None
        if not self._is_locked:  # another run may have begun since this one looked
            self.path.mkdir(exist_ok=True)
            self._lock()
            self.check_is_free(force)
        if self.exists or any(self._labels.glob("*.xyz")):
            names = (self.path.with_name(f"{self.path.name}.{k}") for k in itertools.count(1))
            moved = self.path.rename(next(name for name in names if not name.exists()))
            self.close()
            self.path.mkdir(exist_ok=True)
            self._lock()
        self._labels.mkdir(exist_ok=True)
        return moved

    def read_state(self) -> dict[str, Any]:
        try:
            state = json.loads(self._state.read_text(encoding="utf-8"))
            version = int(state["version"])
            missing = {"plan", "teacher", "rounds", "seconds"} - set(state)
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{self._state}: is damaged ({error})") from error
        if version > VERSION:
            raise InputError(f"{self._state}: is from a later bobop; upgrade bobop")
        if missing:
            raise InputError(f"{self._state}: is damaged (it has no {min(missing)!r})")
        return state

    def write_state(self, state: dict[str, Any]) -> None:
        with replacing(self._state) as temporary:
            temporary.write_text(json.dumps({"version": VERSION} | state, indent=1), "utf-8")

    def keep(self, name: str, frames: Sequence[Atoms]) -> None:
        write_xyz(self.path / f"{name}.xyz", frames)

    def kept(self, name: str) -> list[Atoms]:
        return read_frames(path) if (path := self.path / f"{name}.xyz").exists() else []

    def student(self, index: int) -> Path:
        """The model that round `index` starts with."""
        return self.path / f"student-{index:02}.bobop"

    def round_folder(self, index: int) -> Path:
        return self.path / f"round-{index:02}"

    def open_round(self, index: int, frames: Sequence[Atoms]) -> None:
        shutil.rmtree(draft := self.path / "draft", ignore_errors=True)
        draft.mkdir()
        for place, atoms in enumerate(frames):
            write_xyz(draft / f"{index:02}-{place:03}.xyz", [atoms])
        self.keep(f"wanted-{index:02}", frames)  # a user's jobs may move or replace the others
        draft.rename(self.round_folder(index))

    def wanted(self, index: int) -> dict[str, Atoms]:
        if frames := self.kept(f"wanted-{index:02}"):
            return {f"{index:02}-{place:03}": atoms for place, atoms in enumerate(frames)}
        paths = sorted(self.round_folder(index).rglob(f"{index:02}-[0-9][0-9][0-9].xyz"))
        return {path.stem: read_frames(path)[0] for path in paths}  # as in version 1

    def unanswered(self, index: int) -> dict[str, Atoms]:
        answered = {path.stem for path in self._labels.iterdir()}
        return {name: atoms for name, atoms in self.wanted(index).items() if name not in answered}

    def add_label(self, name: str, atoms: Atoms) -> None:
        write_xyz(self._labels / f"{name}.xyz", [atoms])
        (self._labels / f"{name}.failed").unlink(missing_ok=True)
        self._read.pop(name, None)

    def add_failure(self, name: str, reason: str) -> None:
        with replacing(self._labels / f"{name}.failed") as temporary:
            temporary.write_text(reason + "\n", "utf-8", "backslashreplace")

    def labels(self) -> dict[str, Atoms]:
        for path in self._labels.glob("[0-9]*.xyz"):
            if path.stem not in self._read:
                self._read[path.stem] = read_frames(path)[0]
                self._read[path.stem].info[SOURCE] = str(path)
        return dict(sorted(self._read.items()))

    def failures(self) -> dict[str, str]:
        paths = sorted(self._labels.glob("[0-9]*.failed"))
        return {path.stem: path.read_text("utf-8").strip() for path in paths}

    def forget_failures(self, index: int) -> None:
        for path in self._labels.glob(f"{index:02}-*.failed"):
            path.unlink()


def round_of(name: str) -> int:
    return int(name.partition("-")[0])
