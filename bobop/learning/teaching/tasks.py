"""What an executor runs for each frame, and the workers that it leaves ready for the next."""

import threading
import time
from collections import defaultdict
from collections.abc import Mapping

from ase import Atoms

from bobop.learning.teaching.process import WorkerProcess
from bobop.learning.teaching.teachers import Teacher
from bobop.learning.teaching.worker import Outcome, Worker, in_main_thread

_lock = threading.Lock()
# By the teacher's key.
_all: dict[str, list[Worker | WorkerProcess]] = defaultdict(list)
_idle: dict[str, list[Worker | WorkerProcess]] = defaultdict(list)
_ended: set[str] = set()


def label(
    teacher: Teacher, name: str, atoms: Atoms, timeout: float | None, latest: float
) -> Outcome | None:
    """None if the frame's turn comes after `latest`, which is a time.time()."""
    if time.time() >= latest or (worker := _take(teacher)) is None:
        return None
    try:
        return worker.label(name, atoms, timeout)
    finally:
        with _lock:
            if teacher.key not in _ended:
                _idle[teacher.key].append(worker)


def _take(teacher: Teacher) -> Worker | WorkerProcess | None:
    """A thread can neither be ended nor have a folder of its own, so it gets a process."""
    with _lock:
        if teacher.key in _ended:
            return None
        if _idle[teacher.key]:
            return _idle[teacher.key].pop()
        # An executor may outlive many runs, and none of them can reach all its workers.
        for key in set(_idle) - {teacher.key}:
            for spare in _idle.pop(key):
                spare.stop()
                _all[key].remove(spare)
        worker = Worker(teacher, True) if in_main_thread() else WorkerProcess(teacher, True, {})
        _all[teacher.key].append(worker)
        return worker


def start(
    teacher: Teacher, count: int, shared: bool, variables: Mapping[str, str]
) -> dict[str, str]:
    """Starts processes for this one's threads to use, and returns the calculator's settings."""
    processes = []
    for _ in range(count):
        processes.append(WorkerProcess(teacher, shared, variables))
        _all[teacher.key].append(processes[-1])
    for process in processes:
        process.await_start()
    _idle[teacher.key] += processes
    return processes[0].settings


def end(key: str) -> None:
    """Ends a teacher's workers in this process, busy or not."""
    with _lock:
        _ended.add(key)
        _idle.pop(key, None)
        workers = _all.pop(key, [])
    for worker in workers:
        worker.stop()
