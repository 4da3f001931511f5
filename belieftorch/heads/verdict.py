"""Calibrated sources with their reliabilities on some rows, and the fusion of those."""

from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.mass import Mass, combine
from belieftorch.selection.reliability import discounted_probabilities

# A source with less than this share of the best source's reliability is as good as silent.
_NEGLIGIBLE = 0.01


class Verdict(NamedTuple):
    """What S sources say about queries `(*batch, Q)`, and how far each is to be trusted.

    Attributes:
        probabilities: `(*batch, Q, S, C)`, calibrated.
        reliability: `(*batch, Q, S)`, as are `weight` and `speaks`.
        novelty: `(*batch, Q)`: the mean of the sources' scores, once they are on one scale.
        sample_size_reliability: `(*batch, Q)`: that of the fused result, given the training set.
    """

    probabilities: Tensor
    reliability: Tensor
    weight: Tensor
    speaks: Tensor
    novelty: Tensor
    sample_size_reliability: Tensor

    def weight_under(self, rule: str) -> Tensor:
        """The weights were learned for Dempster's rule. Under any other they are 1."""
        return self.weight if rule == "dempster" else torch.ones_like(self.weight)

    def masses(self, rule: str) -> Mass:
        """The discounted and weighted sources, with batch shape `(*batch, Q, S)`."""
        masses = discounted_probabilities(self.probabilities, self.reliability)
        return masses.temper(self.weight_under(rule), validate_args=False)

    def fused(self, rule: str) -> Mass:
        """Their combination, discounted for the size of the training set."""
        # To the other rules a source that says nothing is not neutral, so it is left out.
        counts = self.reliability > _NEGLIGIBLE * self.reliability.amax(-1, keepdim=True)
        where = None if rule == "dempster" else counts
        fused = combine(self.masses(rule), rule=rule, dim=-1, where=where)
        return fused.discount(self.sample_size_reliability, validate_args=False)

    def shares(self, rule: str) -> Tensor:
        """`(*batch, Q, S, C)`: each source's log-plausibilities.

        Under Dempster's rule they add up to those of the fusion, since the last discount is shared
        out among the sources in proportion.
        """
        masses = self.masses(rule)
        logs = masses.log_contour() - masses.weight_of_conflict()[..., None]
        if rule != "dempster":
            return logs
        fused = self.fused(rule)
        total = fused.log_contour() - fused.weight_of_conflict()[..., None]
        before = logs.sum(-2).clamp_max(-torch.finfo(logs.dtype).eps)
        return logs * (total / before)[..., None, :]
