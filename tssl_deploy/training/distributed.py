"""Several processes under ``torchrun``, or one alone, behind one interface."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

_T = TypeVar("_T")


@dataclass(frozen=True)
class World:
    """This process among those that train. They share each batch, and the leader writes files."""

    rank: int = 0
    size: int = 1

    @property
    def is_leader(self) -> bool:
        return self.rank == 0

    def replicate(self, network: nn.Module) -> nn.Module:
        return network if self.size == 1 else DistributedDataParallel(network)

    def total(self, value: Tensor) -> float:
        if self.size > 1:
            distributed.all_reduce(value)
        return float(value)

    def gathered(self, items: list[_T]) -> list[_T]:
        """The items of all processes, in the order of their ranks."""
        lists = [items] * self.size
        if self.size > 1:
            distributed.all_gather_object(lists, items)
        return [item for each in lists for item in each]

    def from_leader(self, value: _T) -> _T:
        shared = [value]
        if self.size > 1:
            distributed.broadcast_object_list(shared)
        return shared[0]


@contextmanager
def join_world(device: torch.device) -> Iterator[World]:
    starts_group = int(os.environ.get("WORLD_SIZE", 1)) > 1 and not distributed.is_initialized()
    if starts_group:
        if device.type == "cuda":
            torch.cuda.set_device(device)
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        is_joined = distributed.is_available() and distributed.is_initialized()
        yield World(distributed.get_rank(), distributed.get_world_size()) if is_joined else World()
    finally:
        if starts_group:
            distributed.destroy_process_group()
