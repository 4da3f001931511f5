"""The paper's belief-structure evidential k-nearest-neighbour classifier."""

import math
from typing import Any

import torch
from torch import Tensor

from belieftorch.heads.base import Contributions
from belieftorch.heads.neighbor import NeighborHead
from belieftorch.mass import ProductMass
from belieftorch.neighbors.per_class import ClassIndex
from belieftorch.neighbors.table import DistanceTable
from belieftorch.runtime.state import at_least
from belieftorch.support import Support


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
    """The mass function, of batch shape ``(..., Q)``, of :func:`neighbor_evidence`."""
    evidence = neighbor_evidence(distances, complete=complete)
    return ProductMass(evidence.sum(-2).mT, validate_args=False)


def least_mean_distance(distances: Tensor) -> Tensor:
    """``(..., Q)``: the mean distance to the neighbours of the class for which that is least."""
    missing = distances == math.inf
    count = (~missing).sum(-2)
    mean = distances.masked_fill(missing, 0).sum(-2) / count.clamp_min(1)
    return mean.masked_fill(count == 0, math.inf).amin(-2)


class BEKNN(NeighborHead[ClassIndex]):
    """Each class's k nearest samples say how possible the class is (Hu et al., 2025).

    A neighbour at distance d leaves its class possible to the degree ``exp(-(d - d_min))``, and
    Dempster's rule fuses them all. The class with the least sum of distances wins.

    Args:
        k_per_class: The neighbours taken from each class.
        metric: ``"euclidean"``, or ``"cosine"`` for one minus the cosine of the angle.
        exact: Take every distance by direct difference, at several times the cost.
        transform: A module applied to the support and the queries. One that is not fitted yet is
            left so, and a copy of it is fitted on each support.
        memory: The bytes that prediction may use beside the support, the queries and the result.
        temperature: Divides the evidence in log space: above 1 makes the head less sure.
        learn_temperature: Make the temperature a parameter, for an optimiser to find.
        num_classes: C, when some classes may have no sample. Such a class is impossible.
    """

    def __init__(self, k_per_class: int = 3, **options: Any) -> None:
        super().__init__(**options)
        self.k_per_class = at_least(1, "k_per_class", k_per_class)

    def _index(self, support: Support) -> ClassIndex:
        return ClassIndex(support, **self._search_options(support))

    def _values_per_query(self, support: Support) -> int:
        return support.num_classes * self.k_per_class

    def _weigh(self, query: Tensor, search: ClassIndex) -> ProductMass:
        distances = search.nearest(query, self.k_per_class)
        return fuse_neighbors(distances, complete=search.is_complete(self.k_per_class))

    def _weigh_table(self, table: DistanceTable) -> ProductMass:
        return fuse_neighbors(table.per_class(self.k_per_class), complete=True)

    def _remoteness(self, query: Tensor, search: ClassIndex) -> Tensor:
        return least_mean_distance(search.nearest(query, self.k_per_class))

    def _novelty_from(self, table: DistanceTable) -> Tensor:
        return least_mean_distance(table.per_class(self.k_per_class))

    def _sources(self, query: Tensor, search: ClassIndex) -> Contributions:
        own = neighbor_evidence(search.nearest(query, self.k_per_class), complete=False)
        # (..., C, k, Q) -> (..., Q, C·k, C): a neighbour says nothing about the other classes.
        evidence = torch.diag_embed(own.transpose(-3, -1)).transpose(-3, -2).flatten(-3, -2)
        rows = search.nearest_rows(query, self.k_per_class)
        return Contributions(evidence, rows.flatten(-3, -2).mT)
