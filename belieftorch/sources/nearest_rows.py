"""How far a row is from the training rows, whatever the columns' units."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from belieftorch.neighbors.distances import ROUGH
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.state import Stateful
from belieftorch.transforms.table import TableVectors

_NEIGHBORS = 3


class NearestRows(Stateful):
    """A novelty score: the mean distance to the three nearest of some training rows.

    Attributes:
        points: Standardises rows. A constant column is kept, since a change in it is novel.
        anchors: `(n, E)`: the kept rows, standardised.
    """

    anchors: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.points = TableVectors()
        self.register_buffer("anchors", torch.empty(0))

    def fit(self, features: Tensor, categorical: Sequence[int] = ()) -> Self:
        """Keep the rows `(n, D)`, whose columns `categorical` hold category codes."""
        self.points.fit(
            features, "sparse", categorical, categories=100, indicator=2, predict_gaps=False
        )
        self.anchors = self.points(features)
        return self

    def held_out(self, folds: Tensor, squared: Tensor | None = None) -> Tensor:
        """`(n,)`: the score of each kept row among those of the other folds.

        Args:
            folds: `(n,)`: each one's fold.
            squared: Their `squared_distances`, if those are at hand.
        """
        squared = squared_distances(self.anchors) if squared is None else squared
        least = smallest(squared.masked_fill(folds[:, None] == folds, torch.inf), _NEIGHBORS)
        return ROUGH.distances(least).where(least.isfinite(), torch.nan).nanmean(0)

    def forward(self, query: Tensor) -> Tensor:
        """`(Q, D)` to `(Q,)`."""

        def mean_nearest(squared: Tensor) -> Tensor:
            return ROUGH.distances(smallest(squared, _NEIGHBORS)).mean(0)

        return ROUGH.in_tiles(mean_nearest, self.anchors, self.points(query))


def squared_distances(points: Tensor) -> Tensor:
    """`(n, n)`, between standardised rows."""
    placed = ROUGH.place(points)
    return ROUGH.squared(placed, placed)
