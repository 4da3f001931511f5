"""The nearest class mean."""

import torch
from torch import Tensor

from belieftorch.heads.neighbor import NeighborHead, unit_length
from belieftorch.mass import ProductMass
from belieftorch.neighbors.index import Index
from belieftorch.sources.base import Contributions
from belieftorch.sources.neighbors import fuse_neighbors
from belieftorch.support import Support, class_means


class Prototype(NeighborHead[Index]):
    """BEKNN with each class's mean as its one neighbour: it decides as a prototypical network does.

    It takes the options of `BEKNN`, from `metric` on.

    Example:
        >>> import torch
        >>> support, labels = torch.tensor([[0.0], [1.0], [5.0], [6.0]]), torch.tensor([0, 0, 1, 1])
        >>> Prototype().fit(support, labels).predict(torch.tensor([[2.0], [4.0]]))
        tensor([0, 1])
    """

    skips_empty_classes = True

    def learn(self, support: Support) -> Index:
        if support.shards is not None:
            raise ValueError("A Prototype keeps one mean for each class. Use fit, not fit_shard.")
        means = class_means(self._embedded(support))
        if self.metric == "cosine":
            means = unit_length(means)
        count = support.num_classes
        labels = torch.arange(count, device=means.device).expand(means.shape[:-1])
        if not support.has_empty_class:
            prototypes = Support(means, labels, (1,) * count, shot=1, padded=False)
        else:
            prototypes = Support(means, labels.masked_fill(support.counts == 0, -1), (1,) * count)
        return self._index(prototypes)

    def weigh(self, query: Tensor, state: Index) -> ProductMass:
        return fuse_neighbors(state.nearest(self.embed(query), 1), complete=state.is_complete(1))

    def remoteness(self, query: Tensor, state: Index) -> Tensor:
        """The distance to the nearest mean."""
        return state.nearest(self.embed(query), 1).amin((-3, -2))

    def itemize(self, query: Tensor, state: Index) -> Contributions:
        evidence = self.weigh(query, state).log_possibility
        return Contributions(evidence[..., None, :], names=("class mean",))
