"""Grouped sums that come out the same on every run.

On a GPU, ``scatter_add`` and ``index_add`` add floats in whatever order the threads arrive, so the
last digits change from run to run. Whole numbers are exact in any order, and need nothing here.
"""

import torch
from torch import Tensor

from belieftorch.runtime.tracing import is_tracing


def sum_by_index(values: Tensor, index: Tensor, size: int, dim: int) -> Tensor:
    """Like ``zeros.scatter_add(dim, index, values)``, but in a fixed order on every device.

    Args:
        values: What to add up.
        index: The group of each value, in ``0..size-1``. It is either one-dimensional and runs
            along ``dim``, or it broadcasts to the shape of ``values``.
        size: The number of groups.
        dim: The dimension to sum along.

    Returns:
        The shape of ``values``, with ``size`` in place of its length along ``dim``.

    Example:
        >>> sum_by_index(torch.tensor([1.0, 2.0, 4.0]), torch.tensor([2, 0, 2]), 3, 0)
        tensor([2., 0., 5.])
    """
    dim %= values.ndim
    if index.ndim == 1:
        index = index.view(-1, *[1] * (values.ndim - dim - 1))
    index = index[(None,) * (values.ndim - index.ndim)]
    sums = values.new_zeros(*values.shape[:dim], size, *values.shape[dim + 1 :])
    if is_tracing():
        return sums.scatter_add(dim, index.expand_as(values), values)
    if values.is_cpu or not values.is_floating_point():
        return sums.scatter_add_(dim, index.expand_as(values), values)
    if values.device.type == "mps":
        return sums.scatter_add(dim, *_one_total_for_each_group(values, index, dim))
    # CUDA's index_put sorts the indices, and adds the values of each in their order.
    places = [
        torch.arange(length, device=values.device).view(-1, *[1] * (values.ndim - axis - 1))
        for axis, length in enumerate(values.shape)
    ]
    places[dim] = index
    while len(places) > dim + 1 and index.shape[-1] == 1:  # whole rows share a group
        places = [place[..., 0] for place in places[:-1]]
        index = places[dim]
    return sums.index_put(tuple(places), values, accumulate=True)


def _one_total_for_each_group(values: Tensor, index: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Sort by group, and gather each group's total in its last value. The others become 0.

    Every accumulating operation of MPS is unordered, but adding zeros is exact in any order.
    """
    index, order = index.expand_as(values).movedim(dim, 0).sort(dim=0, stable=True)
    values, reach = values.movedim(dim, 0).gather(0, order), 1
    while reach < len(values):
        earlier = values[:-reach].where(index[:-reach] == index[reach:], 0)
        values, reach = torch.cat([values[:reach], values[reach:] + earlier]), 2 * reach
    totals = torch.cat([values[:-1].where(index[:-1] != index[1:], 0), values[-1:]])
    return index.movedim(0, dim), totals.movedim(0, dim)
