"""The k smallest of each column, without sorting the rest.

``topk`` handles each column by itself, which wastes most of a CPU's or a GPU's time when there are
millions of short ones. The ways here work on whole rows, and return the same values.
"""

import math

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.tracing import is_plain_cpu, is_tracing

# The number of passes grows with k, so they pay only up to here.
_FEW = 5
# On a CPU, with fewer values than this, the one call of topk is faster than many small ones.
_MANY_VALUES = 2**15


def smallest(values: Tensor, k: int) -> Tensor:
    """``(..., min(k, N), Q)`` in ascending order, from ``(..., N, Q)``."""
    k = min(k, values.shape[-2])
    if k == 1:
        return values.amin(-2, keepdim=True)
    if not (values.requires_grad or is_tracing()):
        if not values.is_cpu and k <= _FEW:
            return _one_at_a_time(values, k)
        if is_plain_cpu(values) and values.numel() >= _MANY_VALUES:
            return torch.stack(_tournament(values, k), -2) if k <= _FEW else _by_numpy(values, k)
    return values.topk(k, -2, largest=False).values


def _one_at_a_time(values: Tensor, k: int) -> Tensor:
    """Take the minimum and strike it out, k times: two kernel launches each."""
    found: list[Tensor] = []
    for _ in range(k - 1):
        least, place = values.min(-2, keepdim=True)
        values = (Tensor.scatter_ if found else Tensor.scatter)(values, -2, place, math.inf)
        found.append(least)
    return torch.cat([*found, values.amin(-2, keepdim=True)], -2)


def _by_numpy(values: Tensor, k: int) -> Tensor:
    """NumPy sorts with vector instructions."""
    rows = values.mT.clone(memory_format=torch.contiguous_format).numpy()
    if rows.shape[-1] > 4 * k:
        rows.partition(k - 1)
        rows = np.ascontiguousarray(rows[..., :k])
    rows.sort()
    return torch.from_numpy(rows)[..., :k].mT


def _tournament(values: Tensor, k: int) -> list[Tensor]:
    """Compare the rows in pairs, and recurse on the smaller and the larger of each pair.

    A value among the k smallest can only lose to another of them, so at most k / 2 are losers.
    """
    if k == 1:
        return [values.amin(-2)]
    half = values.shape[-2] // 2
    if half < k:
        return _insert([], list(values.unbind(-2)), k)
    first, second, odd = values.split([half, half, values.shape[-2] % 2], -2)
    losers = _tournament(first.maximum(second), k // 2)
    return _insert(_tournament(first.minimum(second), k), [*losers, *odd.unbind(-2)], k)


def _insert(best: list[Tensor], others: list[Tensor], k: int) -> list[Tensor]:
    """Insert each of ``others`` into the sorted rows ``best``, of which k are kept."""
    for value in others:
        for place, holder in enumerate(best):
            best[place] = holder.minimum(value)
            if place < k - 1:
                value = holder.maximum(value)
        if len(best) < k:
            best.append(value)
    return best
