"""Columns of any unit or kind as standardised points, and how far such points are from others."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from belieftorch.neighbors.distances import STANDARD, less_products, products, squared_length
from belieftorch.neighbors.index import Index
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful

_MOST_CATEGORIES = 100
# Squares of larger values could overflow, and a row this far off is as novel as can be.
_FARTHEST = 1e6
_NEIGHBORS = 3
# A column that is 0 in all but a smaller share of the rows is scaled as if it had this share.
_RARE = 1 / 8


class StandardPoints(Stateful):
    """Z-scores of the numeric columns, and an indicator for each common category of the others.

    A missing value becomes the mean.
    """

    numeric: Tensor
    levels: Tensor
    mean: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("numeric", "levels", "mean", "scale"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, features: Tensor, categorical: Sequence[int] = ()) -> Self:
        """Learn from `(N, D)`, where the columns `categorical` hold category codes."""
        features, device = features.to(working_dtype(features)), features.device
        numeric = sorted(set(range(features.shape[1])).difference(categorical))
        levels = []
        for column in categorical:
            codes, counts = (
                features[:, column].nan_to_num(-1).long().cpu().unique(return_counts=True)
            )
            common = codes[counts.argsort(descending=True, stable=True)[:_MOST_CATEGORIES]]
            levels += [(column, code) for code in common.tolist() if code >= 0]
        self.numeric = torch.tensor(numeric, dtype=torch.int64, device=device)
        self.levels = torch.tensor(levels, dtype=torch.int64, device=device).view(-1, 2)
        values = self._expanded(features)
        # Dividing by the largest value first keeps the sums and squares in range.
        size = values.nan_to_num(0).abs().amax(0)
        values = values / size.where(size > 0, 1)
        mean = values.nanmean(0).nan_to_num(0)
        spread = (values - mean).square().nanmean(0).sqrt()
        # A z-score would make a rare word count for far more than a common one.
        share = (values != 0).to(values.dtype).mean(0)
        spread = spread * (_RARE / share.where(share > 0, 1)).clamp_min(1).sqrt()
        self.mean = mean * size
        self.scale = (spread * size).where(
            spread > 8 * torch.finfo(spread.dtype).eps, size.clamp_min(1)
        )
        self.scale[len(numeric) :] = 0.5
        return self

    def forward(self, features: Tensor) -> Tensor:
        """`(Q, D)` to `(Q, D')`."""
        values = self._expanded(features.to(working_dtype(features, self.mean)))
        return ((values - self.mean) / self.scale).nan_to_num_(0).clamp_(-_FARTHEST, _FARTHEST)

    def _expanded(self, features: Tensor) -> Tensor:
        if len(self.numeric) == features.shape[-1]:
            return features
        codes = features[..., self.levels[:, 0]]
        indicators = (codes == self.levels[:, 1]).to(codes.dtype).where(~codes.isnan(), torch.nan)
        # A column of zeros keeps the width above 0 when no category was ever seen.
        parts = features[..., self.numeric], indicators, torch.zeros_like(features[..., :1])
        return torch.cat(parts, -1)


def standard_distances(points: Tensor, anchors: Tensor) -> Tensor:
    """`(Q, n)`: squared distances for a smooth kernel, which needs no correction of close pairs."""
    anchors = anchors.to(points.dtype)
    part = less_products(squared_length(points), products(points, anchors))
    return part.add_(squared_length(anchors).mT).clamp_min_(0)


def mean_nearest(points: Tensor, anchors: Tensor) -> Tensor:
    """`(Q,)`: each standardised point's mean distance to its three nearest anchors."""
    return Index.of_points(anchors, STANDARD).nearest(points, _NEIGHBORS)[0].mean(0)


def held_out_nearest(squared: Tensor, folds: Tensor) -> Tensor:
    """`mean_nearest` of the anchors themselves, each among the anchors of the other folds."""
    least = smallest(squared.masked_fill(folds[:, None] == folds, torch.inf).mT, _NEIGHBORS)
    return STANDARD.distances(least).where(least.isfinite(), torch.nan).nanmean(0)


class NearestRows(Stateful):
    """A novelty score for a source that has none: the distance to some of its training rows."""

    anchors: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.points = StandardPoints()
        self.register_buffer("anchors", torch.empty(0))

    def fit(self, features: Tensor) -> Self:
        """Keep the rows `(n, D)`."""
        self.anchors = self.points.fit(features)(features)
        return self

    def held_out(self, folds: Tensor) -> Tensor:
        """`(n,)`: the score of each kept row among those of the other folds."""
        return held_out_nearest(standard_distances(self.anchors, self.anchors), folds)

    def forward(self, query: Tensor) -> Tensor:
        """`(Q, D)` to `(Q,)`."""
        return mean_nearest(self.points(query), self.anchors)
