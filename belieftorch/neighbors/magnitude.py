"""Measuring distances between very large or very small values.

A squared distance overflows in float32 beyond 1e19, and underflows below 1e-19. Such data is
divided by a power of two, which changes no digit, and its distances are multiplied by it again.
"""

import math

import torch
from torch import Tensor

from belieftorch.runtime.tracing import has_values


def choose_unit(points: Tensor) -> Tensor | None:
    """A power of two ``(..., 1, 1)`` to divide ``(..., N, D)`` by, or None if it is known to be 1.

    This reads from the device once. It refuses points whose distances the dtype cannot hold.
    """
    if points.numel() == 0:
        return None
    # The thresholds are shares of the exponent's range: 2**-32 and 2**48 in float32.
    limits, exponent = torch.finfo(points.dtype), 1024 if points.dtype == torch.float64 else 128
    small, large = 2.0 ** -(exponent // 4), 2.0 ** (3 * exponent // 8)
    points = points.detach()
    width = (points.amax(-2, keepdim=True) - points.amin(-2, keepdim=True)).amax(-1, keepdim=True)
    if has_values(points):
        known = width.numpy(force=True)
        if not ((known > large) | ((known < small) & (known > 0))).any():
            return None
    sizes = points.abs().amax(-1, keepdim=True)
    top = sizes.amax(-2, keepdim=True)
    median = sizes.where(sizes > 0, top).topk(sizes.shape[-2] // 2 + 1, -2).values[..., -1:, :]
    if has_values(points) and (median > limits.max * 2.0**-16).any():
        raise ValueError(
            f"The features are around {median.max():.0e}, too large for their distances to be "
            f"added up in {points.dtype}. Divide them by a constant."
        )
    # A few huge rows, such as markers of missing data, must not push the others to 0.
    for_large = torch.minimum(width.clamp_max(limits.max) / large, median / small).clamp_min(1)
    for_small = torch.maximum(width, top / large**2).clamp(limits.tiny, 1.0)
    unit = for_small.where((width < small) & (width > 0), for_large.where(width > large, 1))
    return unit.log2().round().exp2()


def in_unit(points: Tensor, unit: Tensor | None) -> Tensor:
    """``points / unit``, kept finite where a point is far larger than the unit was chosen for."""
    if unit is None:
        return points
    limit = torch.finfo(points.dtype).max / 4
    return (points / unit).clamp(-limit, limit)


def from_unit(distances: Tensor, unit: Tensor | None) -> Tensor:
    """``distances * unit``, kept finite: an infinite distance means that there is no sample."""
    if unit is None:
        return distances
    limit = torch.finfo(distances.dtype).max * 2.0**-8
    return (distances * unit).clamp_max(limit).where(distances != math.inf, distances)


def largest_square(like: Tensor) -> float:
    """The cap on squares. It is finite, because infinity marks padding, and leaves room to add."""
    return torch.finfo(like.dtype).max / 8
