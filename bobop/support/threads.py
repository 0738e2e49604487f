"""Temporary limits on the threads of libraries that use OpenMP."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

_IMPORTED_IN = os.getpid()


def is_forked() -> bool:
    """A fork inherits OpenMP's pool but not its threads, and would wait for them for ever."""
    return os.getpid() != _IMPORTED_IN


@contextmanager
def torch_threads(count: int | None) -> Iterator[None]:
    import torch

    before = torch.get_num_threads()
    if count is not None or is_forked():
        torch.set_num_threads(1 if is_forked() or count is None else count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
