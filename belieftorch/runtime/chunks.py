"""Work on a batch one chunk at a time, to bound memory and to stay in the cache.

`spans` decides where every chunk begins and ends. `in_chunks` applies it to the rows of one tensor,
and `map_chunks` to a batch of several dimensions.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from belieftorch.runtime.streaming import moved, streamed
from belieftorch.runtime.tracing import is_plain_cpu, is_tracing

Result = TypeVar("Result")
Index = tuple[slice, ...]


def chunk_bytes(device: torch.device) -> int:
    """The size of temporary that ``device`` handles best.

    It is 4 MB on a CPU, to stay in the cache, and 256 MB on a GPU, to need few kernel launches.
    """
    return 2**22 if device.type == "cpu" else 2**28


def spans(length: int, step: int) -> list[slice]:
    """The fewest slices of at most ``step`` that cover ``length``, in nearly equal sizes.

    There is always one at least. While tracing there is only one, since a graph must not depend on
    the batch size.
    """
    if is_tracing() or length <= max(step, 1):
        return [slice(None)]
    count = -(-length // max(step, 1))
    return [slice(i * length // count, (i + 1) * length // count) for i in range(count)]


def in_chunks(
    function: Callable[[Tensor], Result],
    rows: Tensor,
    step: int,
    join: int | Callable[[list[Result]], Result],
    *,
    dim: int = -2,
    device: torch.device | None = None,
) -> Result:
    """Apply ``function`` to chunks of ``rows``, and join the results.

    Args:
        function: Takes a chunk, which has all the dimensions of ``rows``.
        rows: The tensor to split.
        step: The most rows in a chunk. A chunk always has one at least.
        join: The dimension of the results that runs over the rows, if they are tensors. Otherwise,
            a function that joins a list of results.
        dim: The dimension to split.
        device: Move each chunk there first. On CUDA, copying overlaps the work.

    Example:
        >>> in_chunks(lambda rows: rows.sum(-1), torch.ones(5, 3), 2, 0)
        tensor([3., 3., 3., 3., 3.])
    """
    parts = spans(rows.shape[dim], step)
    moving = device is not None and device != rows.device
    if len(parts) == 1:
        return function(moved(rows, device) if device is not None and moving else rows)
    chunks: Iterator[Tensor] = (rows.narrow(dim, s.start, s.stop - s.start) for s in parts)
    results: Any = map(function, streamed(chunks, device) if device and moving else chunks)
    if isinstance(join, int):
        return cast(Result, concatenate(results, join, rows.shape[dim]))
    return join(list(results))


def map_chunks(
    function: Callable[[Index], Result],
    shape: Sequence[int],
    limit: int,
    join: Callable[[list[Result], int], Result] | None = None,
) -> Result:
    """Apply ``function`` to chunks of a batch of any shape, and join the results.

    Args:
        function: Takes one slice for each dimension of ``shape``. Its result starts with those
            dimensions.
        shape: The shape of the batch.
        limit: The most members of the batch in one chunk. A chunk always has one at least.
        join: Concatenates a list of results along a dimension. Tensors need none.
    """
    return _visit(function, shape, limit, join, ())


def _visit(function: Any, shape: Sequence[int], limit: int, join: Any, index: Index) -> Any:
    """A closure that called itself would be a cycle, and hold the inputs until a collection."""
    dim = len(index)
    if dim == len(shape) or is_tracing() or math.prod(shape[dim:]) <= limit:
        return function(index + (slice(None),) * (len(shape) - dim))
    parts = spans(shape[dim], limit // math.prod(shape[dim + 1 :]))
    found = (_visit(function, shape, limit, join, (*index, part)) for part in parts)
    if len(parts) == 1:
        return next(found)
    return join(list(found), dim) if join else concatenate(found, dim, shape[dim])


def concatenate(parts: Iterator[Tensor], dim: int, size: int) -> Tensor:
    """Like ``torch.cat`` to a length of ``size``, but frees each part before the next is made.

    Small results that stay alive between large temporaries fragment the CPU's heap, which can cost
    gigabytes.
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


def take(tensor: Tensor, index: Index, event_dims: int) -> Tensor:
    """The chunk ``index`` of a tensor that broadcasts to the batch.

    Its last ``event_dims`` dimensions are no part of the batch.
    """
    batch = tensor.shape[: tensor.ndim - event_dims]
    own = zip(index[len(index) - len(batch) :], batch, strict=True)
    return tensor[tuple(part if size > 1 else slice(None) for part, size in own)]


def join_each(results: Sequence[Sequence[Tensor]], dim: int) -> Sequence[Tensor]:
    """Concatenate tuples of tensors, field by field."""
    return [torch.cat(parts, dim) for parts in zip(*results, strict=True)]
