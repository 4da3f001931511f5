"""Reductions that give classes with equal values exactly equal results."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.runtime.tracing import is_tracing


def sum_alike(values: Tensor, dim: int) -> Tensor:
    """``values.sum(dim, keepdim=True)``, added in the same order at every other position.

    ``Tensor.sum`` chooses its order by the position in memory, so two equal classes can round
    differently, and their tie is then broken by chance.
    """
    if is_tracing():
        return values.sum(dim, keepdim=True)
    if not values.is_cpu:
        # Runs of memory that are contiguous, equally long and equally aligned are added alike.
        runs = pad(values.movedim(dim, -1), (0, 8 - values.shape[dim] % 8)).contiguous()
        return runs.sum(-1).unsqueeze(dim)
    # A CPU is faster at adding the two halves until one value is left.
    while (size := values.shape[dim]) > 1:
        first, second, odd = values.split([size // 2, size // 2, size % 2], dim)
        values = first + second
        if size % 2:
            values.narrow(dim, 0, 1).add_(odd)
    return values


def first_largest(values: Tensor) -> Tensor:
    """``values.argmax(-1)``, but faster on a CPU when that axis is not contiguous in memory."""
    if values.device.type != "cpu" or is_tracing() or values.stride(-1) == 1:
        return values.argmax(-1)
    values, size = values.detach(), values.shape[-1]
    beaten = torch.lt(values, values.amax(-1, keepdim=True), out=torch.empty_like(values))
    index = torch.arange(size, dtype=values.dtype, device="cpu")
    return torch.add(index, beaten, alpha=size, out=beaten).amin(-1).long()
