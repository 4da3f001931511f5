"""A search by class to which rows can be added without indexing the others again."""

import math
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors.per_class import ClassIndex
from belieftorch.neighbors.selection import smallest
from belieftorch.support import Support, as_support

# A smaller support is indexed again at little cost, and a longer tail would be slow to extend.
_FEWEST_ROWS, _LONGEST_TAIL = 4096, 2048


class GrowingIndex:
    """A large index and a small one of the rows added since, searched as one. See `ClassIndex`."""

    def __init__(self, main: ClassIndex, added: Support, **options: Any) -> None:
        self.main, self.added = main, added
        self.tail = ClassIndex(added, **options)
        self.sizes = tuple(map(sum, zip_longest(main.sizes, added.sizes, fillvalue=0)))

    def is_complete(self, k: int) -> bool:
        """Whether `nearest` is sure to return no padding."""
        return min(self.sizes) >= min(k, max(self.sizes))

    def nearest(self, query: Tensor, k: int) -> Tensor:
        """`(*batch, C, k, Q)`: ascending distances, infinite where a class has too few samples."""
        return smallest(self._both(query, k), min(k, max(self.sizes)))

    def nearest_rows(self, query: Tensor, k: int) -> Tensor:
        """`(*batch, C, k, Q)`: the support rows behind `nearest`, or -1."""
        later = self.tail.nearest_rows(query, k)
        later = later.where(later < 0, later + sum(self.main.sizes))
        rows = self._joined(self.main.nearest_rows(query, k), later, -1)
        return rows.gather(-2, self._both(query, k).topk(min(k, max(self.sizes)), -2, False)[1])

    def _both(self, query: Tensor, k: int) -> Tensor:
        return self._joined(self.main.nearest(query, k), self.tail.nearest(query, k), math.inf)

    def _joined(self, first: Tensor, second: Tensor, fill: float) -> Tensor:
        count = len(self.sizes)
        parts = [pad(t, (0, 0, 0, 0, 0, count - t.shape[-3]), value=fill) for t in (first, second)]
        return torch.cat(parts, -2)


def extended(
    index: ClassIndex | GrowingIndex, rows: Support, **options: Any
) -> GrowingIndex | None:
    """The index of an unpadded support with further rows, or None if it is best to start again."""
    if isinstance(index, GrowingIndex):
        features = torch.cat([index.added.features, rows.features])
        rows = as_support(features, torch.cat([index.added.labels, rows.labels]), None)
        index = index.main
    if sum(index.sizes) < _FEWEST_ROWS or len(rows.labels) > _LONGEST_TAIL:
        return None
    return GrowingIndex(
        index, replace(rows, features=rows.features.clone(), labels=rows.labels.clone()), **options
    )
