"""How far to trust an answer about a row, from the row's novelty and the size of the training set.

    reliability = typicality(row) · n / (n + 1)

where n is the mean number of training rows in a class.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from belieftorch.mass import Mass, SingletonMass

# This share of ordinary rows is trusted in full.
_ORDINARY = 0.95
# The farthest rows keep this much, so that their classes still have an order.
_LEAST = 1e-3


def as_reliability(value: Any) -> float | str:
    """The option `reliability`, if it is `"auto"` or a number from 0 to 1."""
    if isinstance(value, str) and value == "auto":
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"reliability must be 'auto' or a number from 0 to 1, not {value!r}.")
    return float(value)


def ordinary_range(scores: Tensor) -> Tensor:
    """`(2,)`: where the novelty of ordinary rows ends, and the unit for going past that.

    The end is the 95th percentile of the held-out scores `(n,)`, and the unit is twice its distance
    from their median. With under two finite scores, every row counts as ordinary.
    """
    scores = scores[scores.isfinite()].sort().values
    if len(scores) < 2:
        return scores.new_tensor([math.inf, 1])
    median, end = scores[(len(scores) - 1) // 2], scores[math.ceil(_ORDINARY * (len(scores) - 1))]
    # Discrete data can tie the two, or even all the scores.
    unit = torch.where(end > median, 2 * (end - median), scores[-1] - scores[0])
    return torch.stack([end, unit.maximum(_LEAST * end.abs().where(end != 0, 1))])


def typicality(novelty: Tensor, ordinary: Tensor) -> Tensor:
    """1 for a row in the `ordinary_range` `(..., 2)`, and `exp(-z²)` for one z units past it."""
    end, unit = ordinary.to(novelty.dtype).unbind(-1)
    past = ((novelty - end) / unit).clamp_min(0)
    return past.square().neg().exp().nan_to_num(0).clamp_min(_LEAST)


def sample_size_reliability(rows_per_class: Tensor) -> Tensor:
    """`n / (n + 1)`: the belief that n agreeing observations justify in Dempster's own model."""
    return rows_per_class / (rows_per_class + 1)


def discounted_probabilities(
    probabilities: Tensor, reliability: Tensor, weight_of_conflict: Tensor | None = None
) -> Mass:
    """Shafer's discounting of probabilities `(..., C)`: `m({i}) = r · p_i` and `m(X) = 1 - r`."""
    reliability = reliability.to(probabilities.dtype)
    return SingletonMass.from_weights(
        probabilities * reliability[..., None],
        1 - reliability,
        weight_of_conflict=weight_of_conflict,
        validate_args=False,
    )
