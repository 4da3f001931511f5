"""The k smallest of each column, without sorting the rest."""

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.tracing import free_to_read

# On a CPU, topk spends some 100 ns on a column. Minima and maxima of whole rows spend far less,
# but take more calls, so they pay only for small k and many values.
_TOURNAMENT_K = 5
_MANY = 2**15


def smallest(values: Tensor, k: int) -> Tensor:
    """``(..., min(k, N), Q)`` in ascending order, from ``(..., N, Q)``."""
    k = min(k, values.shape[-2])
    if k == 1:
        return values.amin(-2, keepdim=True)
    if values.requires_grad or not free_to_read(values) or values.numel() < _MANY:
        return values.topk(k, -2, largest=False).values
    if k <= _TOURNAMENT_K:
        return torch.stack(_tournament(values, k), -2)
    # NumPy sorts with vector instructions.
    rows = values.mT.clone(memory_format=torch.contiguous_format).numpy()
    if rows.shape[-1] > 4 * k:
        rows.partition(k - 1)
        rows = np.ascontiguousarray(rows[..., :k])
    rows.sort()
    return torch.from_numpy(rows)[..., :k].mT


def _tournament(values: Tensor, k: int) -> list[Tensor]:
    """Pair the rows off. At most half of the k smallest can have lost, each to another of the k."""
    if k == 1:
        return [values.amin(-2)]
    half = values.shape[-2] // 2
    if half < k:
        return _insert([], list(values.unbind(-2)), k)
    first, second, odd = values.split([half, half, values.shape[-2] % 2], -2)
    losers = _tournament(first.maximum(second), k // 2)
    return _insert(_tournament(first.minimum(second), k), [*losers, *odd.unbind(-2)], k)


def _insert(best: list[Tensor], others: list[Tensor], k: int) -> list[Tensor]:
    for value in others:
        for place, holder in enumerate(best):
            best[place] = holder.minimum(value)
            if place < k - 1:
                value = holder.maximum(value)
        if len(best) < k:
            best.append(value)
    return best
