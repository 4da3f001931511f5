"""Reductions that treat equal classes alike."""

import torch
from torch import Tensor

from belieftorch.runtime.tracing import is_tracing


def sum_alike(values: Tensor, dim: int) -> Tensor:
    """The sum over ``dim``, which is kept, added in the same order at every other position.

    On a CPU, ``Tensor.sum`` picks its order by the position along the fast axis, so two equal
    classes can round differently. Adding halves does not, and is no slower.
    """
    if values.device.type != "cpu" or is_tracing():
        return values.sum(dim, keepdim=True)
    while (size := values.shape[dim]) > 1:
        first, second, odd = values.split([size // 2, size // 2, size % 2], dim)
        values = first + second
        if size % 2:
            values.narrow(dim, 0, 1).add_(odd)
    return values


def first_largest(values: Tensor) -> Tensor:
    """``values.argmax(-1)``, which on a CPU is very slow unless that axis is the fast one."""
    if values.device.type != "cpu" or is_tracing() or values.stride(-1) == 1:
        return values.argmax(-1)
    values, size = values.detach(), values.shape[-1]
    beaten = torch.lt(values, values.amax(-1, keepdim=True), out=torch.empty_like(values))
    index = torch.arange(size, dtype=values.dtype)
    return torch.add(index, beaten, alpha=size, out=beaten).amin(-1).long()
