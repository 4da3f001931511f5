"""The sources of evidence that look at all of a row's attributes at once."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.heads.beknn import neighbor_evidence
from belieftorch.heads.tuned.embedding import Embedding
from belieftorch.heads.tuned.gaussians import Gaussians
from belieftorch.heads.tuned.kernel import Kernel, distances_between
from belieftorch.heads.tuned.possibility import relative, soften
from belieftorch.heads.tuned.rows import Rows
from belieftorch.neighbors.groups import Block, class_blocks, take_rows
from belieftorch.neighbors.selection import smallest
from belieftorch.neighbors.votes import padding_penalty
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.state import Stateful
from belieftorch.support import Support

# Saved models rely on these three.
SOURCES = ("pooled covariance", "class covariance", "nearest row", "nearest rows", "all rows")
_NEIGHBORS = 3
_LEAST_DISTANCE = 0.02

_FEWEST_QUERIES = 32


class View(Stateful):
    """The training rows under one scaling, and the :data:`SOURCES` that are fitted on them."""

    points: Tensor
    labels: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.embedding = Embedding()
        self.gaussians = Gaussians()
        self.kernel = Kernel()
        self.register_buffer("points", torch.empty(0))
        self.register_buffer("labels", torch.empty(0, dtype=torch.int64))
        self._sizes: tuple[int, ...] = ()
        self.register_load_state_dict_post_hook(_count_classes)

    def fit(
        self, rows: Rows, scaling: str, rates: tuple[float, float], categorical: Sequence[int]
    ) -> Self:
        """Learn the embedding and every source."""
        points = self.embedding.fit(rows, scaling, categorical).points(rows)
        self.gaussians.fit(points)
        self.kernel.fit(points, rates)
        self.points, self.labels = points.features.contiguous(), points.labels.clone()
        _count_classes(self)
        return self

    def forward(self, features: Tensor, present: Tensor, dtype: torch.dtype) -> Tensor:
        """``(Q, sources, C)`` of log-possibility, from rows ``(Q, D)`` and a mask of the classes.

        A row's evidence is tempered by the share of the view's columns that it has a value for.
        """
        points = self.points.double()
        blocks, order = class_blocks(Support(points, self.labels, self._sizes, padded=False))

        def weigh(query: Tensor) -> Tensor:
            distances = distances_between(points, query)
            densities = soften(relative(self.gaussians(query), present))
            # BEKNN on the logarithms of the distances compares their ratios, so that one weight
            # suits both the crowded and the empty parts of the space.
            logs = (_nearest(distances, blocks, order) + _LEAST_DISTANCE).log()
            near = (neighbor_evidence(logs[:, :k], complete=False) for k in (1, _NEIGHBORS))
            scores = [*(part.sum(1).mT for part in near), self.kernel(distances)]
            return torch.cat([densities, relative(torch.stack(scores, 1), present)], 1)

        evidence = in_chunks(weigh, self.embedding(features).to(dtype), self._step, torch.cat)
        return evidence * self._heard(features, dtype)[:, None, None]

    def remoteness(self, features: Tensor, dtype: torch.dtype) -> Tensor:
        """``(Q,)``: the mean distance to the nearest rows, once decorrelated within classes.

        It is 0 for a row without any value.
        """
        axes = self.gaussians.axes.double()
        axes = axes / math.sqrt(2 * axes.shape[1])

        def decorrelated(points: Tensor) -> Tensor:
            turned = points.double() @ axes
            # A wide table keeps only some axes, and a row can be far off along the rest.
            return turned if axes.shape[1] == len(axes) else torch.cat([turned, points], 1)

        known = decorrelated(self.points)

        def nearest(query: Tensor) -> Tensor:
            return smallest(distances_between(known, decorrelated(query)), _NEIGHBORS).mean(0)

        found = in_chunks(nearest, self.embedding(features), self._step, 0)
        return found.to(dtype) * self._heard(features, dtype).sign()

    @property
    def _step(self) -> int:
        cells = max(len(self.points), self.gaussians.means.numel())
        return max(_FEWEST_QUERIES, chunk_bytes(self.points.device) // (8 * cells))

    def _heard(self, features: Tensor, dtype: torch.dtype) -> Tensor:
        """``(Q,)``: the share of the view's columns that each row has a value for."""
        heard = ~features.index_select(1, self.embedding.columns).isnan()
        return heard.to(dtype).mean(1) * self.embedding.levels.any()


def _nearest(distances: Tensor, blocks: list[Block], order: Tensor | None) -> Tensor:
    """``(C, k, Q)`` from ``(N, Q)``: each class's least distances, infinite if it has too few."""
    found = []
    for rows, real in blocks:
        own = take_rows(distances, rows)
        own = smallest(own if real is None else own + padding_penalty(real, own.dtype), _NEIGHBORS)
        found.append(pad(own, (0, 0, 0, _NEIGHBORS - own.shape[1]), value=torch.inf))
    return torch.cat(found) if order is None else torch.cat(found).index_select(0, order)


def _count_classes(view: View, _: Any = None) -> None:
    view._sizes = tuple(view.labels.bincount(minlength=len(view.kernel.shares)).tolist())
