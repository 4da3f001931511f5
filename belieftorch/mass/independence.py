"""The closed forms for evidence that leaves each class possible independently.

Picture a random set that class i joins with probability ``π_i``, on the condition that the set is
not empty. Each query is the probability of an event about that set, and costs O(C). The functions
take ``logs``, which is ``log π`` ``(..., C)``. A row that is -inf throughout is total ignorance.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mass import subsets
from belieftorch.mass.logspace import ignorant_if_empty, log1p, log_ratio, one_minus_exp, safe_log


def terms(logs: Tensor) -> tuple[Tensor, Tensor]:
    """``π / max π`` and ``1 - π``."""
    logs, top = ignorant_if_empty(logs)
    return (logs - top).exp(), one_minus_exp(logs)


def before(factors: Tensor) -> Tensor:
    """For each factor, the product of those before it."""
    return pad(factors[..., :-1], (1, 0), value=1).cumprod(-1)


def some(possible: Tensor, excluded: Tensor) -> Tensor:
    """``1 - Π(1 - π)``, the probability that some class joins, on the scale of ``possible``.

    It is computed as ``Σ_i π_i Π_{k<i} (1 - π_k)``, in which nothing cancels.
    """
    return (possible * before(excluded)).sum(-1)


def log_some(logs: Tensor, shifted: Tensor) -> Tensor:
    """``log(1 - Π(1 - π)) + c``, given ``shifted = logs + c``. It is -inf if every π is 0."""
    top = shifted.detach().amax(-1, keepdim=True)
    return top[..., 0] + safe_log(some(log_ratio(shifted, top).exp(), one_minus_exp(logs)))


def contour(logs: Tensor) -> Tensor:
    """The plausibility of each class."""
    scaled, excluded = terms(logs)
    return scaled / some(scaled, excluded)[..., None]


def log_contour(logs: Tensor) -> Tensor:
    """The logarithm of `contour`, without underflow."""
    rescued, top = ignorant_if_empty(logs)
    return rescued - top - some(*terms(logs)).log()[..., None]


def intervals(logs: Tensor) -> tuple[Tensor, Tensor]:
    """The belief and the plausibility of each class."""
    upper, excluded = contour(logs), terms(logs)[1]
    return upper * before(excluded) * before(excluded.flip(-1)).flip(-1), upper


def mass(logs: Tensor, mask: Tensor) -> Tensor:
    """The probability that exactly the classes of ``mask`` join."""
    return commonality(logs, mask) * _none_outside(logs, mask) * mask.any(-1)


def belief(logs: Tensor, mask: Tensor) -> Tensor:
    """The probability that only classes of ``mask`` join."""
    return plausibility(logs, mask) * _none_outside(logs, mask)


def plausibility(logs: Tensor, mask: Tensor) -> Tensor:
    """The probability that some class of ``mask`` joins."""
    scaled, excluded = terms(logs)
    return some(scaled * mask, excluded.where(mask, 1)) / some(scaled, excluded)


def log_plausibility(logs: Tensor, mask: Tensor) -> Tensor:
    """The logarithm of `plausibility`, without underflow."""
    inside = ignorant_if_empty(logs)[0].where(mask, -math.inf)
    return log_some(inside, log_contour(logs).where(mask, -math.inf))


def commonality(logs: Tensor, mask: Tensor) -> Tensor:
    """The probability that every class of ``mask`` joins."""
    rescued, top = ignorant_if_empty(logs)
    empty = ~mask.any(-1)
    every = (rescued.where(mask, 0).sum(-1) - top[..., 0]).masked_fill(empty, 0).exp()
    return (every / some(*terms(logs))).masked_fill(empty, 1)


def log_agreement(logs: Tensor) -> Tensor:
    """``log(1 - K)``, where ``K = Π(1 - π)`` is the probability that no class joins."""
    scaled, excluded = terms(logs)
    top = logs.detach().amax(-1)
    conflict = excluded.prod(-1).masked_fill(top == -math.inf, 1)
    large = top + some(scaled, excluded).log()
    return torch.where(conflict < 0.5, log1p(-conflict.clamp_max(0.5)), large)


def dense_table(logs: Tensor) -> Tensor:
    """The masses of all the sets, ``(..., 2^C)``."""
    logs, top = ignorant_if_empty(logs)
    # In each set, the π of the first class is divided by the largest π. That scales all the masses
    # alike, and keeps them from underflowing when every π is tiny.
    none, table = torch.ones_like(top), top[..., :0]
    for value in logs.split(1, -1):
        kept, excluded = value.exp(), one_minus_exp(value)
        table = subsets.join(table * excluded, none * (value - top).exp(), table * kept)
        none = none * excluded
    return subsets.with_empty_set(table / table.sum(-1, keepdim=True))


def _none_outside(logs: Tensor, mask: Tensor) -> Tensor:
    return terms(logs)[1].where(~mask, 1).prod(-1)
