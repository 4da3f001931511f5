"""What the two searches share: a centre, a unit, a memory budget, and the loop over tiles."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from belieftorch.neighbors.distances import Points, choose_centre, from_squared, prepare
from belieftorch.neighbors.magnitude import choose_unit, in_unit
from belieftorch.neighbors.shards import Shards
from belieftorch.runtime.chunks import chunk_bytes, concatenate, in_chunks, spans
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import is_tracing
from belieftorch.support import Support, common_batch

DEFAULT_MEMORY = 2**29
# A tile, what is made from it, and the allocator's slack come to several tiles.
_TILES_ALIVE = 8

Cut = Callable[[Tensor], Tensor]


class Index:
    """A support, arranged for exact search.

    Args:
        support: Its features are float32 or float64, and finite even where they are padding.
        metric: ``"euclidean"``, or ``"cosine"`` for points of unit length.
        exact: Take every difference directly.
        memory: The bytes that a search may use on top of the index, the queries and the result.
        shards: The processes that hold the rest of the support.
    """

    def __init__(
        self,
        support: Support,
        *,
        metric: str = "euclidean",
        exact: bool = False,
        memory: int = DEFAULT_MEMORY,
        shards: Shards | None = None,
    ) -> None:
        features = support.features
        self.metric = metric
        self.shards = shards
        self.sizes = support.sizes if shards is None else shards.sizes
        self.batch_shape = features.shape[:-2]
        self.centre = choose_centre(features, exact=exact)
        if shards is not None:
            self.centre = None if shards.centre is None else shards.centre.to(features)
        self.unit = None if metric == "cosine" else choose_unit(features)
        if self.centre is not None:
            self.centre = in_unit(self.centre, self.unit)
        self.dtype = features.dtype
        self.budget = min(memory // _TILES_ALIVE, chunk_bytes(features.device))
        self.tile = max(1, self.budget // features.element_size())

    def _distances(self, squared: Tensor) -> Tensor:
        """Distances ``(*batch, m, Q)`` in the features' own unit, from what a search found."""
        return from_squared(squared, self.metric, self.unit)

    def _tiled(
        self, search: Callable[[Points, Cut], Tensor], query: Tensor, rows: int, step: int
    ) -> Tensor:
        """Run ``search`` on chunks of the batch and of the queries, and join the results.

        Args:
            search: Takes queries ``(..., q, D)`` and a function that cuts the index's tensors to
                the same part of the batch. Returns ``(..., m, q)``.
            query: ``(*batch, Q, D)``.
            rows: The rows of the index.
            step: The most queries to take at once.
        """

        def part(queries: Tensor, cut: Cut) -> Tensor:
            centre = None if self.centre is None else cut(self.centre)
            dtype = self.dtype if self.dtype == torch.float64 else working_dtype(queries)
            unit = None if self.unit is None else cut(self.unit)

            def answer(some: Tensor) -> Tensor:
                return search(prepare(in_unit(some.to(dtype), unit), centre), cut)

            return in_chunks(answer, queries, step, -1)

        if not self.batch_shape:
            if query.ndim == 2:
                return part(query, _whole)
            flat = part(query.flatten(0, -2), _whole)
            return flat.unflatten(-1, query.shape[:-1]).movedim(0, -2)
        batch = common_batch(self.batch_shape, query.shape[:-2])
        query = query.expand(*batch, -1, -1)
        if is_tracing():
            return part(query, _whole)
        each = math.prod(batch[1:]) * min(step, query.shape[-2]) * (rows + query.shape[-1])
        count = max(1, self.tile // max(1, each))
        if batch[0] <= count:
            return part(query, _whole)
        shared = len(batch) > len(self.batch_shape) or self.batch_shape[0] == 1
        parts = (
            part(query[s], _whole if shared else partial(_span, s)) for s in spans(batch[0], count)
        )
        return concatenate(parts, 0, batch[0])


def _whole(tensor: Tensor) -> Tensor:
    return tensor


def _span(span: slice, tensor: Tensor) -> Tensor:
    return tensor[span]
