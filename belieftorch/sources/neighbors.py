"""Evidence from each class's nearest samples: the formula of BEKNN (Hu et al., 2025)."""

import math
from abc import abstractmethod
from typing import Self

from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.neighbors.distances import Space, choose_centre
from belieftorch.neighbors.index import DEFAULT_MEMORY, Index
from belieftorch.runtime.state import at_least, declare_buffers
from belieftorch.sources.base import Source, not_fitted
from belieftorch.support import Support, as_support, as_working, check_query


def neighbor_evidence(distances: Tensor, *, complete: bool) -> Tensor:
    """Each neighbour's log-possibility for its own class: ``-(d - d_min)``.

    Dempster's rule adds them up. The neighbours of a class that has too few count for more, so that
    it gains nothing from having fewer terms, and a class with none is impossible.

    Args:
        distances: ``(..., C, k, Q)``, ascending along k, and infinite where there is no sample.
        complete: That none is infinite.

    Returns:
        ``(..., C, k, Q)``, at most 0.
    """
    evidence = distances[..., :1, :].amin(-3, keepdim=True) - distances
    if complete:
        return evidence
    missing = distances == math.inf
    count = (~missing).sum(-2, keepdim=True).to(evidence.dtype)
    scaled = evidence.masked_fill(missing, 0) * (count.amax(-3, keepdim=True) / count.clamp_min(1))
    return scaled.masked_fill(count == 0, -math.inf)


def fuse_neighbors(distances: Tensor, *, complete: bool) -> ProductMass:
    """The mass function, of batch shape ``(..., Q)``, of `neighbor_evidence`."""
    evidence = neighbor_evidence(distances, complete=complete)
    return ProductMass(evidence.sum(-2).mT, validate_args=False)


def mean_distance(distances: Tensor) -> Tensor:
    """`(..., C, Q)`: the mean distance to each class's neighbours, infinite if it has none."""
    missing = distances == math.inf
    count = (~missing).sum(-2)
    mean = distances.masked_fill(missing, 0).sum(-2) / count.clamp_min(1)
    return mean.masked_fill(count == 0, math.inf)


def distance_evidence(distances: Tensor) -> Tensor:
    """Log-possibilities `-(d - d_min)` from one distance to each class, `(..., C, Q)`."""
    return distances.amin(-2, keepdim=True) - distances


class DistanceSource(Source):
    """A source that measures one distance d from a query to each class.

    Each class stays possible to the degree `exp(-(d - d_min))`, and `d_min` is the novelty score.
    """

    batched = True

    def fit(
        self, support: Tensor, labels: Tensor | None = None, *, num_classes: int | None = None
    ) -> Self:
        """Learn from finite samples, given as to `Head.fit`."""
        return self.learn(as_working(as_support(support, labels, num_classes)))

    @abstractmethod
    def learn(self, support: Support) -> Self:
        """Fit on a support that is already checked, in float32 or float64."""

    @abstractmethod
    def distances(self, query: Tensor) -> Tensor:
        """`(*batch, C, Q)` from queries `(*batch, Q, D)`, and infinite for an empty class."""

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each query."""
        return ProductMass(distance_evidence(self.distances(query)).mT, validate_args=False)

    def novelty_score(self, query: Tensor) -> Tensor:
        """The distance to the nearest class, `(*batch, Q)`."""
        return self.distances(query).amin(-2)


class Neighbors(DistanceSource):
    """The mean distance to a class's k nearest samples.

    Args:
        k_per_class: k.
        memory: The bytes that a search may use.

    Example:
        >>> import torch
        >>> source = Neighbors(2).fit(torch.tensor([[0.0], [1.0], [5.0]]), torch.tensor([0, 0, 1]))
        >>> source.distances(torch.tensor([[2.0]])).flatten()
        tensor([1.5000, 3.0000])
    """

    points: Tensor
    labels: Tensor
    class_sizes: Tensor

    def __init__(self, k_per_class: int = 3, *, memory: int = DEFAULT_MEMORY) -> None:
        super().__init__()
        self.k_per_class = at_least(1, "k_per_class", k_per_class)
        self.memory = memory
        declare_buffers(self, "points", "labels", "class_sizes")

    def learn(self, support: Support, *, unit_length: bool = False) -> Self:
        """Fit on a support that is already checked, in float32 or float64.

        Args:
            support: The samples.
            unit_length: A promise that they and the queries have length 1. It spares a GPU the wait
                for a look at their magnitude, and changes no answer.
        """
        self.points, self.labels = support.features, support.labels
        self.class_sizes = support.counts
        space = Space(centre=choose_centre(support.features)) if unit_length else None
        self._index = Index(support, space, self.memory)
        return self

    def rebuild(self) -> None:
        """Index the stored samples again."""
        if self.points.numel():
            self.learn(as_support(self.points, self.labels, self.class_sizes.shape[-1]))

    def distances(self, query: Tensor) -> Tensor:
        """`(*batch, C, Q)` from queries `(*batch, Q, D)`, and infinite for an empty class."""
        if self.points.ndim < 2:
            raise not_fitted(self)
        check_query(query, self.points.shape[-1])
        nearest = self._index.nearest(query, self.k_per_class)
        complete = self._index.is_complete(self.k_per_class)
        return nearest.mean(-2) if complete else mean_distance(nearest)
