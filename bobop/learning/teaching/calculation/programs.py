"""Finding and ending the programs that a calculation has started."""

import contextlib
import os
import time
import uuid
from collections.abc import Iterator

import psutil

MARK = "BOBOP_CALCULATION"
LAST_WORDS = 2.0  # seconds, in which mpirun or srun can end its ranks on other machines


class Programs:
    """Each inherits a mark in its environment, which it keeps if it is orphaned or detached."""

    def __init__(self, mark: str | None = None) -> None:
        self.mark = mark or uuid.uuid4().hex

    def marks(self) -> str:
        """A worker's programs keep the worker's mark too."""
        return f"{os.environ.get(MARK, '')} {self.mark}".strip()

    @contextlib.contextmanager
    def marking(self) -> Iterator[None]:
        before, os.environ[MARK] = os.environ.get(MARK), self.marks()
        try:
            yield
        finally:
            os.environ.pop(MARK, None)
            os.environ.update({MARK: before} if before else {})

    def end(self, group: int | None = None) -> None:
        """With their children, and the rest of a process group. They are asked first."""
        found = self._find(group)
        for process in found:
            with contextlib.suppress(psutil.Error):
                process.terminate()
        deadline = time.monotonic() + LAST_WORDS
        while any(map(_is_alive, found)) and time.monotonic() < deadline:
            time.sleep(0.02)
        for process in found | self._find(group) if found else ():
            with contextlib.suppress(psutil.Error):
                process.kill()

    def _find(self, group: int | None) -> set[psutil.Process]:
        found = set()
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error, OSError):
                is_member = group and hasattr(os, "getpgid") and os.getpgid(process.pid) == group
                if is_member or self.mark in process.environ().get(MARK, ""):
                    found |= {process, *process.children(recursive=True)}
        return {process for process in found if process.pid != os.getpid()}


def _is_alive(process: psutil.Process) -> bool:
    try:
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return False
