"""The search of a support: each class's nearest samples, or the nearest of any class."""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import accumulate, repeat
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors import dispatch
from belieftorch.neighbors.distances import FEWEST_QUERIES, Points, Space, in_unit, squared_length
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.selection import smallest
from belieftorch.neighbors.votes import Votes, last_finite, share_places
from belieftorch.runtime.chunks import chunk_bytes, concatenate, in_chunks, spans
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import is_plain_cpu, is_tracing
from belieftorch.support import Support, as_support, common_batch

DEFAULT_MEMORY = 2**29
# A tile, what is made from it, and the allocator's slack come to several tiles.
_TILES_ALIVE = 8
# For one query against so few numbers, the count of operations matters more than their arithmetic.
_FEW_VALUES = 2**16
# Weights are added up as whole multiples of one over this. A place takes at most this many rows.
_WEIGHT_STEPS, _ROWS_PER_PLACE = 2**10, 32


class Index:
    """A support, arranged for exact search one tile of distances at a time.

    The rows run class by class, in blocks of classes that are padded to one size. A class without
    samples is neither stored nor searched. If the rows have weights, a class's j-th nearest row is
    the one at which their running total passes `j - 1/2`, and a vote counts as much as its weight.

    Args:
        support: Its features are float32 or float64, and finite even where they are padding.
        space: How to measure. The default is the Euclidean one that suits the features.
        memory: The bytes that a search may use on top of the index, the queries and the result.
    """

    def __init__(
        self, support: Support, space: Space | None = None, memory: int = DEFAULT_MEMORY
    ) -> None:
        features, labels, shards = support.features, support.labels, support.shards
        space = Space.of(features) if space is None else space
        if shards is not None:
            centre = shards.centre
            centre = None if centre is None else in_unit(centre.to(features), space.unit)
            space = space._replace(centre=centre)
        self.space, self.shards, self.memory = space, shards, memory
        self.sizes = support.sizes if shards is None else shards.sizes
        self.regular = support.regular and shards is None
        self.batch_shape, self.like = features.shape[:-2], features.new_empty(0)
        # The blocks' shapes (c, n), each class's place among theirs, and each row's in the support.
        self.shapes, self.order = [(support.num_classes, support.shot or 0)], None
        self.rows = torch.arange(labels.shape[-1], device=labels.device).expand_as(labels)
        if support.shot is not None:
            self.points = space.place(features)
        else:
            blocks, self.order = class_blocks(support, merge_empty=True)
            self.shapes = [(rows.shape[-2], rows.shape[-1]) for rows, _ in blocks]
            self.rows = torch.cat([rows.flatten(-2) for rows, _ in blocks], -1)
            self.points = space.place(take_rows(features, self.rows), overwrite=True)
            if any(real is not None for _, real in blocks):
                masks = [rows >= 0 if real is None else real for rows, real in blocks]
                padding = ~torch.cat([mask.flatten(-2) for mask in masks], -1)[..., None]
                zeros = torch.zeros_like(padding, dtype=self.points.values.dtype)
                self.points = self.points._replace(penalty=zeros.masked_fill(padding, math.inf))
        self.labels = labels if support.shot is not None else labels.gather(-1, self.rows)
        self.weights = support.weights
        self.budget = min(memory // _TILES_ALIVE, chunk_bytes(features.device))
        self.tile = max(1, self.budget // self.points.values.element_size())
        self.is_small = (
            not (self.batch_shape or features.requires_grad or is_tracing() or space.standard)
            and all(part is None for part in (self.order, space.unit, shards, self.weights))
            and self.points.values.numel() <= min(_FEW_VALUES, self.tile)
        )

    @classmethod
    def of_points(cls, points: Tensor, space: Space, memory: int = DEFAULT_MEMORY) -> "Index":
        """The index of ``(..., N, D)`` as one class."""
        return cls(as_support(points[..., None, :, :], None, None), space, memory)

    def is_complete(self, k: int) -> bool:
        """Whether `nearest` is sure to return no padding."""
        return self.regular and min(self.sizes) >= min(k, max(self.sizes))

    def nearest(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: ascending distances, infinite where a class has too few samples.

        k is cut to the size of the largest class.
        """
        k, (values, _, penalty), centre = min(k, max(self.sizes)), self.points, self.space.centre
        one = self.is_small and is_plain_cpu(query) and query.shape[:-1] == (1,)
        if one and not query.requires_grad and dispatch.setting(query) != "triton":
            squared = squared_length(values - (query if centre is None else query - centre))
            squared = squared if penalty is None else squared + penalty
            return self.space.distances(smallest(squared.view(*self.shapes[0], 1), k))
        step = max(math.isqrt(self.tile), self.tile // self.rows.shape[-1])
        search, step = (Index._least, step) if self.weights is None else (Index._ranked, 0)
        squared = self._tiled(search, query, k, step).to(working_dtype(query, self.like))
        found = self.space.distances(squared).unflatten(-2, (-1, k))
        return found if self.shards is None else smallest(self.shards.gather(found), k)

    def nearest_rows(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: the support rows behind `nearest`, or -1."""
        k = min(k, max(self.sizes))
        search = partial(Index._ranked, as_rows=True)
        return self._tiled(search, query.detach(), k).unflatten(-2, (-1, k))

    def votes(self, query: Tensor, k: int) -> Votes:
        """The votes of the k nearest samples of any class, and of all that tie with the last.

        Any number of samples can tie, yet the result has a fixed size M. It holds the k nearest
        samples, which count only if they are strictly inside the k-th distance. Then it holds one
        candidate for each class that has samples, which stands for that class's ties.
        """
        squared, counts, labels = self._tiled(Index._candidates, query, k).chunk(3, -2)
        distances = self.space.distances(squared)
        ranked = distances[..., : min(k, self.rows.shape[-1]), :]
        if self.shards is not None:
            ranked = smallest(self.shards.gather(ranked, k, math.inf), k)
            most = k + sum(map(bool, self.sizes))
            distances = self.shards.gather(distances, most, math.inf)
            counts, labels = self.shards.gather(counts, most), self.shards.gather(labels, most)
        cut, nearest = last_finite(ranked), ranked[..., :1, :]
        shares, whole = share_places(distances, cut, k, counts.detach())
        if self.weights is not None:
            rows = self.voting_rows(query, k).clamp_min(0)
            shares = shares * take_rows(self.weights[..., None], rows)[..., 0].to(shares.dtype)
        return Votes(distances.minimum(cut), nearest, shares, whole, labels.long(), len(self.sizes))

    def voting_rows(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, M, Q)``: a support row behind each candidate of `votes`, or -1."""
        return self._tiled(partial(Index._candidates, as_rows=True), query.detach(), k)

    def _tiled(self, search: Callable[..., Tensor], query: Tensor, k: int, step: int = 0) -> Tensor:
        """Join ``search(index, queries, k)``, ``(..., m, q)``, over chunks of batch and queries.

        ``step`` is the most queries to take at once. By default all their distances fit in memory.
        """
        rows, dtype = self.rows.shape[-1], working_dtype(query, self.like)
        affordable = self.memory // (_TILES_ALIVE * rows * dtype.itemsize)
        step = step or max(1, self.tile // rows, min(FEWEST_QUERIES, affordable))

        def part(index: Index, queries: Tensor) -> Tensor:
            place = index.space.place
            return in_chunks(lambda q: search(index, place(q.to(dtype)), k), queries, step, -1)

        if not self.batch_shape:
            flat = part(self, query.flatten(0, -2))
            return flat if query.ndim == 2 else flat.unflatten(-1, query.shape[:-1]).movedim(0, -2)
        batch = common_batch(self.batch_shape, query.shape[:-2])
        query = query.expand(*batch, -1, -1)
        if is_tracing() or 0 in batch:
            return part(self, query)
        each = math.prod(batch[1:]) * min(step, query.shape[-2]) * (rows + query.shape[-1])
        parts = spans(batch[0], self.tile // max(1, each))
        shared = len(parts) == 1 or len(batch) > len(self.batch_shape) or self.batch_shape[0] == 1
        found = (part(self if shared else self._episodes(some), query[some]) for some in parts)
        return concatenate(found, 0, batch[0])

    def _episodes(self, span: slice) -> "Index":
        """The index of a part of the batch."""
        part, cut = copy.copy(self), itemgetter(span)
        part.space = Space._make(cut(t) if isinstance(t, Tensor) else t for t in self.space)
        part.points, part.rows, part.labels = self.points.map(cut), cut(self.rows), cut(self.labels)
        part.weights = None if self.weights is None else cut(self.weights)
        return part

    def _blocks(self, tensor: Tensor) -> list[Tensor]:
        """Each block's ``(..., c, n, m)`` of ``(..., rows, m)``."""
        parts = tensor.split_with_sizes([classes * size for classes, size in self.shapes], -2)
        return [part.unflatten(-2, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _in_class_order(self, blocks: Iterator[Tensor], k: int, fill: float) -> Tensor:
        """``(..., C·k, q)`` from each block's ``(..., c, ≤ k, q)``."""
        # On Python 3.12, torch.compile cannot trace a `:=` inside this generator.
        full = (
            b if b.shape[-2] == k else pad(b, (0, 0, 0, k - b.shape[-2]), value=fill)
            for b in blocks
        )
        joined = concatenate(full, -3, sum(classes for classes, _ in self.shapes))
        ordered = joined if self.order is None else joined.index_select(-3, self.order)
        return ordered.flatten(-3, -2)

    def _least(self, queries: Points, k: int) -> Tensor:
        def search(*parts: Any) -> Tensor:
            block = Points(*parts)
            sizes = (*block.values.shape[-3:-1], *queries.values.shape[:-1])
            by_torch, rest = partial(self._scan, block, queries, k), (min(k, sizes[1]), self.tile)
            return dispatch.search(by_torch, "in_classes", block, queries, *rest, sizes=sizes)[0]

        parts = [repeat(None) if part is None else self._blocks(part) for part in self.points]
        return self._in_class_order(map(search, *parts), k, math.inf)

    def _scan(self, block: Points, queries: Points, k: int) -> list[Tensor]:
        """``(..., c, ≤ k, q)``: a block's least squared distances, a tile at a time, by PyTorch."""
        if is_tracing():
            return [self.space.least(block, queries, k, self.budget)]
        classes, size = block.values.shape[-3:-1]
        rows = max(k, self.tile // max(1, math.prod(queries.values.shape[:-1])))

        def scan(some: slice) -> Tensor:
            tiles = (block.map(itemgetter((..., some, s, slice(None)))) for s in spans(size, rows))
            found = (self.space.least(tile, queries, k, self.budget) for tile in tiles)
            return reduce(lambda best, more: smallest(torch.cat([best, more], -2), k), found)

        return [concatenate(map(scan, spans(classes, rows // size)), -3, classes)]

    def _ranked(self, queries: Points, k: int, *, as_rows: bool = False) -> Tensor:
        """``(..., C·k, q)``: the squares or the rows in each class's k places, by sorting."""

        def search(squared: Tensor, rows: Tensor) -> Tensor:
            size, most = squared.shape[-2], k if self.weights is None else k * _ROWS_PER_PLACE
            best, place = squared.topk(min(most, size), -2, largest=False)
            rows, real = rows.expand_as(squared).gather(-2, place), best < math.inf
            if self.weights is not None:
                steps = take_rows(self.weights[..., None] * _WEIGHT_STEPS, rows)[..., 0].long()
                running = (steps * real).cumsum(-2) * 2 // _WEIGHT_STEPS
                place = torch.stack([(running <= 2 * j).sum(-2) for j in range(k)], -2)
                place = place.minimum(real.sum(-2, keepdim=True) - 1).clamp_min(0)
                best, rows, real = (part.gather(-2, place) for part in (best, rows, real))
            return rows.masked_fill(~real, -1) if as_rows else best

        squared = self._blocks(self.space.squared(self.points, queries, self.budget))
        found = map(search, squared, self._blocks(self.rows[..., None]))
        return self._in_class_order(found, k, -1 if as_rows else math.inf)

    def _candidates(self, queries: Points, k: int, *, as_rows: bool = False) -> Tensor:
        """``(..., 3 M, q)``: the candidates' squares, counts and labels; or else their rows."""
        dispatch.setting(queries.values)  # No kernel counts ties, but a bad setting is refused.
        squared = self.space.squared(queries, self.points, self.budget)
        best, places = squared.topk(min(k, self.rows.shape[-1]), largest=False)
        last = last_finite(best.mT).mT
        # A row's slot is the position of its class among those that have samples.
        classes = constant([c for c, n in enumerate(self.sizes) if n], torch.int64, best.device)
        counts = constant([*accumulate(map(bool, self.sizes))], torch.int64, best.device)
        slots = (counts[self.labels] - 1).clamp_min(0)
        slots, tied = slots[..., None, :].expand_as(squared), squared == last
        if as_rows:
            rows = self.rows.int()[..., None, :].expand_as(tied)
            none = rows.new_full((*places.shape[:-1], len(classes)), -1)
            of_ties = none.scatter_reduce(-1, slots, rows.where(tied, -1), "amax")
            return torch.cat([rows.gather(-1, places), of_ties], -1).long().mT
        ties = sum_by_index(tied.int(), slots, len(classes), -1)
        labels = [classes[slots.gather(-1, places)], classes.expand_as(ties)]
        columns = [best, last.expand_as(ties), best < last, ties, *labels]
        return torch.cat([column.to(best.dtype) for column in columns], -1).mT
