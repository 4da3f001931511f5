"""The built-in rules, for sources that are stacked in one batch.

Each takes the S sources along the last batch dimension, and the mask ``(..., S, 1)`` of those that
are present. A source is vacuous where it is absent.
"""

import torch
from torch import Tensor

from belieftorch.mass import redistribution, subsets
from belieftorch.mass.base import Mass
from belieftorch.mass.checks import check_batch
from belieftorch.mass.dense import DenseMass
from belieftorch.mass.distance import distances_between
from belieftorch.mass.product import ProductMass
from belieftorch.mass.singleton import Tabulated


def dempster(sources: Tabulated | ProductMass, present: Tensor) -> Mass:
    """Multiply the commonalities, and normalise."""
    return sources._dempster()


def cautious(sources: Tabulated | ProductMass, present: Tensor) -> Mass:
    """Take the least weight of each set in the sources' canonical decompositions."""
    # The rule is idempotent, so an absent source can be replaced by a copy of a present one.
    first = present.byte().argmax(-2, keepdim=True)
    filled = [field.where(present, field.take_along_dim(first, -2)) for field in sources._fields]
    return sources._with(*filled)._cautious()


def murphy(sources: Tabulated, present: Tensor) -> Mass:
    """Average the sources, and combine S copies of the average by Dempster's rule."""
    return _repeated(sources, present, present.to(sources.dtype))


def deng(sources: Tabulated, present: Tensor) -> Mass:
    """Murphy's rule, with each source weighted by its similarity to the others."""
    *batch, count = sources.batch_shape
    what = "Unlike 'murphy', the rule 'deng' compares all pairs of sources. It"
    check_batch(what, batch, count**2, subsets.MAX_ELEMENTS)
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


def yager(sources: Tabulated, present: Tensor) -> Mass:
    """Intersect the focal sets, and give the conflict to X."""
    fused = sources._with_agreement(sources._fields[0].new_zeros(()))._dempster()
    return conflict_to_whole(fused, sources._log_agreement().sum(-1))


def conflict_to_whole(fused: Mass, carried: Tensor) -> Mass:
    """Yager's result from Dempster's. It takes ``carried`` as its ``log(1 - K)``."""
    return fused._discount(fused._log_agreement().exp()[..., None], carried)


def dubois_prade(sources: DenseMass, present: Tensor) -> Mass:
    """Intersect the focal sets, or take their union where the intersection is empty."""
    table = subsets.for_inversion(sources._table(), sources.num_classes, precise=True)
    return _result(sources, redistribution.dubois_prade(table, present.to(table.device)))


def disjunctive(sources: DenseMass, present: Tensor) -> Mass:
    """Take the union of the focal sets, which multiplies the beliefs."""
    table = subsets.for_inversion(sources._table(), sources.num_classes)
    beliefs = subsets.zeta(table, supersets=False).where(present.to(table.device), 1)
    return _result(sources, subsets.moebius(beliefs.prod(-2), supersets=False))


def pcr6(sources: Tabulated, present: Tensor) -> Mass:
    """Share each conflict among the sets in it, in proportion to their masses."""
    return _result(sources, redistribution.pcr6(sources, present))


def _result(sources: Tabulated, table: Tensor, log_agreement: Tensor | float = 0) -> Mass:
    """A mass function of the sources' type, with their conflict added to its own."""
    table = table.clamp_min(0)
    table = (table / table.sum(-1, keepdim=True)).to(sources.dtype).to(sources.device)
    return sources._from_table(table, sources._log_agreement().sum(-1) + log_agreement)


def _repeated(sources: Tabulated, present: Tensor, weights: Tensor) -> Mass:
    """The weighted average of the sources, combined with itself once for each of them."""
    weights = weights + (weights.sum(-2, keepdim=True) == 0)
    weights = weights / weights.sum(-2, keepdim=True)
    average = sources._from_table((weights * sources._table()).sum(-2), weights.new_zeros(()))
    fused = average._temper(present.sum(-2).to(sources.dtype))
    return _result(sources, fused._table(), fused._log_agreement())
