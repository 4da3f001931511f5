"""How well each row agrees with each class's soft mean, when the row itself is left out of it.

A row that counted toward the mean that judges it would confirm its own label, right or wrong.
"""

import torch
from torch import Tensor

from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.tracing import is_capturing

# The most rows whose inner products are kept: 64 MB in float32.
_GRAM_ROWS = 4096


def gram_if_faster(rows: Tensor) -> Tensor | None:
    """The inner products `(..., N, N)` of rows `(..., N, D)`, or None if N is too large to gain."""
    if not is_capturing() and rows.shape[-2] > min(2 * rows.shape[-1], _GRAM_ROWS):
        return None
    with full_precision(rows.device):
        return rows @ rows.mT


def soft_mean_cosines(weights: Tensor, rows: Tensor, gram: Tensor | None = None) -> Tensor:
    """The cosine of each row `x_i` with each class's `m_c - w_ci x_i`, where `m_c = Σ_j w_cj x_j`.

    It is 0 where the class has no weight on any other row. Classes come before rows in both the
    weights and the result, since a softmax over a few classes is much faster that way on a CPU.

    Args:
        weights: `(..., C, N)`: how far each row belongs to each class. 0 for padding.
        rows: `(..., N, D)`, of unit length.
        gram: `gram_if_faster(rows)`, to speed up repeated calls on the same rows.

    Returns:
        `(..., C, N)`.
    """
    with full_precision(rows.device):
        products = (weights @ rows) @ rows.mT if gram is None else weights @ gram
    whole = (weights * products).sum(-1, keepdim=True)  # |m|²
    without = products - weights  # x·(m - w x)
    squared = whole - weights * (products + without)  # |m - w x|² = |m|² - 2 w x·m + w²
    # What is left of a mean that was all but the row itself is only rounding error.
    limits = torch.finfo(squared.dtype)
    left = squared > whole * (64 * limits.eps) + limits.tiny
    return without * squared.where(left, torch.inf).rsqrt()
