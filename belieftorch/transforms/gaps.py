"""Fill in a missing coordinate with the value that the row's other coordinates predict."""

import torch
from torch import Tensor

from belieftorch.runtime.precision import widened
from belieftorch.runtime.tracing import has_values

_WIDEST = 256
_LEAST_SHRINKAGE = 0.05
# Saved models rely on this value.
_STEPS = 8


def fit_precision(points: Tensor) -> Tensor:
    """`(E, E)`: the inverse of the shrunk covariance of centred points. Empty if E is too large."""
    count, width = points.shape
    if width > _WIDEST:
        return points.new_empty(0)
    known = points.nan_to_num(0)
    covariance = widened(known.mT @ known) / count
    variances = covariance.diagonal().clamp_min(torch.finfo(torch.float32).eps)
    shrunk = covariance.lerp(variances.diag(), max(_LEAST_SHRINKAGE, width / (width + count)))
    return torch.linalg.inv_ex(shrunk).inverse.to(points.dtype).contiguous()


def fill_gaps(points: Tensor, precision: Tensor) -> Tensor:
    """Points `(..., E)` with each NaN replaced by its Gaussian conditional mean.

    Each row has its own gaps, and so its own linear system. A few steps of conjugate gradients
    solve them all with matrix products, exactly for a row with no more gaps than there are steps.
    With an empty precision, the gaps are filled with the mean, which is 0.
    """
    if not precision.numel():
        return points.nan_to_num(0)
    gaps = points.isnan()
    # On a GPU, one wait to look for gaps costs less than the hundred launches below.
    if has_values(gaps) and not gaps.any():
        return points
    points, precision = points.nan_to_num(0), precision.to(points.dtype)
    # It is applied with clamp_min, since ONNX's optimiser would drop so small an addition.
    tiny = torch.finfo(points.dtype).eps ** 2
    direction = residual = -(points @ precision) * gaps
    size = residual.square().sum(-1, keepdim=True)
    for _ in range(_STEPS):
        curved = (direction @ precision) * gaps
        step = size / (direction * curved).sum(-1, keepdim=True).clamp_min(tiny)
        points, residual = points.addcmul(step, direction), residual.addcmul(step, curved, value=-1)
        before, size = size, residual.square().sum(-1, keepdim=True)
        direction = residual.addcmul(size / before.clamp_min(tiny), direction)
    return points
