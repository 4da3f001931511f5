"""A missing coordinate as the value that the row's other coordinates predict."""

import torch
from torch import Tensor

from belieftorch.runtime.tracing import free_to_read

_WIDEST = 256
_LEAST_SHRINKAGE = 0.05
# Saved models rely on this value.
_STEPS = 8


def fit_precision(points: Tensor) -> Tensor:
    """``(E, E)``: the inverse of centred points' shrunk covariance. Empty if E is too large."""
    count, width = points.shape
    if width > _WIDEST:
        return points.new_empty(0)
    known = points.double().nan_to_num(0)
    covariance = known.mT @ known / count
    variances = covariance.diagonal().clamp_min(torch.finfo(torch.float32).eps)
    shrunk = covariance.lerp(variances.diag(), max(_LEAST_SHRINKAGE, width / (width + count)))
    return shrunk.inverse().to(points.dtype).contiguous()


def fill_gaps(points: Tensor, precision: Tensor) -> Tensor:
    """``(N, E)`` with each NaN at its Gaussian conditional mean, or at 0 without a precision.

    Each row has its own gaps and so its own linear system. A few steps of conjugate gradients solve
    them all by matrix products, exactly for a row with no more gaps than there are steps.
    """
    gaps, points = points.isnan(), points.nan_to_num(0)
    if not precision.numel() or (free_to_read(gaps) and not gaps.numpy().any()):
        return points
    tiny = torch.finfo(points.dtype).eps ** 2
    direction = residual = -(points @ precision) * gaps
    size = residual.square().sum(1, keepdim=True)
    for _ in range(_STEPS):
        curved = (direction @ precision) * gaps
        step = size / ((direction * curved).sum(1, keepdim=True) + tiny)
        points, residual = points + step * direction, residual - step * curved
        before, size = size, residual.square().sum(1, keepdim=True)
        direction = residual + size / (before + tiny) * direction
    return points
