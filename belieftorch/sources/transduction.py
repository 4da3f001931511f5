"""Queries as evidence about each other: soft k-means in which no query votes for itself."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.neighbors.distances import Space
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.tracing import is_capturing
from belieftorch.sources.possibility import relative
from belieftorch.sources.soft_means import gram_if_faster, soft_mean_cosines

NAMES = ("support", "soft class means", "class shares")

# Each round moves the soft labels this far. Whole steps could swap two labels back and forth.
_ROUNDS, _STEP = 8, 0.7
_BALANCING_STEPS = 8
# The class shares come from a symmetric Dirichlet distribution whose parameter is one of this many:
# 2, 8, 32, ..., from very uneven to nearly even. The batch's own counts say which.
_CONCENTRATIONS = 4
# A query is compared with its nearest other queries: this share of an average class.
_NEIGHBOR_SHARE = 1 / 3
# Cosines closer to 1 than this are rounding error.
_LEAST_SPREAD = 1e-5


class Settings(NamedTuple):
    """The numbers that validation episodes choose. Each may also be a tensor of one value.

    Attributes:
        sharpness: Multiplies the cosines, after they are divided by the spread within classes.
        anchor: Multiplies the evidence of the support alone.
        query_weight: The most that a query counts in a class's mean. A support row counts 1.
    """

    sharpness: Any
    anchor: Any
    query_weight: Any


# For features whose classes are round clusters, as a backbone's are after whitening.
BOLD = Settings(sharpness=10.0, anchor=0.1, query_weight=1.5)
# For features that nothing is known about: the support's opinion is harder to overturn.
CAUTIOUS = Settings(sharpness=5.0, anchor=1.0, query_weight=1.0)


class Transduced(NamedTuple):
    """What a batch of queries comes to.

    Attributes:
        evidence: `(..., 3, C, Q)`: the log-possibilities of the sources in `NAMES`.
        novelty: `(..., Q)`: how much nearer a query is to other queries than to its class.
    """

    evidence: Tensor
    novelty: Tensor


class Transduction:
    """A support and its queries, with all that does not depend on the settings.

    Args:
        rows: `(..., N + Q, D)`, of unit length: the support, and then the queries.
        membership: `(..., C, N)`: 1 for each support row's class, and all 0 for padding.
        inductive: `(..., C, Q)`: each class's log-plausibility from the support alone.
        classes: How many of the C classes have a sample.
        memory: The bytes that comparing the queries with each other may use.
    """

    def __init__(
        self, rows: Tensor, membership: Tensor, inductive: Tensor, *, classes: int, memory: int
    ) -> None:
        self.rows, self.membership, self.gram = rows, membership, gram_if_faster(rows)
        self.empty = membership.sum(-1, keepdim=True) == 0
        self.inductive = relative(inductive).masked_fill(self.empty, 0)
        # Softer than the support's own opinion, so that its mistakes can still be undone.
        self.start = (inductive / 2).softmax(-2)
        self.to_support = self._cosines(torch.zeros_like(self.start))
        self.to_neighbors = self._to_neighbors(classes, memory)
        # One minus the mean cosine within a class. It is the unit of the cosines, as the variance
        # is in a Gaussian, so that one sharpness suits features of any width and scale.
        sure = inductive.softmax(-2)
        own = (sure * self._cosines(sure)).sum(-2, keepdim=True)
        self.spread = (1 - own.mean(-1, keepdim=True)).clamp_min(_LEAST_SPREAD)
        if self.gram is not None:
            self.rows = rows.new_empty(0)  # no longer read, and often much larger
        steps = torch.arange(_CONCENTRATIONS, device=rows.device, dtype=rows.dtype)
        self.concentrations = 2 * 4**steps

    def __call__(self, settings: Settings, *, balanced: bool) -> Transduced:
        """Refine the queries' soft labels p, starting from the support's opinion.

        In each round a query's log-possibility of class c is the sum of three terms: `anchor`
        times the support's, s times its cosine with the soft mean of c, where `s` is `sharpness`
        over the spread, and the log of the share that c has among the other queries.
        """
        scale = settings.sharpness / self.spread
        fixed = (settings.anchor * self.inductive).masked_fill(self.empty, -math.inf)
        labels, weights, shares = self.start, self.start, torch.zeros_like(self.start[..., :1])
        for _ in range(_ROUNDS):
            cosines = self._cosines(settings.query_weight * weights)
            logits = torch.addcmul(fixed, scale, cosines)
            shares = self._equal_shares(logits, shares) if balanced else self._shares(weights)
            labels = labels.lerp((logits + shares).softmax(-2), _STEP)
            # An outsider is nearer to its own kind than to any class. The cosine with the support
            # alone counts for half, so that a group of outsiders cannot vouch for itself.
            anchored = (labels * self.to_support).sum(-2, keepdim=True)
            novelty = self.to_neighbors - (cosines.amax(-2, keepdim=True) + anchored) / 2
            weights = labels * torch.sigmoid((1 - scale * novelty) / 2)
        terms = torch.stack(torch.broadcast_tensors(fixed, scale * cosines, shares), -3)
        terms = terms.masked_fill(self.empty[..., None, :, :], -math.inf)
        return Transduced(relative(terms), novelty[..., 0, :])

    def _cosines(self, weights: Tensor) -> Tensor:
        """`(..., C, Q)`: each query's cosine with each class's mean of all the other rows."""
        cosines = soft_mean_cosines(torch.cat([self.membership, weights], -1), self.rows, self.gram)
        return cosines[..., self.membership.shape[-1] :]

    def _to_neighbors(self, classes: int, memory: int) -> Tensor:
        """`(..., 1, Q)`: each query's mean cosine with the other queries nearest to it."""
        known = self.membership.shape[-1]
        queries = self.rows[..., known:, :]
        count = queries.shape[-2]
        k = min(max(1, round(_NEIGHBOR_SHARE * count / classes)), count - 1)
        if is_capturing():  # A graph serves any number of queries, so k cannot be a size in it.
            assert self.gram is not None
            ordered = self.gram[..., known:, known:].sort(-2, descending=True).values
            ranks = torch.arange(count, device=queries.device)[:, None]
            chosen = (ranks > 0) & (ranks <= k)
            return (ordered * chosen).sum(-2, keepdim=True) / chosen.sum().clamp_min(1)
        if k < 1:
            return torch.zeros_like(self.start[..., :1, :])
        if self.gram is None:
            index = Index.of_points(queries, Space.of(queries, "cosine"), memory)
            nearest = index.nearest(queries, k + 1)[..., 0, :, :]
        else:
            nearest = smallest(1 - self.gram[..., known:, known:], k + 1)
        return 1 - nearest[..., 1:, :].mean(-2, keepdim=True)  # The nearest is the query itself.

    def _shares(self, weights: Tensor) -> Tensor:
        """`(..., C, Q)`: `log(n_c + a)`, with `n_c` the other queries' soft count of class c.

        The pseudo-count a is the mean of the concentrations, each weighted by the
        Dirichlet-multinomial probability of the counts with one more query.
        """
        counts, options = weights.sum(-1, keepdim=True), self.concentrations
        prior = options * (~self.empty).sum(-2, keepdim=True)
        each = ((counts + options).lgamma() - options.lgamma()).sum(-2, keepdim=True)
        fit = each + prior.lgamma() - (prior + counts.sum(-2, keepdim=True) + 1).lgamma()
        pseudo_count = (fit.softmax(-1) * options).sum(-1, keepdim=True)
        return (counts + pseudo_count - weights).log()

    def _equal_shares(self, logits: Tensor, offsets: Tensor) -> Tensor:
        """`(..., C, 1)`: Sinkhorn's steps toward offsets that give each class as many queries."""
        for _ in range(_BALANCING_STEPS):
            counts = (logits + offsets).softmax(-2).sum(-1, keepdim=True)
            offsets = offsets - counts.clamp_min(torch.finfo(counts.dtype).eps).log()
        return offsets
