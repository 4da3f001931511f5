"""The built-in rules, for sources that are stacked in one batch.

Each takes the S sources along the last batch dimension, and the mask ``(..., S, 1)`` of those that
are present. A source is vacuous where it is absent. A type that has no closed form for a rule is
made dense first.
"""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from belieftorch.mass import redistribution, subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.dense import MAX_JACCARD_CLASSES, DenseMass
from belieftorch.mass.distance import check_jaccard_size, distances_between
from belieftorch.mass.singleton import SingletonMass
from belieftorch.mass.tabulated import TabulatedMass


def dempster(sources: Mass, present: Tensor) -> Mass:
    """Multiply the commonalities, and normalise."""
    return sources._dempster()


def cautious(sources: Mass, present: Tensor) -> Mass:
    """Take the least weight of each set in the sources' canonical decompositions."""
    # The rule is idempotent, so an absent source can be replaced by a copy of a present one.
    first = present.byte().argmax(-2, keepdim=True)
    filled = [field.where(present, field.take_along_dim(first, -2)) for field in sources._fields]
    return sources._with(*filled)._cautious()


def murphy(sources: Mass, present: Tensor) -> Mass:
    """Average the sources, and combine S copies of the average by Dempster's rule."""
    return _repeated(_tabulated(sources, "murphy"), present, present.to(sources.dtype))


def deng(sources: Mass, present: Tensor) -> Mass:
    """Murphy's rule, with each source weighted by its similarity to the others."""
    *batch, count = sources.batch_shape
    if math.prod(batch) * count**2 > subsets.MAX_ELEMENTS:
        raise ValueError(
            f"Deng's rule compares every pair of the {count} sources, and a batch of "
            f"{tuple(batch)} is past the limit of {subsets.MAX_ELEMENTS:,} pairs. Work on a slice "
            "of the batch at a time, or use the rule 'murphy'."
        )
    sources = _tabulated(sources, "deng")
    weights = credibility(distances_between(sources), present, sources.dtype)
    return _repeated(sources, present, weights)


def credibility(distances: Tensor, present: Tensor, dtype: torch.dtype) -> Tensor:
    """Deng's weights ``(..., S, 1)``: each source's sum of ``1 - distance`` to the others."""
    counted = present.to(distances.dtype)
    others = counted.sum(-2, keepdim=True) - 1
    support = (others - (distances * counted.mT).sum(-1, keepdim=True)).clamp_min(0) * counted
    # If every pair is at the greatest distance, all the sources are equally credible.
    unsupported = support.sum(-2, keepdim=True) < 8 * torch.finfo(dtype).eps
    return support.where(~unsupported, counted).to(dtype)


def yager(sources: Mass, present: Tensor) -> Mass:
    """Intersect the focal sets, and give the conflict to X."""
    sources = _tabulated(sources, "yager")
    fused = _without_conflict(sources, sources._table())._dempster()
    log_agreement = fused._log_agreement()
    return _result(sources, fused._discount(log_agreement.exp()[..., None], log_agreement)._table())


def dubois_prade(sources: Mass, present: Tensor) -> Mass:
    """Intersect the focal sets, or take their union where the intersection is empty."""
    sources = _dense(sources, "dubois_prade")
    table = subsets.for_inversion(sources._table(), sources.num_classes, precise=True)
    return _result(sources, redistribution.dubois_prade(table, present.to(table.device)))


def disjunctive(sources: Mass, present: Tensor) -> Mass:
    """Take the union of the focal sets, which multiplies the beliefs."""
    sources = _dense(sources, "disjunctive")
    table = subsets.for_inversion(sources._table(), sources.num_classes)
    beliefs = subsets.zeta(table, supersets=False).where(present.to(table.device), 1)
    return _result(sources, subsets.moebius(beliefs.prod(-2), supersets=False))


def pcr6(sources: Mass, present: Tensor) -> Mass:
    """Share each conflict among the sets in it, in proportion to their masses."""
    sources = _tabulated(sources, "pcr6")
    return _result(sources, redistribution.pcr6(sources, present))


def max_dense_classes(rule: str) -> int:
    """The most classes that ``rule`` takes in dense form."""
    limits = {"deng": MAX_JACCARD_CLASSES, "dubois_prade": redistribution.MAX_DUBOIS_PRADE_CLASSES}
    return limits.get(rule, subsets.MAX_CLASSES)


def check_dense_size(rule: str, shape: Sequence[int], num_classes: int) -> None:
    """Refuse sources whose dense form is past the rule's limit."""
    if rule == "deng":
        check_jaccard_size(shape, num_classes)
    else:
        what, limit = f"For these types, the rule {rule!r}", max_dense_classes(rule)
        base = 3 if rule == "dubois_prade" else 2
        subsets.check_size(shape, num_classes, what=what, max_classes=limit, base=base)


def _dense(sources: Mass, rule: str) -> DenseMass:
    check_dense_size(rule, sources.batch_shape, sources.num_classes)
    return cast(DenseMass, sources.to_dense())


def _tabulated(sources: Mass, rule: str) -> TabulatedMass:
    return sources if isinstance(sources, SingletonMass) else _dense(sources, rule)


def _result(sources: TabulatedMass, table: Tensor, log_agreement: Tensor | float = 0) -> Mass:
    """A mass function of the sources' type, with their conflict added to its own."""
    table = table.clamp_min(0)
    table = (table / table.sum(-1, keepdim=True)).to(sources.dtype).to(sources.device)
    return sources._from_table(table, sources._log_agreement().sum(-1) + log_agreement)


def _without_conflict(like: TabulatedMass, table: Tensor) -> TabulatedMass:
    return like._from_table(table, table.new_zeros(()))


def _repeated(sources: TabulatedMass, present: Tensor, weights: Tensor) -> Mass:
    """The weighted average of the sources, combined with itself once for each of them."""
    weights = weights + (weights.sum(-2, keepdim=True) == 0)
    weights = weights / weights.sum(-2, keepdim=True)
    average = _without_conflict(sources, (weights * sources._table()).sum(-2))
    fused = average._temper(present.sum(-2).to(sources.dtype))
    return _result(sources, fused._table(), fused._log_agreement())
