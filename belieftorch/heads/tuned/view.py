"""The sources of evidence that look at a whole row, under one scaling of the columns."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.neighbors.distances import STANDARD
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.state import declare_buffers
from belieftorch.sources.base import Source, not_fitted
from belieftorch.sources.gaussian import Gaussians
from belieftorch.sources.neighbors import neighbor_evidence
from belieftorch.sources.possibility import relative, soften
from belieftorch.sources.ridge import CENTRES, KERNELS, KernelRidge
from belieftorch.sources.sampling import sample
from belieftorch.sources.scalings import embed, encode
from belieftorch.support import Support, as_support
from belieftorch.transforms.table import TableVectors

# Three scalings that fail on different tables, each with the kernel that suits it.
VIEWS = {"discriminant": "gaussian", "relevance": "laplace", "standard": "laplace"}
# Novelty is measured in this view, which shrinks no column and no tail. It is always fitted.
NOVELTY_VIEW = "standard"
# Saved models rely on these four constants. The sources of one stage are computed together.
SOURCES = ("pooled covariance", "class covariance", "nearest row", "nearest rows", "all rows")
STAGES = {"densities": slice(0, 2), "search": slice(2, 4), "kernel": slice(4, 5)}
_NEIGHBORS = 3
_LEAST_DISTANCE = 0.02

# With more rows than this, the speed of prediction counts as well as its accuracy.
LARGE_TABLE = 2048
_PARTITIONS = 16


class View(Source):
    """The `SOURCES`, each with a weight. They share one scaling of the rows, to save time.

    What has the weight 0 is not computed.

    Args:
        scaling: One of `VIEWS`.
        categorical: The columns that hold category codes.

    Attributes:
        weights: Those of the `SOURCES`. Set them before `fit`.
        counts: `(C,)`: the sizes of the classes.
        points: `(*batch, N, r)`: the embedded rows. The optional batch runs over folds.
        labels: `(*batch, N)`, as is `row_weights` unless it is empty.
        partitions: For a large table, the number of parts that each class's rows are dealt into.
            Only each part's nearest row can be a neighbour, which takes one pass over the distances
            where the exact search takes several. The nearest row is always found; a later one gives
            way to the next if it shares its part with a nearer row. 0 makes the search exact.
    """

    takes_missing = True

    weights: Tensor
    counts: Tensor
    points: Tensor
    labels: Tensor
    row_weights: Tensor
    partitions: Tensor

    def __init__(self, scaling: str, *, categorical: Sequence[int] | None = None) -> None:
        super().__init__()
        self.scaling, self.categorical = scaling, categorical
        self.embedding, self.gaussians, self.kernel = TableVectors(), Gaussians(), KernelRidge()
        self.register_buffer("weights", torch.ones(len(SOURCES)))
        self.register_buffer("partitions", torch.zeros((), dtype=torch.int64))
        declare_buffers(self, "counts", "points", "labels", "row_weights")

    @property
    def names(self) -> tuple[str, ...]:
        """What each of the weights belongs to. A view that holds no rows has no names."""
        return tuple(f"{source} ({self.scaling})" for source in SOURCES if len(self.points))

    def fit(
        self,
        support: Tensor | Support,
        labels: Tensor | None = None,
        *,
        train: Tensor | None = None,
        vectors: TableVectors | None = None,
    ) -> Self:
        """Learn from one shuffled table, or from each fold's rows `train` `(F, n)` of it.

        `vectors` is the `embedding` of an earlier fit on the same table, which is taken over.
        """
        rows, weights = sample(as_support(support, labels, None)), self.weights.tolist()
        self.counts = rows.counts.clone()
        if any(weights) or self.scaling == NOVELTY_VIEW:
            self.embedding = vectors or encode(rows, self.scaling, self.categorical or ())
            points = embed(self.embedding, rows, self.scaling, train)
            self.points, self.labels = points.features.contiguous(), points.labels.clone()
            self.row_weights = (
                self.points.new_empty(0) if points.weights is None else points.weights
            )
            large = len(rows.labels) > LARGE_TABLE
            self.partitions = rows.labels.new_full((), _PARTITIONS if large else 0)
            if any(weights[STAGES["densities"]]) or self.scaling == NOVELTY_VIEW:
                self.gaussians.fit(points)
            if weights[-1]:
                # Half the centres take a quarter of the time, and are enough to judge a kernel by.
                halved = train is not None and train.shape[1] > CENTRES
                self.kernel.fit(points, KERNELS[VIEWS[self.scaling]], CENTRES // (1 + halved))
        self.rebuild()
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(Q, D)`."""
        parts = [*self._weighted(query).values()]
        logs = torch.cat(parts).sum(0) if parts else self._zeros(query)
        return ProductMass(logs.mT, validate_args=False)

    def itemized(self, query: Tensor) -> Tensor:
        """The weighted log-possibilities `(*batch, sources, C, Q)` of rows `(*batch, Q, D)`."""
        found, nothing = self._weighted(query), self._zeros(query).expand(len(SOURCES), -1, -1)
        return torch.cat([found.get(stage, nothing[own]) for stage, own in STAGES.items()], -3)

    def novelty_score(self, query: Tensor) -> Tensor:
        """`(Q,)`: the mean distance to the nearest rows, after whitening within the classes.

        It is 0 for a row without any value.
        """
        least = self._novelty_index.nearest(self._whitened(self.embedding(query)), _NEIGHBORS)
        return least[0].mean(0) * self.embedding.known_share(query).sign()

    def rebuild(self) -> None:
        """Note which stages have a weight, and index the points with each partition as a class."""
        weights, parts = self.weights.tolist(), int(self.partitions)
        self._stages = [stage for stage, own in STAGES.items() if any(weights[own])]
        self._is_exact, labels = not parts, self.labels
        if "search" in self._stages and labels.numel():
            if parts:
                labels = labels * parts + labels.argsort(dim=-1, stable=True).argsort(-1) % parts
            classes = len(self.counts) * max(1, parts)
            counted = self.row_weights if self.row_weights.numel() else None
            rows = replace(as_support(self.points, labels, classes), weights=counted)
            self._index = Index(rows, STANDARD)
        if self.scaling == NOVELTY_VIEW and self.points.ndim == 2:
            self._novelty_index = Index.of_points(self._whitened(self.points), STANDARD)

    def _whitened(self, points: Tensor) -> Tensor:
        axes = self.gaussians.axes.to(points.dtype) / (2 * self.gaussians.axes.shape[1]) ** 0.5
        with full_precision(points.device):
            turned = points @ axes
        # A wide table keeps only some axes, and a row can be far off along the others.
        return turned if axes.shape[1] == len(axes) else torch.cat([turned, points], 1)

    def _weighted(self, query: Tensor) -> dict[str, Tensor]:
        """The evidence of each stage in use, times the share of the coordinates that a row has."""
        if not len(self.counts):
            raise not_fitted(self)
        if not self._stages:
            return {}
        points, known = self.embedding(query), self.embedding.known_share(query)
        factors = self.weights.to(known.dtype)[:, None, None] * known[..., None, None, :]
        return {
            stage: self._log_possibility(stage, points) * factors[..., STAGES[stage], :, :]
            for stage in self._stages
        }

    def _log_possibility(self, stage: str, points: Tensor) -> Tensor:
        if stage == "densities":
            return soften(relative(self.gaussians(points)))
        if stage == "kernel":
            estimates = self.kernel(self.points, points) + self.kernel.shares[..., None]
            return relative(estimates)[..., None, :, :]
        nearest = self._index.nearest(points, _NEIGHBORS if self._is_exact else 1)
        if not self._is_exact:
            nearest = smallest(nearest[..., 0, :].unflatten(-2, (len(self.counts), -1)), _NEIGHBORS)
        # BEKNN on the logarithms of the distances compares their ratios, so that one weight suits
        # both the crowded and the empty parts of the space.
        logs = (nearest + _LEAST_DISTANCE).log()
        near = (neighbor_evidence(logs[..., :k, :], complete=False) for k in (1, _NEIGHBORS))
        return relative(torch.stack([part.sum(-2) for part in near], -3))

    def _zeros(self, query: Tensor) -> Tensor:
        dtype = working_dtype(query, self.weights)
        return query.new_zeros(len(self.counts), query.shape[-2], dtype=dtype)
