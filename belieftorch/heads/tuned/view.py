"""The sources of evidence that look at a whole row, under one scaling of the columns."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.neighbors.distances import STANDARD
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful
from belieftorch.sources.neighbors import neighbor_evidence
from belieftorch.sources.points.embedding import Coordinates, Embedding
from belieftorch.sources.points.gaussians import Gaussians
from belieftorch.sources.points.ridge import KernelRidge
from belieftorch.sources.possibility import relative, soften
from belieftorch.support import as_support

# Three scalings that fail on different tables, each with the kernel that suits it.
VIEWS = {"discriminant": "gaussian", "relevance": "laplace", "standard": "laplace"}
# Saved models rely on these four constants. The sources of one stage are computed together.
SOURCES = ("pooled covariance", "class covariance", "nearest row", "nearest rows", "all rows")
STAGES = {"densities": (0, 1), "search": (2, 3), "kernel": (4,)}
_NEIGHBORS = 3
_LEAST_DISTANCE = 0.02

# With more rows than this, the speed of prediction counts as well as its accuracy.
LARGE_TABLE = 2048
_LOTS = 16


class View(Stateful):
    """The training rows under one scaling, and the `SOURCES` that are fitted on them.

    Attributes:
        points: `(*batch, N, r)`: the embedded rows. The optional batch runs over folds.
        labels: `(*batch, N)`.
        lots: For a large table, the number of parts that each class's rows are dealt into. Only
            each part's nearest row can be a neighbour, which takes one pass over the distances
            where the exact search takes several. The nearest row is always found; a later one gives
            way to the next if it shares its part with a nearer row. None makes the search exact.
    """

    points: Tensor
    labels: Tensor
    lots: Tensor | None

    def __init__(self) -> None:
        super().__init__()
        self.embedding, self.gaussians, self.kernel = Embedding(), Gaussians(), KernelRidge()
        self.register_buffer("points", torch.empty(0))
        self.register_buffer("labels", torch.empty(0, dtype=torch.int64))
        self.register_buffer("lots", None)
        self.register_load_state_dict_post_hook(View._build_index)

    def fit(
        self, coordinates: Coordinates, scaling: str, centres: int, train: Tensor | None = None
    ) -> Self:
        """Learn the embedding and every source, from all the rows or from each fold's `train`."""
        rows = self.embedding.fit(coordinates, scaling, train)
        points = rows.take(train)
        self.gaussians.fit(points)
        self.kernel.fit(points, VIEWS[scaling], centres)
        self.points, self.labels = points.features.contiguous(), points.labels.clone()
        self.lots = rows.labels.new_full((), _LOTS) if len(rows.labels) > LARGE_TABLE else None
        self._build_index()
        return self

    def forward(
        self, features: Tensor, stages: Sequence[str] = (*STAGES,), classes: Tensor | None = None
    ) -> Tensor:
        """The log-possibilities `(*batch, sources, C, Q)` of rows `(*batch, Q, D)`.

        The evidence is multiplied by the share of the coordinates that the row has values for.

        Args:
            features: The rows.
            stages: The stages to compute, in the order of `STAGES`.
            classes: The classes to compare, if not all.
        """
        query = self.embedding(features)

        def evidence(stage: str) -> Tensor:
            scores = self._scores(stage, query)
            found = relative(scores if classes is None else scores.index_select(-2, classes))
            return soften(found) if stage == "densities" else found

        known = self.embedding.known_share(features)[..., None, None, :]
        return torch.cat([evidence(stage) for stage in stages], -3) * known

    def remoteness(self, features: Tensor) -> Tensor:
        """`(Q,)`: the mean distance to the nearest rows, after whitening within the classes.

        It is 0 for a row without any value.
        """
        query = self.embedding(features)
        axes = self.gaussians.axes.to(query.dtype) / (2 * self.gaussians.axes.shape[1]) ** 0.5

        def whitened(points: Tensor) -> Tensor:
            with full_precision(points.device):
                turned = points.to(axes.dtype) @ axes
            # A wide table keeps only some axes, and a row can be far off along the others.
            return turned if axes.shape[1] == len(axes) else torch.cat([turned, points], 1)

        least = Index.of_points(whitened(self.points), STANDARD).nearest(
            whitened(query), _NEIGHBORS
        )
        return least[0].mean(0) * self.embedding.known_share(features).sign()

    def _scores(self, stage: str, query: Tensor) -> Tensor:
        if stage == "densities":
            return self.gaussians(query)
        if stage == "kernel":
            return self.kernel(self.points, query)[..., None, :, :]
        nearest = self._index.nearest(query, _NEIGHBORS if self.lots is None else 1)
        if self.lots is not None:
            by_class = nearest[..., 0, :].unflatten(-2, (self.kernel.shares.shape[-1], -1))
            nearest = smallest(by_class, _NEIGHBORS)
        # BEKNN on the logarithms of the distances compares their ratios, so that one weight suits
        # both the crowded and the empty parts of the space.
        logs = (nearest + _LEAST_DISTANCE).log()
        near = (neighbor_evidence(logs[..., :k, :], complete=False) for k in (1, _NEIGHBORS))
        return torch.stack([part.sum(-2) for part in near], -3)

    def _build_index(self, _: Any = None) -> None:
        """Index the points, with each part of a class as a class of its own."""
        labels, classes = self.labels, self.kernel.shares.shape[-1]
        if self.lots is not None:
            part = labels.argsort(dim=-1, stable=True).argsort(-1) % self.lots
            labels, classes = labels * self.lots + part, classes * int(self.lots)
        if labels.numel():
            self._index = Index(as_support(self.points, labels, classes), STANDARD)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:  # type: ignore[override]
        super()._apply(fn, recurse)
        self._build_index()
        return self
