"""Sending frames to the teacher: in this process, in local ones, or through any executor."""

import math
import os
import pickle
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from ase import Atoms

from bobop import engine
from bobop.errors import InputError
from bobop.learning.teaching import worker
from bobop.learning.teaching.teachers import NAMED, Teacher, reason_of
from bobop.learning.teaching.worker import Outcome

PATIENCE, LEAST_TIMEOUT = 20, 20.0  # times the slowest label so far, and seconds
GRACE = 3.0  # seconds, for a worker to give up by itself before it is killed
MAX_DEFAULT_WORKERS = 4
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


class _Process:
    """A pool of one, so that a crash or a kill loses only its own frame."""

    def __init__(self, teacher: Teacher, threads: int | None, shared: bool) -> None:
        from loky import ProcessPoolExecutor

        limits = dict.fromkeys(_THREAD_LIMITS if threads else (), str(threads))
        self.pool = ProcessPoolExecutor(
            1,
            initializer=worker.end_with,
            initargs=(os.getpid(),),
            env=limits | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"},  # a teacher may well keep gigabytes
        )
        self.ready = self.task = self.pool.submit(worker.prepare, teacher, shared)

    def label(self, *arguments: Any) -> Future[Any]:
        self.task = self.pool.submit(worker.label, *arguments)
        return self.task

    def stop(self) -> None:
        """A busy one is killed, with any program that it has started."""
        self.pool.shutdown(wait=True, kill_workers=not self.task.done())


class Labeller(ExitStack):
    """`timeout` is the user's own. `first_timeout` holds until the teacher's pace is known."""

    def __init__(
        self,
        teacher: Teacher,
        executor: Executor | None,
        workers: int | None,
        scheduler: str | None,
        timeout: float | None,
        first_timeout: float | None,
    ) -> None:
        super().__init__()
        self.teacher, self._executor, self._scheduler = teacher, executor, scheduler
        self._timeout, self._first_timeout, self._slowest = timeout, first_timeout, 0.0
        self._processes: list[_Process] = []
        self.callback(self._stop_processes)
        # An object stays in this process. A user's file may start its own parallel job.
        source = teacher.source if isinstance(teacher.source, str) else "emt"
        default = min(engine.default_threads(), MAX_DEFAULT_WORKERS) if source in NAMED else 1
        self._workers = workers or (0 if source == "emt" else default)

    @property
    def timeout(self) -> float | None:
        if self._timeout or not self._slowest:
            return self._timeout or self._first_timeout
        return max(PATIENCE * self._slowest, LEAST_TIMEOUT)

    def start(self) -> None:
        """Fails now if the teacher cannot start."""
        if self._scheduler is not None:
            self._executor = self._connect(self._scheduler)
        if self._executor is not None or self.teacher.is_manual:
            return
        if not self._workers:
            return worker.prepare(self.teacher, shared=False)
        self._processes += [self._new_process() for _ in range(self._workers)]
        for process in self._processes:
            self._await_start(process)

    def _connect(self, address: str) -> Executor:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError("a scheduler needs a package: pip install distributed") from error
        place = {"scheduler_file" if Path(address).is_file() else "address": address}
        try:
            client = self.enter_context(Client(**place, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"{address}: no Dask scheduler answers: {reason_of(error)}") from error
        return client.get_executor(pure=False)

    def _stop_processes(self) -> None:
        for process in self._processes:
            process.stop()

    def _new_process(self) -> _Process:
        threads = max(engine.default_threads() // self._workers, 1)
        return _Process(self.teacher, threads if self._workers > 1 else None, self._workers > 1)

    def _await_start(self, process: _Process) -> None:
        try:
            process.ready.result()
        except (BrokenExecutor, pickle.PicklingError) as error:
            raise InputError(
                f"the teacher {self.teacher.name} cannot start in another process "
                f"({reason_of(error)}); try a function that builds it"
            ) from error

    def label(self, frames: Mapping[str, Atoms], deadline: float) -> Iterator[tuple[str, Outcome]]:
        """Each frame's name and outcome, as it arrives. None is begun after the deadline."""
        if self._executor is not None:
            outcomes = self._through(self._executor, frames, deadline)
        else:
            outcomes = (self._in_processes if self._workers else self._here)(frames, deadline)
        for name, outcome in outcomes:
            self._slowest = max(self._slowest, outcome.seconds)
            yield name, outcome

    def _here(self, frames: Mapping[str, Atoms], deadline: float) -> Iterator[tuple[str, Outcome]]:
        for name, atoms in frames.items():
            if time.monotonic() < deadline:
                yield name, worker.label(self.teacher, atoms, self.timeout, shared=False)

    def _through(
        self, executor: Executor, frames: Mapping[str, Atoms], deadline: float
    ) -> Iterator[tuple[str, Outcome]]:
        """The executor queues the frames. Each task minds the time, so that none is cut short."""
        latest, timeout = time.time() + deadline - time.monotonic(), self.timeout
        names: dict[Future[Any], str] = {}
        try:
            for name, atoms in frames.items():
                names[
                    executor.submit(worker.label_before, latest, self.teacher, atoms, timeout)
                ] = name
            while names and time.monotonic() < deadline + (timeout or 0) + GRACE:
                done = wait(names, 0.5, FIRST_COMPLETED).done
                for future in sorted(done, key=lambda f: (bool(f.exception()), names[f])):
                    if (outcome := _outcome_of(future)) is not None:
                        yield names[future], outcome
                    del names[future]
                    if isinstance(error := future.exception(), BrokenExecutor):
                        raise error
        except BrokenExecutor as error:
            raise InputError(
                f"the executor is broken ({reason_of(error)}); resume with another"
            ) from error
        finally:
            for future in names:
                future.cancel()

    def _in_processes(
        self, frames: Mapping[str, Atoms], deadline: float
    ) -> Iterator[tuple[str, Outcome]]:
        waiting = list(frames)
        busy: dict[Future[Any], tuple[int, str, float]] = {}
        while True:
            for index in set(range(self._workers)) - {entry[0] for entry in busy.values()}:
                if waiting and time.monotonic() < deadline:
                    self._await_start(process := self._processes[index])
                    name, timeout = waiting.pop(0), self.timeout
                    task = self.teacher, frames[name], timeout, self._workers > 1
                    due = time.monotonic() + (timeout or math.inf) + GRACE
                    busy[process.label(*task)] = index, name, due
            if not busy:
                return
            wait(busy, 0.5, FIRST_COMPLETED)
            for future, (index, name, due) in list(busy.items()):
                if not future.done() and time.monotonic() < due:
                    continue
                del busy[future]
                overdue = Outcome(None, "no answer in time", timed_out=True)
                outcome = _outcome_of(future) if future.done() else overdue
                yield name, outcome
                if outcome.timed_out or future.exception():
                    self._processes[index].stop()
                    self._processes[index] = self._new_process()


def _outcome_of(future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except InputError:  # the teacher cannot start, so no other frame would fare better
        raise
    except Exception as error:
        return Outcome(None, f"its worker was lost ({type(error).__name__})")
