"""The k nearest samples of each class."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors.distances import Points, from_squared, prepare, squared_distances
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.index import Cut, Index
from belieftorch.neighbors.selection import smallest
from belieftorch.neighbors.votes import padding_penalty
from belieftorch.runtime.chunks import concatenate
from belieftorch.runtime.tracing import is_tracing, tracks_grad
from belieftorch.support import Support


class _Block(NamedTuple):
    """Points ``(..., c, n, D)``, with ``(..., c, n, 1)`` of penalty and of support rows."""

    points: Points
    penalty: Tensor | None
    rows: Tensor

    def map(self, function: Any) -> "_Block":
        penalty = None if self.penalty is None else function(self.penalty)
        return _Block(self.points.map(function), penalty, function(self.rows))

    def squared(self, query: Points) -> Tensor:
        """``(..., c, n, Q)``."""
        flat = squared_distances(self.points.map(lambda t: t.flatten(-3, -2)), query)
        squared = flat.unflatten(-2, self.rows.shape[-3:-1])
        if self.penalty is None:
            return squared
        return squared + self.penalty if tracks_grad(squared) else squared.add_(self.penalty)


class ClassIndex(Index):
    """Finds each class's nearest samples, a cache-sized tile of distances at a time."""

    def __init__(self, support: Support, **options: Any) -> None:
        super().__init__(support, **options)
        features = support.features
        centre = None if self.centre is None else self.centre[..., None, :]
        self.regular = support.regular and self.shards is None
        self.order: Tensor | None = None
        if support.shot is not None:
            shape = (support.num_classes, support.shot)
            rows = torch.arange(features.shape[-2], device=features.device).view(*shape, 1)
            points = prepare(features.unflatten(-2, shape), centre)
            self.blocks = [_Block(points, None, rows.expand(*self.batch_shape, -1, -1, -1))]
        else:
            blocks, self.order = class_blocks(support)
            self.blocks = [
                _Block(
                    prepare(take_rows(features, rows), centre, overwrite=True),
                    None if real is None else padding_penalty(real, self.dtype),
                    rows[..., None],
                )
                for rows, real in blocks
            ]
        self.rows = sum(math.prod(block.rows.shape[-3:]) for block in self.blocks)
        self.largest, self.least = max(self.sizes), min(self.sizes)

    def is_complete(self, k: int) -> bool:
        """Whether :meth:`nearest` is sure to return no padding."""
        return self.regular and self.least >= min(k, self.largest)

    def nearest(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: ascending distances, infinite where a class has too few samples.

        k is cut to the size of the largest class.
        """
        k = min(k, self.largest)
        step = max(math.isqrt(self.tile), self.tile // self.rows)
        found = self._tiled(partial(self._search, k), query, self.rows, step)
        squared = found.unflatten(-2, (-1, k))
        if self.shards is not None:
            squared = smallest(self.shards.gather(squared), k)
        return from_squared(squared, self.metric)

    def nearest_rows(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: the support rows behind :meth:`nearest`, or -1."""
        k = min(k, self.largest)

        def locate(queries: Points, cut: Cut) -> Tensor:
            found = []
            for block in (block.map(cut) for block in self.blocks):
                squared = block.squared(queries)
                best, place = squared.topk(min(k, squared.shape[-2]), -2, largest=False)
                rows = block.rows.expand_as(squared).gather(-2, place)
                found.append(_widen(rows.masked_fill(best == math.inf, -1), k, -1))
            return self._in_class_order(iter(found))

        step = max(1, self.tile // self.rows)
        return self._tiled(locate, query.detach(), self.rows, step).unflatten(-2, (-1, k))

    def _search(self, k: int, query: Points, cut: Cut) -> Tensor:
        columns = 1 if is_tracing() else max(1, math.prod(query.values.shape[:-1]))
        rows = self.rows if is_tracing() else max(k, self.tile // columns)
        found = (part for block in self.blocks for part in _scan(block.map(cut), query, k, rows))
        return self._in_class_order(_widen(part, k, math.inf) for part in found)

    def _in_class_order(self, found: Iterator[Tensor]) -> Tensor:
        joined = concatenate(found, -3, len(self.sizes))
        ordered = joined if self.order is None else joined.index_select(-3, self.order)
        return ordered.flatten(-3, -2)


def _scan(block: _Block, query: Points, k: int, rows: int) -> Iterator[Tensor]:
    """Each class's k least squared distances, from tiles of at most ``rows`` rows."""
    classes, size = block.rows.shape[-3:-1]
    if classes * size <= rows:
        yield smallest(block.squared(query), k)
        return
    step = max(1, rows // size)
    for first in range(0, classes, step):
        best = None
        for start in range(0, size, rows):
            span = (..., slice(first, first + step), slice(start, start + rows), slice(None))
            tile = smallest(block.map(lambda t, span=span: t[span]).squared(query), k)
            best = tile if best is None else smallest(torch.cat([best, tile], -2), k)
        assert best is not None
        yield best


def _widen(found: Tensor, k: int, value: float) -> Tensor:
    missing = k - found.shape[-2]
    return pad(found, (0, 0, 0, missing), value=value) if missing else found
