"""The processes that torchrun starts."""

import atexit
import os
from datetime import timedelta
from typing import NamedTuple

import torch
import torch.distributed as dist

from belieftorch.runtime import resolve_device

# A worker that dies closes its connections, and torchrun stops the others at once. This limit is
# for one that freezes. It is long because the others may be waiting for its download.
_PATIENCE = timedelta(hours=2)


class World(NamedTuple):
    """This process's number, the number of processes, and this process's device."""

    rank: int
    size: int
    device: torch.device


def join_processes(device: str | torch.device | None) -> World:
    """Join the other processes, if torchrun started any: by NCCL on GPUs, else by gloo."""
    resolved = resolve_device(device)
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        return World(0, 1, resolved)
    if resolved.type == "cuda":
        resolved = resolve_device(f"cuda:{os.environ.get('LOCAL_RANK', '0')}")
        torch.cuda.set_device(resolved)
    # The group lasts as long as the process, since the jobs of a sweep cannot each make a new one.
    if not dist.is_initialized():
        nccl = resolved.type == "cuda" and dist.is_nccl_available()  # Windows has no NCCL
        dist.init_process_group("nccl" if nccl else "gloo", timeout=_PATIENCE)
        atexit.register(_leave)
    return World(dist.get_rank(), dist.get_world_size(), resolved)


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()
