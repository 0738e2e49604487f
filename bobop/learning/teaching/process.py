"""A worker in a process and a process group of its own, where it can be ended at any time.

It is no `multiprocessing` child, since a Dask worker may not have those.
"""

import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Mapping
from typing import Any

import cloudpickle
from ase import Atoms

from bobop.errors import InputError
from bobop.learning.teaching.calculation.programs import MARK, Programs
from bobop.learning.teaching.teachers import Teacher, reason_of
from bobop.learning.teaching.worker import Outcome, Worker

GRACE = 3.0  # seconds, for a worker to give up by itself before it is killed
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


class CannotTravel(InputError):
    """The teacher cannot be sent to another process."""

    @classmethod
    def of(cls, teacher: Teacher, reason: str) -> "CannotTravel":
        return cls(
            f"the teacher {teacher.name} cannot start in another process ({reason}); try a "
            "function that builds it"
        )


class WorkerProcess:
    """It starts at once, and again after it has been lost. `variables` join its environment."""

    def __init__(self, teacher: Teacher, shared: bool, variables: Mapping[str, str]) -> None:
        self._teacher, self._shared, self._variables = teacher, shared, variables
        self._child: Any = None
        self._is_ready = self._is_closed = False
        self._lock = threading.Lock()
        self.settings: dict[str, str] = {}
        self._start()

    def _start(self) -> None:
        try:
            packed = cloudpickle.dumps((self._teacher, self._shared))
        except Exception as error:  # each object refuses in its own way
            raise CannotTravel.of(self._teacher, reason_of(error)) from error
        with self._lock:
            if self._is_closed:
                raise InputError("the run has ended")
            self._programs, self._is_ready = Programs(), False
            self._child = subprocess.Popen(
                [sys.executable, "-c", _START, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **self._variables, MARK: self._programs.marks()},
                start_new_session=True,
            )
            self._packed = packed

    def await_start(self) -> None:
        if self._child is None:
            self._start()
        if not self._is_ready:
            reply = self._exchange((os.getpid(), self._programs.mark, self._packed))
            if not isinstance(reply, dict):
                self._end()
                is_own = isinstance(reply, InputError)
                raise reply if is_own else CannotTravel.of(self._teacher, reply or "it crashed")
            self._is_ready, self.settings = True, reply

    def label(self, name: str, atoms: Atoms, timeout: float | None) -> Outcome:
        self.await_start()
        watchdog, start = threading.Timer((timeout or 0) + GRACE, self._end), time.monotonic()
        if timeout:
            watchdog.start()
        try:
            outcome = self._exchange((name, atoms, timeout))
        finally:
            watchdog.cancel()
        if not isinstance(outcome, Outcome | InputError):
            is_late = bool(timeout and time.monotonic() > start + timeout)
            reason = "no answer in time" if is_late else "its worker was lost"
            outcome = Outcome(None, reason, timed_out=True)
        if isinstance(outcome, InputError) or outcome.timed_out:
            self._end()
        if isinstance(outcome, InputError):
            raise outcome
        return outcome

    def _exchange(self, message: Any) -> Any:
        """None if the process has gone."""
        if (child := self._child) is None:
            return None
        try:
            pickle.dump(message, child.stdin)
            child.stdin.flush()
            return pickle.load(child.stdout)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return None

    def _end(self) -> None:
        with self._lock:
            child, self._child = self._child, None
            if child is not None:
                self._programs.end(group=child.pid)
                child.kill()
                child.wait()
                for pipe in (child.stdin, child.stdout):
                    with contextlib.suppress(OSError):
                        pipe.close()

    def stop(self) -> None:
        """For good, and from any thread."""
        self._is_closed = True
        self._end()


def serve() -> None:
    """The process itself. Whatever the teacher prints goes to standard error."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)

    def reply(message: Any) -> None:
        pickle.dump(message, replies)
        replies.flush()

    with contextlib.suppress(EOFError, BrokenPipeError):
        parent, mark, packed = pickle.load(requests)
        (watcher := threading.Thread(target=_end_with, args=(parent, mark))).start()
        try:
            reply((worker := Worker(*pickle.loads(packed))).settings)
            while True:
                reply(worker.label(*pickle.load(requests)))
        except EOFError:
            pass
        except BaseException as error:
            reply(InputError(str(error)) if isinstance(error, InputError) else reason_of(error))
        watcher.join()


def _end_with(parent: int, mark: str) -> None:
    """Ends this process, and its programs, once its parent has been killed."""
    while os.getppid() == parent:
        time.sleep(0.2)
    Programs(mark).end(group=os.getpid())
    os._exit(1)
