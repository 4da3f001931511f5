"""What the heads that measure distances have in common."""

from dataclasses import replace
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from belieftorch.heads.base import Head
from belieftorch.heads.fitted import transformed
from belieftorch.heads.labels import is_few_shot, soft_mean_review
from belieftorch.mass import Mass
from belieftorch.migrations.labels import OldRows
from belieftorch.neighbors.distances import METRICS, Space, choose_centre
from belieftorch.neighbors.index import DEFAULT_MEMORY, Index
from belieftorch.neighbors.pool import DistanceTable
from belieftorch.neighbors.shards import Shards
from belieftorch.runtime.state import one_of, switch
from belieftorch.support import Support, as_support
from belieftorch.transforms import UnitLength

Search = TypeVar("Search")

unit_length = UnitLength()

# With fewer features, a row's direction says too little about its class.
_NARROWEST_EMBEDDING = 16


def on_sphere(features: Tensor) -> Tensor:
    """Points of unit length `(..., D + 1)`, with the cosines of the features `(..., D)`."""
    # A sample of zeros gets an axis of its own, which puts it at right angles to all others.
    blank = (features == 0).all(-1, keepdim=True).to(features.dtype)
    return torch.cat([unit_length(features), blank], -1)


def neighbor_count(k: int | None, num_classes: int) -> int:
    """The neighbours that vote: k, or as in the paper as many in all as BEKNN has by default."""
    return k or 3 * num_classes


class NeighborHead(Head[Search]):
    """A head whose state is a search, and whose evidence is a formula of the distances it finds.

    `BEKNN` describes the options. When many episodes are drawn from one set of samples, several
    such heads can share one table of distances: see `evidence_from_table`.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN
        >>> from belieftorch.neighbors import DistanceTable
        >>> squared = torch.tensor([[[1.0], [4.0]], [[9.0], [16.0]]])  # (classes, shot, queries)
        >>> BEKNN().evidence_from_table(DistanceTable(squared)).argmax()
        tensor([0])
    """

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
        trust_labels: bool = True,
    ) -> None:
        super().__init__(
            transform=transform,
            memory=memory,
            temperature=temperature,
            learn_temperature=learn_temperature,
            num_classes=num_classes,
            trust_labels=trust_labels,
        )
        self.metric = one_of("metric", metric, METRICS)
        self.exact = switch("exact", exact)

    def embed(self, features: Tensor) -> Tensor:
        """Transformed features as the points that distances are taken between."""
        return on_sphere(features) if self.metric == "cosine" else features

    def fit_shard(self, support: Tensor, labels: Tensor, *, group: Any = None) -> Self:
        """Fit on this process's part of a support that is too large for one device.

        Every process of the group calls this, and afterwards gives the head the same queries. Each
        gets the answer of the whole support, without gradients.

        Args:
            support: `(N, D)`, with at least one sample.
            labels: `(N,)`, in the numbering of the whole support.
            group: A `torch.distributed` process group, or None for the default one.
        """
        if support.ndim != 2:
            raise ValueError(f"A shard must be (N, D), but it is {tuple(support.shape)}.")
        if not getattr(self.transform, "is_fitted", True):
            raise ValueError("Each shard would fit the transform differently. Fit it first.")
        own = as_support(support, labels, self.num_classes)
        self.to(support.device)
        with torch.no_grad():
            rows = (own.labels >= 0).nonzero()[:, 0]
            sample = transformed(support[rows[:: max(1, len(rows) // 3)]], self.transform)
            centre = None if self.exact else choose_centre(self.embed(sample))
        shards = Shards.join(own.sizes, centre, group)
        whole = as_support(support, labels, len(shards.sizes))
        self._fit_support(replace(whole, shards=shards))
        return self

    def review(self, support: Support, *, trust: bool) -> Tensor:
        """As in any head, except that a batch of few-shot episodes is judged by its soft means."""
        if isinstance(support, OldRows):
            return super().review(support, trust=trust)
        *batch, _, width = support.features.shape
        if batch and width >= _NARROWEST_EMBEDDING and is_few_shot(support):
            return soft_mean_review(support, None, trust=trust)
        return super().review(self._embedded(support), trust=trust)

    @property
    def needs_only_distances(self) -> bool:
        """Whether `evidence_from_table` can answer for this head."""
        return False

    def table_options(self, num_classes: int) -> dict[str, int]:
        """The arguments of `Pool.table` that say what this head will ask of the table."""
        return {}

    def evidence_from_table(self, table: DistanceTable) -> Mass:
        """The mass function, from a table of the distances between embedded samples."""
        raise self._needs_features()

    def novelty_from_table(self, table: DistanceTable) -> Tensor:
        """The novelty scores from such a table."""
        raise self._needs_features()

    @property
    def _is_plain(self) -> bool:
        return self.transform is None and self.num_classes is None and self.trust_labels

    def _needs_features(self) -> ValueError:
        return ValueError(f"This {type(self).__name__} needs the features. Call evidence instead.")

    def _embedded(self, support: Support) -> Support:
        return replace(support, features=self.embed(support.features))

    def _index(self, points: Support) -> Index:
        return Index(points, Space.of(points.features, self.metric, self.exact), self.memory)

    def _refuse_shards(self) -> None:
        if self._stored_fit and self._stored_fit.rows and self._stored_fit.rows.shards:
            raise ValueError(
                "A sharded head cannot name the rows behind its evidence. Fit one on the samples "
                "in question."
            )
