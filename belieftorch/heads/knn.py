"""The plain vote of the k nearest samples."""

from torch import Tensor, nn

from belieftorch.heads.neighbor import NeighborHead, neighbor_count
from belieftorch.mass import Mass, SingletonMass
from belieftorch.neighbors.index import DEFAULT_MEMORY, Index
from belieftorch.neighbors.pool import DistanceTable
from belieftorch.runtime.state import at_least, switch
from belieftorch.sources.base import Contributions
from belieftorch.sources.votes import count_votes
from belieftorch.support import Support


class KNN(NeighborHead[Index]):
    """The vote of the k nearest samples, as a Bayesian mass function.

    A class without a vote has log-probability -inf, so this head is a baseline and does not train.

    Args:
        k: The neighbours in all; None for three times the number of classes. Samples that are
            tied at the k-th distance share that place.
        weighted: Weight each vote by 1/d. Neighbours at distance 0 then take the whole vote.
        metric: This and the later options are those of `BEKNN`.

    Example:
        >>> import torch
        >>> support, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> KNN(3).fit(support, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    skips_empty_classes = True

    def __init__(
        self,
        k: int | None = None,
        *,
        weighted: bool = False,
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
        self.k = None if k is None else at_least(1, "k", k)
        self.weighted = switch("weighted", weighted)

    def learn(self, support: Support) -> Index:
        return self._index(self._embedded(support))

    def weigh(self, query: Tensor, state: Index) -> SingletonMass:
        votes = state.votes(self.embed(query), neighbor_count(self.k, len(state.sizes)))
        return count_votes(votes, weighted=self.weighted)

    def remoteness(self, query: Tensor, state: Index) -> Tensor:
        """The distance to the nearest sample."""
        return state.votes(self.embed(query), 1).nearest[..., 0, :]

    def itemize(self, query: Tensor, state: Index) -> Contributions:
        self._refuse_shards()
        evidence = self.weigh(query, state).log_pignistic()
        return Contributions(evidence[..., None, :], names=("vote",))

    def values_per_query(self, state: Index, num_classes: int) -> int:
        return min(neighbor_count(self.k, num_classes), sum(state.sizes)) + num_classes

    @property
    def needs_only_distances(self) -> bool:
        return self._is_plain

    def table_options(self, num_classes: int) -> dict[str, int]:
        return {"overall": neighbor_count(self.k, num_classes)}

    def evidence_from_table(self, table: DistanceTable) -> Mass:
        votes = table.overall(neighbor_count(self.k, table.num_classes))
        return self.tempered(count_votes(votes, weighted=self.weighted))

    def novelty_from_table(self, table: DistanceTable) -> Tensor:
        return table.overall(neighbor_count(self.k, table.num_classes)).nearest[..., 0, :]
