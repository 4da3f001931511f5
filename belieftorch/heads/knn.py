"""Heads that hear the k nearest samples, whatever their classes, and the plain vote."""

from abc import abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from belieftorch.heads.base import Contributions
from belieftorch.heads.neighbor import NeighborHead
from belieftorch.mass import SingletonMass
from belieftorch.neighbors.overall import FlatIndex
from belieftorch.neighbors.table import DistanceTable
from belieftorch.neighbors.votes import Votes
from belieftorch.runtime.state import at_least, switch
from belieftorch.support import Support

# The paper gives the plain heads as many neighbours in all as BEKNN has.
_DEFAULT_PER_CLASS = 3


class Electorate(NamedTuple):
    """The samples that vote.

    Attributes:
        flat: Their index.
        gamma: ``(*batch, C)``: each class's γ, if the head has any.
        present: ``(*batch, C)``: the classes that have a sample, if that is not all and it matters.
    """

    flat: FlatIndex
    gamma: Tensor | None = None
    present: Tensor | None = None


class VotingHead(NeighborHead[Electorate]):
    """A head in which each of the k nearest samples speaks for its own class."""

    def __init__(self, k: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.k = None if k is None else at_least(1, "k", k)

    @abstractmethod
    def _count(self, votes: Votes, gamma: Tensor | None) -> SingletonMass:
        """The mass function that the votes make."""

    def _places(self, num_classes: int) -> int:
        return self.k or _DEFAULT_PER_CLASS * num_classes

    def _votes(self, query: Tensor, search: Electorate) -> Votes:
        return search.flat.nearest(query, self._places(len(search.flat.sizes)))

    def _index(self, support: Support) -> Electorate:
        return Electorate(FlatIndex(support, **self._search_options(support)))

    def _values_per_query(self, support: Support) -> int:
        return self._places(support.num_classes) + support.num_classes

    def _weigh(self, query: Tensor, search: Electorate) -> SingletonMass:
        return self._count(self._votes(query, search), search.gamma)

    def _weigh_table(self, table: DistanceTable) -> SingletonMass:
        return self._count(table.overall(self._places(table.num_classes)), None)

    def _remoteness(self, query: Tensor, search: Electorate) -> Tensor:
        """The distance to the nearest sample."""
        return search.flat.nearest(query, 1).nearest[..., 0, :]

    def _novelty_from(self, table: DistanceTable) -> Tensor:
        return table.overall(self._places(table.num_classes)).nearest[..., 0, :]


class KNN(VotingHead):
    """The vote of the k nearest samples, as a Bayesian mass function.

    A class without a vote has log-probability -inf, so this head is a baseline and does not train.

    Args:
        k: The neighbours in all; None for three times the number of classes.
        weighted: Weight each vote by 1/d. Neighbours at distance 0 then take the whole vote.
        **options: Those of :class:`BEKNN`, from ``metric`` on.
    """

    def __init__(self, k: int | None = None, *, weighted: bool = False, **options: Any) -> None:
        super().__init__(k, **options)
        self.weighted = switch("weighted", weighted)

    def _count(self, votes: Votes, gamma: Tensor | None) -> SingletonMass:
        weights = votes.shares
        if self.weighted:
            weights = (votes.nearest / votes.distances).detach().nan_to_num_(1).mul_(weights)
        counts = votes.sum_by_class(weights) / votes.whole
        return SingletonMass.from_weights(counts.mT, validate_args=False)

    def _sources(self, query: Tensor, search: Electorate) -> Contributions:
        evidence = self._weigh(query, search).log_pignistic()
        return Contributions(evidence[..., None, :], names=("vote",))
