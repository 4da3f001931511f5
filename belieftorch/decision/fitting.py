"""Fit what makes a head's probabilities honest: a temperature, the class shares, and ignorance.

With `m` the head's mass function and `s` the classes' shares of the rows, the probabilities are

    p = (1 - e) · BetP(m at the temperature T, combined with the plausibilities s^b) + e / C

A density knows nothing of the shares and needs b near 1. A vote has them already, and needs b = 0.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.decision.checks import refuse_nan
from belieftorch.decision.class_factors import with_factors
from belieftorch.mass import Mass
from belieftorch.runtime.sums import sum_by_index
from belieftorch.selection.temperature import bounded_sample, search_temperature
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.possibility import log_scores

# In units of the typical gap between two classes' scores, no gap counts for more than this.
_WIDEST_GAP = 10.0
# The shares are used if they lower the log-loss of all the rows together by this much.
_LEAST_GAIN = 2.0
_EM_STEPS = 20


class Calibration(NamedTuple):
    """T; `b log s` for each class, or nothing if b is 0; and e as a tensor `(1,)`."""

    temperature: float
    class_offsets: Tensor
    ignorance: Tensor


def fit_calibration(
    mass: Mass, labels: Tensor, weights: Tensor | None, most_ignorance: float, *, has_prior: bool
) -> Calibration:
    """The calibration of least log-loss.

    Args:
        mass: The evidence at temperature 1 about held-out rows, of any batch shape.
        labels: Their classes, with -1 for padding.
        weights: How many independent rows each is worth.
        most_ignorance: The largest e, or 0 for none. n rows leave at least `1 / (n + 2)`.
        has_prior: Keep b at 0, for evidence that has the shares and an ignorance of its own.
    """
    mass, labels, weights = bounded_sample(mass, labels, weights)
    refuse_nan(scores := log_scores(mass), "held-out samples")
    counted = torch.ones_like(scores[:, 0]) if weights is None else weights.to(scores)
    totals = sum_by_index(counted, labels, mass.num_classes, 0) + 0.5
    shares, truth = (totals / totals.max()).log() * (not has_prior), labels[:, None]
    # Nothing helps a row whose class is ruled out, as is one that is alone in its class.
    counted = counted * scores.gather(1, truth)[:, 0].isfinite()
    power, unit = _rough_fit(scores, shares, labels, counted)
    least = 1 / (float(counted.sum()) + 2) if most_ignorance else 0.0

    def logs(tempered: Mass, power: float, ignorance: float) -> Tensor:
        found = with_factors(tempered, (power * shares).exp() if power else None).log_pignistic()
        uniform = found.new_full((), ignorance / mass.num_classes).log()
        return torch.logaddexp(found + math.log1p(-ignorance), uniform) if ignorance else found

    def temperature(middle: float, reach: float, power: float, ignorance: float) -> float:
        span = {"low": middle - reach, "high": middle + reach, "step": min(2, reach)}
        span["tolerance"], finished = 0.02, partial(logs, power=power, ignorance=ignorance)
        found = search_temperature(mass, labels, counted, logs=finished, **span)
        return float(found.temperature)

    # A softmax has only stood in for the pignistic probabilities, so both numbers are refined.
    # Some ignorance bounds the loss, or a few gross errors would make the temperature endless.
    found = temperature(math.log(unit), 12, power=power, ignorance=most_ignorance / 3)
    tempered = mass.temper(1 / found, approximate=True, validate_args=False)
    for _ in range(2 if power else 0):
        probabilities = logs(tempered, power, 0).exp()
        expected = (probabilities * shares).sum(1)
        spread = (probabilities * shares.square()).sum(1) - expected.square()
        step = (counted * (shares[labels] - expected)).sum() / ((counted * spread).sum() + 1)
        power += float(step.clamp(-0.5, 0.5))
    ignorance = counted.new_full((1,), least)
    if most_ignorance > least:
        right = logs(tempered, power, 0).gather(1, truth)[:, 0].exp() * mass.num_classes
        for _ in range(_EM_STEPS):
            blamed = counted * ignorance / (ignorance + (1 - ignorance) * right)
            ignorance = (blamed.sum() / counted.sum()).clamp(least, most_ignorance)[None]
    extra = float(ignorance) - least
    if power or most_ignorance:
        found = temperature(math.log(found), 1, power=power, ignorance=max(0, extra))
    return Calibration(found, power * shares if power else shares[:0], ignorance)


def _rough_fit(
    scores: Tensor, shares: Tensor, labels: Tensor, counted: Tensor
) -> tuple[float, float]:
    """b for the softmax of the scores, or 0 if it gains too little; and the scores' typical gap."""
    gaps = (scores.amax(1, keepdim=True) - scores).nan_to_num(0, posinf=math.inf)
    usable = (gaps > 0) & gaps.isfinite()
    unit = float((gaps.where(usable, 1).log().sum() / usable.sum().clamp_min(1)).exp())
    if not shares.any():
        return 0.0, unit
    evidence = -(gaps / unit).clamp_max(_WIDEST_GAP)
    # Two problems at once: with the shares, for a b of either sign, and without them.
    both = torch.stack([evidence, shares.expand_as(evidence), -shares.expand_as(evidence)], 1)
    both = torch.stack([both, both * both.new_tensor([1, 0, 0])[:, None]])
    weights = fit_weights(
        both, labels, both.new_tensor([1, 0, 0]), both.new_tensor([0.01, 1, 1]), counted
    )
    logs = (both * weights[:, None, :, None]).sum(2).log_softmax(-1)
    with_shares, without = (logs.take_along_dim(labels[None, :, None], 2)[..., 0] * counted).sum(1)
    power = (weights[0, 1] - weights[0, 2]) * (with_shares - without > _LEAST_GAIN)
    return float(power), unit
