"""Arithmetic on logarithms whose values and gradients stay defined at log 0."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.mass.ties import sum_alike
from belieftorch.runtime.tracing import is_plain_cpu, tracks_grad

# PyTorch's AVX-512 expm1 and log1p take several times as long in float32 as in float64.
_FLOAT32_IS_SLOW = torch.backends.cpu.get_cpu_capability() == "AVX512"


def one_minus_exp(logs: Tensor) -> Tensor:
    """``1 - exp(logs)``, with all its digits near 0."""
    return 0 - _in_faster_precision(torch.expm1, logs)


def log1p(values: Tensor) -> Tensor:
    """``log(1 + values)``, with all its digits near 0."""
    return _in_faster_precision(torch.log1p, values)


def _in_faster_precision(function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
    if _FLOAT32_IS_SLOW and values.dtype == torch.float32 and is_plain_cpu(values):
        return function(values.double()).float()
    return function(values)


def doubled_on_cpu(values: Tensor) -> Tensor:
    """float64 on a CPU, where the extra digits cost little. Other devices keep their type."""
    return values.double() if values.is_cpu else values


def log_negligible(dtype: torch.dtype) -> float:
    """The logarithm of a term too small to change a sum near 1.

    Clamping terms there avoids denormal numbers, which a CPU handles slowly.
    """
    return 2 * math.log(torch.finfo(dtype).eps)


def safe_log(values: Tensor) -> Tensor:
    """``log(values)``, with no gradient where a value is 0."""
    if not tracks_grad(values):
        return values.log()
    zero = values == 0
    return values.masked_fill(zero, 1).log().masked_fill(zero, -math.inf)


def safe_root(squares: Tensor) -> Tensor:
    """The square root of values that are at least 0, with no gradient where one is 0."""
    if not tracks_grad(squares):
        return squares.sqrt()
    zero = squares == 0
    return squares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def log_sum(logs: Tensor, dim: int) -> Tensor:
    """``logs.logsumexp(dim)``, with a gradient of 0, not NaN, where every term is -inf."""
    top = logs.detach().amax(dim, keepdim=True)
    scaled = log_ratio(logs, top).clamp_min(log_negligible(logs.dtype)).exp()
    total = scaled.sum(dim, keepdim=True) if dim == -1 else sum_alike(scaled, dim)
    return (total.log() + top).masked_fill(top == -math.inf, -math.inf).squeeze(dim)


def log_power(logs: Tensor, exponent: float | Tensor) -> Tensor:
    """``logs * exponent``, taking 0 to the power 0 as 1."""
    if not isinstance(exponent, Tensor):
        return logs * exponent if exponent else torch.zeros_like(logs)
    of_zero = torch.zeros_like(exponent).masked_fill(exponent != 0, -math.inf)
    if not tracks_grad(exponent):
        return torch.maximum(logs, of_zero) * exponent
    zero = logs == -math.inf
    return torch.where(zero, of_zero, logs.masked_fill(zero, 0) * exponent)


def ignorant_if_empty(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Replace by 0 the rows ``(..., C)`` that are -inf throughout.

    Returns:
        The values, and each row's maximum ``(..., 1)`` as a constant.
    """
    top = logs.detach().amax(-1, keepdim=True)
    least = torch.zeros_like(top).masked_fill_(top != -math.inf, -math.inf)
    return torch.maximum(logs, least), torch.maximum(top, least)


def log_ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """``numerator - denominator`` for a numerator that is no larger, taking 0 / 0 as 0."""
    return numerator - denominator.clamp_min(torch.finfo(denominator.dtype).min)
