"""Work on a batch of any shape a piece at a time, to bound memory and stay in the cache."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.tracing import is_plain_cpu, is_tracing

Result = TypeVar("Result")
Index = tuple[slice, ...]

# glibc gives freed memory back to the system once it passes twice the largest block freed so far,
# up to 32 MB, and each chunk then faults its temporaries in again. Freeing one untouched block of
# that size ends this from the start, as any large array would later.
np.empty(2**25 - 2**16, np.uint8)


def chunk_bytes(device: torch.device) -> int:
    """The size of temporary that ``device`` handles best: a CPU wants it to stay in the cache."""
    return 2**22 if device.type == "cpu" else 2**28


def in_chunks(
    function: Callable[[Tensor], Result],
    rows: Tensor,
    step: int,
    join: int | Callable[[list[Result]], Result],
) -> Result:
    """``function`` of ``(..., N, D)``, taken over chunks of at most ``step`` rows.

    Args:
        join: Puts the results together. For tensors, the dimension that runs over the rows.
    """
    if is_tracing() or rows.shape[-2] <= max(step, 1):
        return function(rows)
    results: Any = map(function, rows.tensor_split(-(-rows.shape[-2] // max(step, 1)), -2))
    if isinstance(join, int):
        return cast(Result, concatenate(results, join, rows.shape[-2]))
    return join(list(results))


def concatenate(parts: Iterator[Tensor], dim: int, size: int) -> Tensor:
    """``torch.cat`` to a length of ``size``, letting go of each part before the next is made.

    Small results that outlive the large temporaries between them stop the allocator from reusing
    those, which can cost gigabytes.
    """
    first = next(parts)
    if first.shape[dim] == size:
        return first
    if first.requires_grad or not is_plain_cpu(first):
        return torch.cat([first, *parts], dim)
    shape = list(first.shape)
    shape[dim] = size
    whole, done = first.new_empty(shape), 0
    for part in chain([first], parts):
        # With just two dimensions, PyTorch would transpose in a slower, serial way.
        whole.narrow(dim, done, part.shape[dim])[None].copy_(part[None])
        done += part.shape[dim]
        del part
    return whole


def map_chunks(
    function: Callable[[Index], Result],
    shape: Sequence[int],
    limit: int,
    join: Callable[[list[Result], int], Result],
) -> Result:
    """Call ``function`` on pieces of a batch, and put the results together.

    Args:
        function: Takes one slice for each dimension of ``shape``, and keeps those dimensions.
        shape: The batch's.
        limit: The most members of the batch in one piece, which always has one at least.
        join: Concatenates results along a dimension.
    """

    def visit(index: Index) -> Result:
        dim = len(index)
        if dim == len(shape) or is_tracing() or math.prod(shape[dim:]) <= limit:
            return function(index + (slice(None),) * (len(shape) - dim))
        pieces = math.ceil(shape[dim] / max(1, limit // math.prod(shape[dim + 1 :])))
        size = math.ceil(shape[dim] / pieces)
        found = [
            function((*index, slice(i, i + size), *(slice(None),) * (len(shape) - dim - 1)))
            if size > 1
            else visit((*index, slice(i, i + 1)))
            for i in range(0, shape[dim], size)
        ]
        return found[0] if len(found) == 1 else join(found, dim)

    return visit(())


def take(tensor: Tensor, index: Index, event_dims: int) -> Tensor:
    """One piece of a tensor whose batch, all but its last ``event_dims``, broadcasts."""
    batch = tensor.shape[: tensor.ndim - event_dims]
    own = zip(index[len(index) - len(batch) :], batch, strict=True)
    return tensor[tuple(part if size > 1 else slice(None) for part, size in own)]


def join_each(results: Sequence[Sequence[Tensor]], dim: int) -> Sequence[Tensor]:
    """Concatenate tuples of tensors, field by field."""
    return [torch.cat(parts, dim) for parts in zip(*results, strict=True)]
