"""Lists of sets of classes, packed 64 classes to an integer.

A list of F sets is an int64 tensor ``(..., F, W)`` of W words, in which bit i is class i. The
leading dimensions broadcast against a batch, so sets that all rows share are stored once.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass.logspace import safe_log
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.sums import sum_by_index

# Odd, with well-mixed bits: 2^64 divided by the golden ratio, as a signed integer.
_MIXER = 0x9E3779B97F4A7C15 - 2**64
_LEAST = -(2**63)


def pack(masks: Tensor) -> Tensor:
    """Boolean masks ``(..., C)`` to words ``(..., W)``."""
    bits = pad(masks.to(torch.uint8), (0, -masks.shape[-1] % 64)).unflatten(-1, (-1, 8))
    return (bits * _bits(masks.device)).sum(-1, dtype=torch.uint8).contiguous().view(torch.int64)


def unpack(sets: Tensor, num_classes: int) -> Tensor:
    """The inverse of `pack`."""
    return (_bytes(sets)[..., None] & _bits(sets.device)).flatten(-2)[..., :num_classes].bool()


def from_indices(members: Sequence[Sequence[int]], num_classes: int) -> Tensor:
    """``(F, W)``, on the CPU, from the class indices of each set."""
    size = 8 * math.ceil(num_classes / 64)
    packed = b"".join(sum(1 << i for i in set(one)).to_bytes(size, "little") for one in members)
    return torch.frombuffer(bytearray(packed), dtype=torch.int64).view(len(members), -1)


def whole(num_classes: int, device: torch.device) -> Tensor:
    """``(1, W)``: the list that holds only X."""
    return pack(torch.ones(1, num_classes, dtype=torch.bool, device=device))


def singletons(num_classes: int, device: torch.device) -> Tensor:
    """``(C, W)``: the set of each class alone."""
    classes = torch.arange(num_classes, device=device)[:, None]
    words = torch.arange(math.ceil(num_classes / 64), device=device)
    return (torch.ones_like(classes) << classes % 64) * (words == classes // 64)


def is_empty(sets: Tensor) -> Tensor:
    """``(..., W)`` to ``(...)``."""
    return sets[..., 0] == 0 if sets.shape[-1] == 1 else (sets == 0).all(-1)


def is_shared(sets: Tensor) -> bool:
    """Whether one list stands for every row of the batch."""
    return sets.shape[:-2].numel() == 1


def sizes(sets: Tensor) -> Tensor:
    """The number of classes in each set: ``(..., W)`` to ``(...)``."""
    counts = _bytes(sets)
    for shift, mask in ((1, 0x55), (2, 0x33), (4, 0x0F)):  # add up neighbouring groups of bits
        counts = (counts & mask) + (counts >> shift & mask)
    return counts.sum(-1)


def concatenate(lists: Sequence[Tensor], dim: int = -2) -> Tensor:
    """Join lists whose batches broadcast end to end, or with ``dim=-1`` their masses."""
    shape = torch.broadcast_shapes(*(part.shape[:dim] for part in lists))
    return torch.cat([part.expand(*shape, *part.shape[dim:]) for part in lists], dim)


def pairs(first: Tensor, second: Tensor, operation: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """``operation`` on every pair: ``(..., F, W)`` and ``(..., G, W)`` to ``(..., F G, W)``."""
    return operation(first[..., :, None, :], second[..., None, :, :]).flatten(-3, -2)


def distinct(sets: Tensor) -> tuple[Tensor, Tensor]:
    """Merge the equal sets of each list. This reads the number of sets from the device.

    Returns:
        The distinct sets ``(..., G, W)``, with shorter lists padded by the empty set, and the
        place among them of each given set, ``(..., F)``.
    """
    order = _sort_keys(sets).argsort(dim=-1, stable=True)
    ordered = sets.gather(-2, order[..., None].expand_as(sets))
    differs = (ordered[..., 1:, :] != ordered[..., :-1, :]).any(-1)
    rank = pad(differs.cumsum(-1), (1, 0))
    count = int(rank[..., -1].amax()) + 1 if rank.numel() else 1
    merged = sets.new_zeros(*sets.shape[:-2], count, sets.shape[-1])
    merged.scatter_(-2, rank[..., None].expand_as(ordered), ordered)
    return merged, torch.empty_like(rank).scatter_(-1, order, rank)


def merged(sets: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct sets, and for each the sum of the ``values`` ``(..., F)`` of its copies."""
    sets, groups = distinct(sets)
    values, groups = _sets_first(values, groups)
    return sets, sum_by_index(values, groups, sets.shape[-2], 0).movedim(0, -1)


def merged_logs(sets: Tensor, logs: Tensor) -> tuple[Tensor, Tensor]:
    """`merged` for values that are given, and returned, as logarithms."""
    sets, groups = distinct(sets)
    logs, groups = _sets_first(logs, groups)
    top = logs.new_full((sets.shape[-2], *logs.shape[1:]), torch.finfo(logs.dtype).min)
    top.scatter_reduce_(0, groups.expand_as(logs), logs.detach(), "amax")
    sums = sum_by_index((logs - top.gather(0, groups.expand_as(logs))).exp(), groups, len(top), 0)
    return sets, (safe_log(sums) + top).movedim(0, -1)


def _sets_first(values: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Move the sets to the front, so that sets that all rows share are added a row at a time."""
    values = torch.broadcast_tensors(values, groups)[0]
    return values.movedim(-1, 0), groups[(None,) * (values.ndim - groups.ndim)].movedim(-1, 0)


def sum_per_class(values: Tensor, sets: Tensor, num_classes: int) -> Tensor:
    """For each class, the sum of ``values`` ``(..., F)`` over the sets that hold it."""
    total = values.new_zeros(*values.shape[:-1], 1, num_classes)
    with full_precision(values.device):
        for part, members in _memberships(sets, num_classes, values):
            total = total + values[..., None, part] @ members
    return total.squeeze(-2)


def sum_per_set(values: Tensor, sets: Tensor) -> Tensor:
    """For each set, the sum of ``values`` ``(..., C)`` over its classes."""
    with full_precision(values.device):
        chunks = _memberships(sets, values.shape[-1], values)
        sums = [values[..., None, :] @ members.mT for _, members in chunks]
    return torch.cat(sums, -1).squeeze(-2)


def _memberships(sets: Tensor, num_classes: int, like: Tensor) -> Iterator[tuple[slice, Tensor]]:
    """The sets as matrices of 0 and 1, a few at a time to bound the memory."""
    set_bytes = max(1, sets.shape[:-2].numel()) * num_classes * like.element_size()
    for part in spans(sets.shape[-2], chunk_bytes(like.device) // set_bytes):
        yield part, unpack(sets[..., part, :], num_classes).to(like.dtype)


def _sort_keys(sets: Tensor) -> Tensor:
    """One integer for each set, which sorting uses to bring equal sets together.

    The empty set has the least key. Different sets are never merged, even if their keys collide,
    because `distinct` compares whole sets.
    """
    if sets.shape[-1] == 1:
        return sets[..., 0] ^ _LEAST
    mixed = sets + torch.arange(sets.shape[-1], device=sets.device) * _MIXER
    for _ in range(2):
        mixed = (mixed ^ (mixed >> 32 & 0xFFFFFFFF)) * _MIXER
    return (mixed ^ (mixed >> 32 & 0xFFFFFFFF)).sum(-1).masked_fill(is_empty(sets), _LEAST)


def _bytes(sets: Tensor) -> Tensor:
    flat = sets.reshape(-1).clone(memory_format=torch.contiguous_format)
    return flat.view(torch.uint8).view(*sets.shape[:-1], 8 * sets.shape[-1])


def _bits(device: torch.device) -> Tensor:
    return (2 ** torch.arange(8, device=device)).to(torch.uint8)
