"""Two classifiers with closed forms: linear discriminant analysis, and kernel ridge regression."""

import torch
from torch import Tensor
from torch.linalg import cholesky_ex
from torch.nn.functional import one_hot

from belieftorch.runtime.chunks import spans
from belieftorch.runtime.sums import sum_by_index
from belieftorch.support import class_counts

# The covariance is shrunk towards a sphere that weighs as much as this many rows for each column.
PRIOR_ROWS = (0.15, 1.5)
_RIDGE = 0.03


def linear_discriminants(points: Tensor, labels: Tensor, num_classes: int) -> Tensor:
    """Gaussian classes with one shrunk covariance, once for each of the k `PRIOR_ROWS`.

    Args:
        points: `(N, D)`, standardised.
        labels: `(N,)`.
        num_classes: C. A class without rows is given the mean of all the rows.

    Returns:
        `(k, D + 1, C)`: the coefficients of the classes' log-odds, with the intercepts last.
    """
    rows, width = points.shape
    counts = class_counts(labels, num_classes).to(points.dtype)
    means = sum_by_index(points, labels, num_classes, 0) / counts.clamp_min(1)[:, None]
    residuals, freedom = points - means[labels], max(1, rows - num_classes)
    variance = residuals.square().sum() / (freedom * width)
    variance = variance.where(variance > 1e-6, 1)
    prior = points.new_tensor(PRIOR_ROWS)[:, None, None] * width
    # The covariance is (RᵀR + λ I) / (freedom + prior). A wide table inverts RRᵀ instead.
    ridge, wide = prior * variance, rows < width
    gram = residuals @ residuals.mT if wide else residuals.mT @ residuals
    factor = cholesky_ex(gram + ridge * _identity(gram)).L
    if wide:
        slopes = (means.mT - residuals.mT @ solve_cholesky(factor, residuals @ means.mT)) / ridge
    else:
        slopes = solve_cholesky(factor, means.mT)
    slopes = slopes * (freedom + prior)
    intercepts = counts.clamp_min(1).log() - (means.mT * slopes).sum(-2, keepdim=True) / 2
    return torch.cat([slopes, intercepts], -2).contiguous()


def kernel_ridge(
    kernel: Tensor, labels: Tensor, num_classes: int, folds: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """Regress the one-hot labels on a kernel, and cross-validate that without fitting again.

    With `A = (K + λ I)⁻¹` and the coefficients `α = A Y`, a fit without the rows I misses their
    targets by exactly `(A_II)⁻¹ α_I`.

    Args:
        kernel: `(n, n)`. It is overwritten.
        labels: `(n,)`.
        num_classes: C.
        folds: The positions of each fold's rows.

    Returns:
        The coefficients `(n, C)`, and each row's scores `(n, C)` from the other folds.
    """
    targets = one_hot(labels, num_classes).to(kernel.dtype)
    targets = targets - targets.mean(0)
    kernel.diagonal().add_(_RIDGE)
    factor = cholesky_ex(kernel).L
    coefficients, held_out = solve_cholesky(factor, targets), torch.zeros_like(targets)
    root = _inverse_of_triangle(factor) if folds else factor
    for rows in folds:
        part = root[:, rows]
        errors = solve_cholesky(cholesky_ex(part.mT @ part).L, coefficients[rows])
        held_out[rows] = targets[rows] - errors
    return coefficients.contiguous(), held_out


def _inverse_of_triangle(lower: Tensor) -> Tensor:
    """By blocks of columns, which skips the zeros: a third of the work of one solve."""
    inverse = torch.zeros_like(lower)
    for span in spans(len(lower), 256):
        corner = lower[span.start :, span.start :]
        unit = torch.eye(*inverse[span.start :, span].shape, dtype=lower.dtype, device=lower.device)
        inverse[span.start :, span] = torch.linalg.solve_triangular(corner, unit, upper=False)
    return inverse


def solve_cholesky(lower: Tensor, right: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹ right`, from the Cholesky factor L."""
    half = torch.linalg.solve_triangular(lower, right, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True)


def _identity(like: Tensor) -> Tensor:
    return torch.eye(len(like), dtype=like.dtype, device=like.device)
