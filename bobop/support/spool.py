"""Sequences that need not fit in memory."""

import os
import pickle
import tempfile
import weakref
from array import array
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any, TypeVar, overload

from bobop.errors import InputError
from bobop.files import PathLike

Item = TypeVar("Item")
MEMORY_BYTES = 300 << 20  # for each spool


class Spool(Sequence[Item]):
    """A list that keeps its first items in memory, and the rest in a cache on disk.

    The cache has no name, so nothing else can write the pickles in it, and it goes with the
    process. It is read, not mapped, so that its pages never count as the process's memory.
    """

    def __init__(self, folder: PathLike | None = None) -> None:
        self._folder = folder
        self._kept: list[Item] = []
        self._kept_bytes = 0
        self._file: IO[bytes] | None = None
        self._ends = array("q", [0])

    def add(self, item: Item, size: int) -> None:
        """`size` is about how many bytes the item takes in memory."""
        if self._file is None and self._kept_bytes + size <= MEMORY_BYTES:
            self._kept.append(item)
            self._kept_bytes += size
            return
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._ends.append(self._ends[-1] + self._file.write(pickle.dumps(item)))
            self._file.flush()
        except OSError as error:
            folder = self._folder or tempfile.gettempdir()
            raise InputError(f"{folder}: cannot cache the data there: {error.strerror}") from error

    def __len__(self) -> int:
        return len(self._kept) + len(self._ends) - 1

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Item]: ...
    def __getitem__(self, index: Any) -> Any:
        index = range(len(self))[index]
        if isinstance(index, range):
            return Selection(self, index)
        if index < len(self._kept):
            return self._kept[index]
        start, end = self._ends[index - len(self._kept) : index - len(self._kept) + 2]
        return pickle.loads(self._read(start, end - start))

    def _read(self, start: int, size: int) -> bytes:
        assert self._file is not None
        if hasattr(os, "pread"):  # it leaves alone the file's position, which a fork shares
            return os.pread(self._file.fileno(), size, start)
        self._file.seek(start)
        content = self._file.read(size)
        self._file.seek(0, os.SEEK_END)
        return content


class Selection(Sequence[Item]):
    """Some of a sequence's items, each fetched when it is asked for."""

    def __init__(self, items: Sequence[Item], indices: Iterable[int]) -> None:
        self._items, self._indices = items, array("q", indices)

    def __len__(self) -> int:
        return len(self._indices)

    def __iter__(self) -> Iterator[Item]:
        return map(self._items.__getitem__, self._indices)

    @overload
    def __getitem__(self, index: int) -> Item: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Item]: ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Selection(self._items, self._indices[index])
        return self._items[self._indices[index]]
