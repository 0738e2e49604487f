"""Stopping a fit between two steps, so that it can be saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class Interrupted(KeyboardInterrupt):
    """A signal stopped the fit, after its state had been saved."""

    def __init__(self, message: str, signal_number: int) -> None:
        super().__init__(message)
        self.signal_number = signal_number


@contextmanager
def caught_signals(enabled: bool) -> Iterator[list[int]]:
    """Hold back the first Ctrl-C or SIGTERM until the step is over. A second acts as usual."""
    caught: list[int] = []
    before: dict[int, Any] = {}

    def catch(number: int, frame: Any) -> None:
        caught.append(number)
        signal.signal(number, before[number])

    if enabled and threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            before[number] = signal.signal(number, catch) or signal.SIG_DFL
    try:
        yield caught
    finally:
        for restored in before.items():
            signal.signal(*restored)
