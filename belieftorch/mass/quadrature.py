"""The pignistic probabilities of a product mass function, by Gauss-Legendre quadrature.

``BetP_i ∝ π_i ∫₀¹ Π_{k≠i} (1 - π_k t) dt``. The product over all classes is taken once for each
node, and each class divides its own factor out again; no node is 1, so no factor is 0.
"""

import math

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from belieftorch.mass.logspace import log_negligible
from belieftorch.mass.ties import sum_alike
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.tracing import is_tracing

# For each precision: the most nodes, and R. The integral stops where the integrand is exp(-R).
_BUDGET = {torch.float32: (8, 16.0), torch.float64: (16, 30.0)}
# Up to this many classes the rows are contiguous in memory. With more, the classes are.
_FEW_CLASSES = 96
_LEGENDRE = {count: leggauss(count) for count in range(1, 17)}


def _gauss_legendre(count: int, power: int = 0) -> list[float]:
    """The reciprocals of the nodes on [0, 1], then the weights times this power of the nodes."""
    nodes, weights = _LEGENDRE[count]
    nodes = (nodes + 1) / 2
    return [*(1 / nodes).tolist(), *(weights / 2 * nodes**power).tolist()]


# These are Python numbers, as a cached tensor would keep the device and mode of its first use.
# The integrand has degree C - 1, so ⌈C/2⌉ nodes are exact.
_EXACT = {size: _gauss_legendre((size + 1) // 2, size - 1) for size in range(1, 33)}
_TRUNCATED = {count: _gauss_legendre(count) for count, _ in _BUDGET.values()}


def log_pignistic(log_possibility: Tensor) -> Tensor:
    """Log pignistic probabilities: ``(..., C)`` to ``(..., C)``."""
    shape = log_possibility.shape
    num_classes = int(shape[-1])
    rows = log_possibility.reshape(-1, num_classes)
    # Autograd would keep every chunk's temporaries, so chunks save nothing there.
    if is_tracing() or (rows.requires_grad and torch.is_grad_enabled()):
        return _integrate(rows).contiguous().view(shape)
    nodes = min((num_classes + 1) // 2, _BUDGET[rows.dtype][0])
    row_bytes = num_classes * (2 * nodes + 6) * rows.element_size()
    step = max(1, chunk_bytes(rows.device) // row_bytes)
    if len(rows) <= step:
        result = _integrate(rows)
        return (result.contiguous() if log_possibility.is_contiguous() else result).reshape(shape)
    result = torch.empty_like(rows)
    for part in spans(len(rows), step):
        result[part] = _integrate(rows[part])
    return result.reshape(shape)


def _integrate(rows: Tensor) -> Tensor:
    # The work is (C, nodes, n) or (n, nodes, C), whichever makes the last axis long.
    num_classes = int(rows.shape[1])
    axis = 0 if num_classes <= _FEW_CLASSES else 2
    logs = (rows.t() if axis == 0 else rows).contiguous().unsqueeze(1)
    top = logs.detach().amax(axis, keepdim=True)
    # A row that is -inf throughout becomes one of equal classes.
    relative = (logs - top).nan_to_num_(0, neginf=-math.inf)
    negligible = log_negligible(rows.dtype)
    scaled = relative.clamp_min(negligible).exp_()
    possibility = scaled * top.clamp_min_(negligible).exp_()
    if num_classes <= 2 * _BUDGET[rows.dtype][0]:
        integral = _exact(possibility)
    else:
        integral = _truncated(possibility, axis)
    total = (scaled * integral).sum(axis, keepdim=True)
    result = (integral / total).log_().add_(relative).squeeze(1)
    return result.t() if axis == 0 else result


def _exact(possibility: Tensor) -> Tensor:
    """The integrals, ``(C, 1, n)``."""
    # 1 - π t = t (1/t - π). The factors t are folded into the weights, which saves a product.
    inverse, weights = _rule(_EXACT[int(possibility.shape[0])], possibility)
    factors = inverse - possibility
    # The rows are the last axis, so every class is summed in the same order and ties stay exact.
    return (factors.prod(0) * weights / factors).sum(1, keepdim=True)


def _truncated(possibility: Tensor, axis: int) -> Tensor:
    """The integrals up to a factor, over the part of [0, 1] where the integrand has not decayed."""
    count, reach = _BUDGET[possibility.dtype]
    inverse, weights = _rule(_TRUNCATED[count], possibility)
    decay = (possibility.detach().sum(axis, keepdim=True) - 1).clamp_min(reach)
    factors = (possibility * (-reach / (decay * inverse))).add_(1)
    return sum_alike(factors.prod(axis, keepdim=True) * weights / factors, 1)


def _rule(numbers: list[float], like: Tensor) -> tuple[Tensor, ...]:
    rule = torch.tensor(numbers, dtype=like.dtype).to(like.device, non_blocking=True)
    return rule.view(2, -1, 1).unbind()
