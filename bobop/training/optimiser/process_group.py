"""The processes that share a fit: one, or those that torchrun started."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import torch
import torch.distributed
from torch import Tensor

from bobop.data.labels import Array

Item = TypeVar("Item")


@dataclass(frozen=True)
class ProcessGroup:
    """Every process must make the same calls, in the same order. Alone, they cost nothing."""

    rank: int = 0
    size: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def share(self, items: Sequence[Item]) -> Sequence[Item]:
        return items[self.rank :: self.size]

    def add_up(self, tensor: Tensor) -> Tensor:
        """In place."""
        if self.size > 1:
            torch.distributed.all_reduce(tensor)
        return tensor

    def total(self, values: Array) -> Array:
        return values if self.size == 1 else self.add_up(torch.tensor(values)).numpy()

    def largest(self, *values: float) -> Sequence[float]:
        if self.size == 1:
            return values
        tensor = torch.from_numpy(np.array(values, dtype=np.float64))
        torch.distributed.all_reduce(tensor, torch.distributed.ReduceOp.MAX)
        return tensor.tolist()

    def follow_leader(self, tensor: Tensor) -> None:
        """In place. Unlike processors may round differently, and must not drift apart."""
        if self.size > 1:
            torch.distributed.broadcast(tensor, 0)

    def wait(self) -> None:
        self.largest(0)


@contextmanager
def joined_group(device: str) -> Iterator[ProcessGroup]:
    """A process group that the caller has made is used as it is, and left open."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        yield ProcessGroup(torch.distributed.get_rank(), torch.distributed.get_world_size())
        return
    # Batch systems set WORLD_SIZE too, for jobs that have nothing to do with each other.
    if "TORCHELASTIC_RUN_ID" not in os.environ or os.environ.get("WORLD_SIZE", "1") == "1":
        yield ProcessGroup()
        return
    on_gpu = device.startswith("cuda") and torch.cuda.is_available()
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    torch.distributed.init_process_group("cpu:gloo,cuda:nccl" if on_gpu else "gloo")
    try:
        yield ProcessGroup(torch.distributed.get_rank(), torch.distributed.get_world_size())
    finally:
        torch.distributed.destroy_process_group()
