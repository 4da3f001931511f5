"""What the heads that measure distances have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Contributions
from belieftorch.heads.memory import Index, Memory, MemoryHead
from belieftorch.mass import Mass
from belieftorch.neighbors.distances import METRICS, choose_centre
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.neighbors.shards import Shards
from belieftorch.neighbors.table import DistanceTable
from belieftorch.runtime.state import switch
from belieftorch.support import Support, as_support
from belieftorch.transforms import UnitLength

unit_length = UnitLength()


class DistanceHead(MemoryHead[Index]):
    """A head whose evidence is a function of distances. :class:`BEKNN` describes the options."""

    def __init__(
        self,
        *,
        metric: str = "euclidean",
        exact: bool = False,
        transform: nn.Module | None = None,
        memory: int = DEFAULT_MEMORY,
        temperature: float = 1.0,
        learn_temperature: bool = False,
        num_classes: int | None = None,
    ) -> None:
        super().__init__(
            transform=transform,
            memory=memory,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
        )
        if metric not in METRICS:
            raise ValueError(f"metric must be one of {', '.join(METRICS)}, not {metric!r}.")
        self.metric = metric
        self.exact = switch("exact", exact)

    def _embed(self, features: Tensor, transform: Any) -> Tensor:
        features = super()._embed(features, transform)
        if self.metric != "cosine":
            return features
        # A sample of zeros gets an axis of its own, which puts it at right angles to all others.
        blank = (features == 0).all(-1, keepdim=True).to(features.dtype)
        return torch.cat([unit_length(features), blank], -1)

    def _search_options(self, support: Support) -> dict[str, Any]:
        options = {"metric": self.metric, "exact": self.exact, "memory": self.memory}
        return {**options, "shards": support.shards}


class NeighborHead(DistanceHead[Index]):
    """A search, followed by a pure function of the distances that it selects."""

    def fit_shard(self, support: Tensor, labels: Tensor, *, group: Any = None) -> Self:
        """Fit on this process's part of a support that is too large for one device.

        Every process of the group calls this, and afterwards gives the head the same queries. Each
        gets the answer of the whole support, without gradients.

        Args:
            support: ``(N, D)``, with at least one sample.
            labels: ``(N,)``, in the numbering of the whole support.
            group: A ``torch.distributed`` process group, or None for the default one.
        """
        if support.ndim != 2:
            raise ValueError(f"A shard must be (N, D), but it is {tuple(support.shape)}.")
        if not getattr(self.transform, "is_fitted", True):
            raise ValueError("Each shard would fit the transform differently. Fit it first.")
        own = as_support(support, labels, self.num_classes)
        self.to(support.device)
        with torch.no_grad():
            rows = (own.labels >= 0).nonzero()[:, 0]
            sample = self._embed(support[rows[:: max(1, len(rows) // 3)]], self.transform)
            shards = Shards.join(own.sizes, choose_centre(sample, exact=self.exact), group)
            self._store(replace(as_support(support, labels, len(shards.sizes)), shards=shards))
        return self

    def _evidence_from(self, table: DistanceTable) -> Mass:
        """The mass function for a table of distances between embedded samples."""
        return self._tempered(self._weigh_table(table))

    @property
    def _needs_only_distances(self) -> bool:
        """Whether :meth:`_evidence_from` has all that it needs."""
        return self.transform is None and self.num_classes is None

    @abstractmethod
    def _novelty_from(self, table: DistanceTable) -> Tensor:
        """The novelty scores for such a table."""

    @abstractmethod
    def _weigh_table(self, table: DistanceTable) -> Mass:
        """:meth:`_weigh`, with the search answered by the table."""

    def _contributions(self, query: Tensor, state: Memory[Index]) -> Contributions:
        _refuse_shards(state.support, "name the rows behind its evidence")
        return super()._contributions(query, state)

    def _editable(self) -> Support:
        known = super()._editable()
        _refuse_shards(known, "be edited")
        return known


def _refuse_shards(support: Support, action: str) -> None:
    if support.shards is not None:
        raise ValueError(f"A sharded head cannot {action}. Fit one on the samples in question.")
