"""The paper's belief-structure evidential k-nearest-neighbour classifier."""

import torch
from torch import Tensor, nn

from belieftorch.heads.neighbor import NeighborHead
from belieftorch.mass import Mass, ProductMass
from belieftorch.neighbors.index import DEFAULT_MEMORY, Index
from belieftorch.neighbors.pool import DistanceTable
from belieftorch.runtime.state import at_least
from belieftorch.sources.base import Contributions
from belieftorch.sources.neighbors import fuse_neighbors, mean_distance, neighbor_evidence
from belieftorch.support import Support


class BEKNN(NeighborHead[Index]):
    """Each class's k nearest samples say how possible the class is (Hu et al., 2025).

    A neighbour at distance d leaves its class possible to the degree ``exp(-(d - d_min))``, and
    Dempster's rule fuses them all. The class with the least sum of distances wins. k is at most the
    size of the largest class, and a smaller class counts the mean of its distances k times.

    Args:
        k_per_class: The neighbours taken from each class.
        metric: ``"euclidean"``, or ``"cosine"`` for one minus the cosine of the angle.
        exact: Take every distance by direct difference, at several times the cost.
        transform: This and the later options are those of `Head`.

    Example:
        >>> import torch
        >>> support, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> BEKNN(2).fit(support, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    skips_empty_classes = True

    def __init__(
        self,
        k_per_class: int = 3,
        *,
        metric: str = "euclidean",
        exact: bool = False,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            metric=metric,
            exact=exact,
            transform=transform,
            memory=memory,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        self.k_per_class = at_least(1, "k_per_class", k_per_class)

    def learn(self, support: Support) -> Index:
        return self._index(self._embedded(support))

    def weigh(self, query: Tensor, state: Index) -> ProductMass:
        distances = state.nearest(self.embed(query), self.k_per_class)
        return fuse_neighbors(distances, complete=state.is_complete(self.k_per_class))

    def remoteness(self, query: Tensor, state: Index) -> Tensor:
        """The mean distance to the neighbours of the class for which that is least."""
        return mean_distance(state.nearest(self.embed(query), self.k_per_class)).amin(-2)

    def _weigh_with_remoteness(self, query: Tensor, state: Index) -> tuple[Mass, Tensor]:
        distances = state.nearest(self.embed(query), self.k_per_class)
        complete = state.is_complete(self.k_per_class)
        remoteness = (distances.mean(-2) if complete else mean_distance(distances)).amin(-2)
        return fuse_neighbors(distances, complete=complete), remoteness

    def itemize(self, query: Tensor, state: Index) -> Contributions:
        self._refuse_shards()
        query = self.embed(query)
        own = neighbor_evidence(state.nearest(query, self.k_per_class), complete=False)
        # (..., C, k, Q) -> (..., Q, C·k, C): a neighbour says nothing about the other classes.
        evidence = torch.diag_embed(own.transpose(-3, -1), dim1=-3).flatten(-3, -2)
        rows = state.nearest_rows(query, self.k_per_class)
        return Contributions(evidence, rows.flatten(-3, -2).mT)

    def values_per_query(self, state: Index, num_classes: int) -> int:
        return num_classes * self.k_per_class

    @property
    def needs_only_distances(self) -> bool:
        return self._is_plain

    def table_options(self, num_classes: int) -> dict[str, int]:
        return {"per_class": self.k_per_class}

    def evidence_from_table(self, table: DistanceTable) -> Mass:
        return self.tempered(fuse_neighbors(table.per_class(self.k_per_class), complete=True))

    def novelty_from_table(self, table: DistanceTable) -> Tensor:
        return mean_distance(table.per_class(self.k_per_class)).amin(-2)
