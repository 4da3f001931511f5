"""Keeping the processes of a group in step while each finds or makes its features.

Machines may have different files and different luck with a download. A process that went on to
another step than the others would wait for them for ever.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist

Value = TypeVar("Value")

#: What a step raises when a file, a server or a package is missing or at fault.
FAILURES = (OSError, ValueError, ImportError)


def in_group() -> bool:
    """Whether this process has joined a process group. Some builds of PyTorch have none."""
    return dist.is_available() and dist.is_initialized()


def from_all(value: Value, *, distributed: bool) -> list[Value]:
    """Every process's value, in the order of their ranks."""
    if not distributed:
        return [value]
    values: list[Any] = [None] * dist.get_world_size()
    dist.all_gather_object(values, value)
    return values


def together(step: Callable[[], Value], *, distributed: bool) -> Value:
    """Run ``step`` in every process. If it fails in one of them, all of them raise."""
    try:
        result = step()
    except FAILURES as error:
        from_all(str(error), distributed=distributed)
        raise
    for rank, failure in enumerate(from_all(None, distributed=distributed)):
        if failure is not None:
            raise OSError(f"In process {rank}: {failure}")
    return result
