"""The processes that train together under torchrun. A process on its own is a group of one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch import distributed as dist

from vipfast.host.devices import torch_device


@dataclass(frozen=True)
class Ranks:
    """This process's place among those that train together, and what they exchange."""

    device: torch.device
    rank: int = 0
    count: int = 1

    def total(self, tensor: Tensor) -> Tensor:
        """The sum over all ranks, outside the gradient."""
        tensor = tensor.detach().to(self.device, copy=True)
        if self.count > 1:
            dist.all_reduce(tensor)
        return tensor

    def agree(self, tensor: Tensor) -> Tensor:
        """The first rank's tensor. Other machines might round a near tie the other way."""
        tensor = tensor.to(self.device).contiguous()
        if self.count > 1:
            dist.broadcast(tensor, 0)
        return tensor

    def synchronised(self, module: nn.Module) -> nn.Module:
        if self.count == 1:
            return module
        return nn.parallel.DistributedDataParallel(module, find_unused_parameters=True)


@contextmanager
def join_ranks(device: str) -> Iterator[Ranks]:
    if int(os.environ.get("WORLD_SIZE", 1)) == 1 or "RANK" not in os.environ:
        yield Ranks(torch_device(device))
        return
    target = torch_device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if device == "cuda" else device)
    ours = not dist.is_initialized()
    if ours:
        if target.type == "cuda":
            torch.cuda.set_device(target)
        dist.init_process_group("nccl" if target.type == "cuda" else "gloo")
    try:
        yield Ranks(target, dist.get_rank(), dist.get_world_size())
    finally:
        if ours:
            dist.destroy_process_group()
