"""The k nearest samples, whatever their classes."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from belieftorch.neighbors.distances import Points, prepare, squared_distances
from belieftorch.neighbors.index import Cut, Index
from belieftorch.neighbors.magnitude import in_unit
from belieftorch.neighbors.selection import smallest
from belieftorch.neighbors.votes import Votes, last_finite, padding_penalty, share_places
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.sums import sum_by_index
from belieftorch.support import Support

# Under this many queries at a time a matrix product is bound by memory, not arithmetic.
_FEWEST_QUERIES = 128


class FlatIndex(Index):
    """Finds the nearest samples, and every sample that ties with the last of them.

    Any number of samples can tie, yet the result has a fixed size M. It holds the k nearest
    samples, which count only if they are strictly inside the k-th distance. Then it holds one
    candidate for each class that has samples, which stands for that class's ties.
    """

    def __init__(self, support: Support, *, memory: int, **options: Any) -> None:
        super().__init__(support, memory=memory, **options)
        self.points = prepare(in_unit(support.features, self.unit), self.centre)
        occupied = [c for c, size in enumerate(self.sizes) if size]
        self.classes = constant(occupied, torch.int64, support.labels.device)
        # Each row's position in self.classes.
        self.slots = support.labels.clamp_min(0)[..., None, :]
        if len(occupied) < len(self.sizes):
            self.slots = torch.searchsorted(self.classes, self.slots.contiguous())
        self.penalty = padding_penalty(support.labels >= 0, self.dtype) if support.padded else None
        self.rows = support.labels.shape[-1]
        affordable = memory // (8 * self.rows * support.features.element_size())
        self.step = max(1, self.tile // self.rows, min(_FEWEST_QUERIES, affordable))

    def nearest(self, query: Tensor, k: int) -> Votes:
        """The votes of the k nearest samples."""
        found = self._tiled(partial(self._search, min(k, self.rows)), query, self.rows, self.step)
        squared, counts, labels = found.chunk(3, -2)
        distances = self._distances(squared)
        ranked = distances[..., : min(k, self.rows), :]
        if self.shards is not None:
            ranked = smallest(self.shards.gather(ranked, k, torch.inf), k)
            most = k + len(self.classes)
            distances = self.shards.gather(distances, most, torch.inf)
            counts, labels = self.shards.gather(counts, most), self.shards.gather(labels, most)
        cut = last_finite(ranked)
        shares = share_places(distances, cut, k, counts.detach())
        nearest = ranked[..., :1, :]
        return Votes(distances.minimum(cut), nearest, *shares, labels.long(), len(self.sizes))

    def nearest_rows(self, query: Tensor, k: int) -> Tensor:
        """``(*batch, M, Q)``: a support row behind each candidate of `nearest`, or -1."""

        def locate(queries: Points, cut: Cut) -> Tensor:
            _, rows, tied, slots = self._rank(min(k, self.rows), queries, cut)
            numbers = torch.arange(self.rows, dtype=torch.int32, device=rows.device).where(tied, -1)
            none = numbers.new_full((*rows.shape[:-1], len(self.classes)), -1)
            return torch.cat([rows, none.scatter_reduce(-1, slots, numbers, "amax").long()], -1).mT

        return self._tiled(locate, query.detach(), self.rows, self.step)

    def _rank(self, k: int, query: Points, cut: Cut) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The k least squared distances, their rows, the rows that tie with the last, all slots."""
        squared = squared_distances(query, self.points.map(cut), budget=self.budget)
        if self.penalty is not None:
            squared = squared + cut(self.penalty).mT
        best, rows = squared.topk(k, largest=False)
        tied = squared == last_finite(best.mT).mT
        return best, rows, tied, cut(self.slots).expand_as(squared)

    def _search(self, k: int, query: Points, cut: Cut) -> Tensor:
        """``(..., 3 M, q)``: each candidate's squared distance, count of samples, and label."""
        best, rows, tied, slots = self._rank(k, query, cut)
        last = last_finite(best.mT).mT
        ties = sum_by_index(tied.int(), slots, len(self.classes), -1)
        labels = [self.classes[slots.gather(-1, rows)], self.classes.expand_as(ties)]
        columns = [best, last.expand_as(ties), best < last, ties, *labels]
        return torch.cat([column.to(best.dtype) for column in columns], -1).mT
