"""The k nearest samples of each class."""

import math
from collections.abc import Iterator
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors.distances import (
    Points,
    are_reliable,
    from_squared,
    prepare,
    products,
    squared_distances,
    squared_length,
)
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.index import Cut, Index
from belieftorch.neighbors.magnitude import in_unit
from belieftorch.neighbors.selection import MANY_VALUES, SMALL_K, by_tournament, smallest
from belieftorch.neighbors.votes import padding_penalty
from belieftorch.runtime.chunks import concatenate, spans
from belieftorch.runtime.compiling import compilable, compiled, wants_compiling
from belieftorch.runtime.tracing import has_values, is_plain_cpu, is_tracing, tracks_grad
from belieftorch.support import Support

# The compiled tournament is unrolled, so compiling takes longer for a larger class.
_MOST_COMPILED_ROWS = 1024
_FEW_VALUES = 2**16


class _Block(NamedTuple):
    """c classes of n rows each.

    Attributes:
        points: ``(..., c, n, D)``.
        penalty: ``(..., c, n, 1)``: infinite for padding and otherwise 0, or None without padding.
        rows: ``(..., c, n, 1)``: the positions in the support.
    """

    points: Points
    penalty: Tensor | None
    rows: Tensor

    def map(self, function: Any) -> "_Block":
        penalty = None if self.penalty is None else function(self.penalty)
        return _Block(self.points.map(function), penalty, function(self.rows))

    def squared(self, query: Points, budget: int, dots: Tensor | None = None) -> Tensor:
        """``(..., c, n, Q)``: the squared distances."""
        points = self.points.map(lambda t: t.flatten(-3, -2))
        flat = squared_distances(points, query, budget=budget, dots=dots)
        squared = flat.unflatten(-2, self.rows.shape[-3:-1])
        if self.penalty is None:
            return squared
        return squared + self.penalty if tracks_grad(squared) else squared.add_(self.penalty)

    def least(self, query: Points, k: int, budget: int, *, fused: bool) -> Tensor:
        """``(..., c, k, Q)``: each class's k least squared distances.

        Args:
            fused: Use `_select`, if the points allow it.
        """
        (values, norms), dots = self.points, None
        if (
            fused
            and norms is not None
            and query.norms is not None
            and values.dtype == query.values.dtype
            and not tracks_grad(values, query.values)
            and has_values(values)
        ):
            dots, lengths = products(values.flatten(0, 1), query.values), query.norms.mT
            norms = norms if self.penalty is None else norms + self.penalty
            best = _select(dots.view(*values.shape[:2], -1), norms, lengths, k)
            # If any pair is too close for the product, then so is the nearest of its class.
            if are_reliable(best, lengths):
                return best
        return smallest(self.squared(query, budget, dots), k)


@compilable((0, 2), (0,), (1,))
def _select(dots: Tensor, norms: Tensor, lengths: Tensor, k: int) -> Tensor:
    """The k least of ``|a|² - 2 a·b + |b|²`` in each class. The last term is added afterwards."""
    partial_sums = torch.add(norms, dots, alpha=-2)
    return by_tournament(partial_sums, min(k, dots.shape[1])) + lengths


def nearest_to_one(
    query: Tensor,
    points: Tensor,
    centre: Tensor | None,
    penalty: Tensor | None,
    k: int,
    metric: str,
) -> Tensor:
    """``(C, k, 1)`` for one query ``(1, D)`` and points ``(C, n, D)``, by direct differences.

    For a small support, the number of operations matters more than their arithmetic.
    """
    squared = squared_length(points - (query if centre is None else query - centre))
    squared = squared if penalty is None else squared + penalty
    least = by_tournament(squared, k) if is_tracing() else smallest(squared, k)
    return from_squared(least, metric)


class ClassIndex(Index):
    """Finds each class's nearest samples, one tile of distances at a time.

    A class without samples is neither stored nor searched.
    """

    def __init__(self, support: Support, **options: Any) -> None:
        super().__init__(support, **options)
        features = in_unit(support.features, self.unit)
        centre = None if self.centre is None else self.centre[..., None, :]
        self.regular = support.regular and self.shards is None
        self.order: Tensor | None = None
        if support.shot is not None:
            shape = (support.num_classes, support.shot)
            rows = torch.arange(features.shape[-2], device=features.device).view(*shape, 1)
            points = prepare(features.unflatten(-2, shape), centre)
            self.blocks = [_Block(points, None, rows.expand(*self.batch_shape, -1, -1, -1))]
        else:
            blocks, self.order = class_blocks(support, merge_empty=True)
            self.blocks = [
                _Block(
                    prepare(take_rows(features, rows), centre, overwrite=True),
                    None if real is None else padding_penalty(real, self.dtype),
                    rows[..., None],
                )
                for rows, real in blocks
            ]
        self.rows = sum(math.prod(block.rows.shape[-3:]) for block in self.blocks)
        self.searched_classes = sum(block.rows.shape[-3] for block in self.blocks)
        self.largest, self.least = max(self.sizes), min(self.sizes)
        self.is_small = (
            not (self.batch_shape or features.requires_grad or is_tracing())
            and all(part is None for part in (self.order, self.unit, self.shards))
            and self.rows * features.shape[-1] <= min(_FEW_VALUES, self.tile)
        )

    @property
    def direct_terms(self) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The points, the centre and the penalty for `nearest_to_one`."""
        return self.blocks[0].points.values, self.centre, self.blocks[0].penalty

    def answers_directly(self, query: Tensor) -> bool:
        """Whether this is one query against so few samples that `nearest_to_one` is fastest."""
        return (
            self.is_small
            and is_plain_cpu(query)
            and query.shape[:-1] == (1,)
            and query.dtype == self.dtype
            and not query.requires_grad
        )

    def is_complete(self, k: int) -> bool:
        """Whether `nearest` is sure to return no padding."""
        return self.regular and self.least >= min(k, self.largest)

    def nearest(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: ascending distances, infinite where a class has too few samples.

        k is cut to the size of the largest class.
        """
        k = min(k, self.largest)
        if self.answers_directly(query):
            return nearest_to_one(query, *self.direct_terms, k, self.metric)
        step = max(math.isqrt(self.tile), self.tile // self.rows)
        found = self._tiled(partial(self._search, k), query, self.rows, step)
        distances = self._distances(found).unflatten(-2, (-1, k))
        return distances if self.shards is None else smallest(self.shards.gather(distances), k)

    def nearest_rows(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: the support rows behind `nearest`, or -1."""
        k = min(k, self.largest)

        def locate(queries: Points, cut: Cut) -> Tensor:
            found = []
            for block in (block.map(cut) for block in self.blocks):
                squared = block.squared(queries, self.budget)
                best, place = squared.topk(min(k, squared.shape[-2]), -2, largest=False)
                rows = block.rows.expand_as(squared).gather(-2, place)
                found.append(_widen(rows.masked_fill(best == math.inf, -1), k, -1))
            return self._in_class_order(iter(found))

        step = max(1, self.tile // self.rows)
        return self._tiled(locate, query.detach(), self.rows, step).unflatten(-2, (-1, k))

    def _search(self, k: int, query: Points, cut: Cut) -> Tensor:
        found = (part for block in self.blocks for part in self._scan(block.map(cut), query, k))
        return self._in_class_order(_widen(part, k, math.inf) for part in found)

    def _scan(self, block: _Block, query: Points, k: int) -> Iterator[Tensor]:
        """The k least squared distances of each of a block's classes, one tile at a time."""
        classes, size = block.rows.shape[-3:-1]
        if is_tracing():
            yield block.least(query, k, self.budget, fused=False)
            return
        columns = max(1, math.prod(query.values.shape[:-1]))
        rows = max(k, self.tile // columns)
        # Each size of class compiles separately, so only a block with most of the rows does.
        compiling = wants_compiling() and 2 * classes * size > self.rows
        large = query.values.is_cpu and classes * size * columns >= MANY_VALUES
        fused = (compiling or large) and k <= SMALL_K and query.values.ndim == 2
        compiling = compiling and size <= min(rows, _MOST_COMPILED_ROWS)
        for some in spans(classes, rows // size):
            best = None
            for part in spans(size, rows):
                span = (..., some, part, slice(None))
                with compiled(compiling):
                    tile = block.map(itemgetter(span)).least(query, k, self.budget, fused=fused)
                best = tile if best is None else smallest(torch.cat([best, tile], -2), k)
            assert best is not None
            yield best

    def _in_class_order(self, found: Iterator[Tensor]) -> Tensor:
        joined = concatenate(found, -3, self.searched_classes)
        ordered = joined if self.order is None else joined.index_select(-3, self.order)
        return ordered.flatten(-3, -2)


def _widen(found: Tensor, k: int, value: float) -> Tensor:
    missing = k - found.shape[-2]
    return pad(found, (0, 0, 0, missing), value=value) if missing else found
