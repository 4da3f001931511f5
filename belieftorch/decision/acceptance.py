"""Which answers may go through unchecked, so that at most a stated share of them is wrong.

The held-out rows are put in order, the surest first. The threshold is the last place where

    (wrong + sqrt(wrong) / 2 + 1) / (rows + 1) <= max_error

The 1 stands for the new row, which may be wrong too. Half a standard error is added because the
last place that passes tends to be a lucky one.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.decision.sets import within


class Acceptance(NamedTuple):
    """What the held-out rows say about one error rate.

    Attributes:
        threshold: `(1,)`: the most doubt that an accepted answer has, or NaN to accept none.
        labels_needed: See `Assessment`.
        lowest_rate: The lowest rate at which any answer is accepted.
    """

    threshold: Tensor
    labels_needed: float
    lowest_rate: float

    def shortfall(self, max_error: float) -> str:
        """Why nothing is accepted, and what would help."""
        cure = (
            f"It would take {self.labels_needed:,} more labelled rows, and often several times that"
            if math.isfinite(self.labels_needed)
            else "So far even their surest answers are wrong more often, so it takes a better model"
        )
        lowest = math.ceil(1000 * self.lowest_rate) / 10
        floor = f" The lowest that passes is {lowest:g}%, but that may be by luck."
        return (
            f"No answer is accepted, since the held-out rows cannot support an error rate of "
            f"{100 * max_error:g}%. {cure}." + floor * (lowest < 100)
        )


def doubt_of(log_probabilities: Tensor) -> Tensor:
    """`(...)`: the log-odds of the second most probable class against the first, at most 0."""
    best, place = log_probabilities.max(-1, keepdim=True)
    return (log_probabilities - best).scatter(-1, place, -math.inf).amax(-1)


def acceptance(doubt: Tensor, wrong: Tensor, weights: np.ndarray, max_error: float) -> Acceptance:
    """The threshold for an error rate.

    Args:
        doubt: `(n,)`, about each held-out row's answer.
        wrong: `(n,)`: whether that answer was wrong.
        weights: `(n,)`: how many independent rows each is worth, or 0 if it would not be accepted.
        max_error: The rate.
    """
    ordered, order = doubt.cpu().sort()
    counted, is_wrong = weights[order.numpy()], wrong.numpy(force=True)[order.numpy()]
    # A threshold cannot part rows that are tied.
    ends = np.flatnonzero(np.append(~within(ordered[1:], ordered[:-1]).numpy(), True))
    rows, errors = counted.cumsum()[ends], (counted * is_wrong).cumsum()[ends]
    luck = np.sqrt(errors) / 2
    rates = (errors + luck + 1) / (rows + 1)
    if len(supported := ends[rates <= max_error + 1e-12]):
        return Acceptance(doubt.new_full((1,), float(ordered[supported[-1]])), 0, rates.min())
    # With s times the rows and the errors, the rule is a quadratic in the root of s.
    spare, needed = max_error * rows - errors, math.inf
    if (hopeful := spare > 1e-9).any():
        luck, spare = luck[hopeful], spare[hopeful]
        root = ((luck + np.sqrt(luck**2 + 4 * spare * (1 - max_error))) / (2 * spare)).min()
        needed = max(1, math.ceil(len(doubt) * (root**2 - 1) - 1e-6))
    return Acceptance(torch.full_like(doubt[:1], math.nan), needed, rates.min())
