"""Distances between embedded points, and each class's nearest ones.

The points are centred and of about unit size, which allows a faster search than the general one.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.neighbors.distances import prepare, squared_distances
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.tracing import is_plain_cpu
from belieftorch.support import Support

# Under this many queries at a time, a matrix product is bound by memory and not by arithmetic.
_FEWEST_QUERIES = 32
_USUAL_QUERIES = 256
# Up to this width, a product in float64 is faster on a CPU than one in float32 that is checked.
_NARROW = 64
# Distances under 1e-6 are rounding error. The floor also keeps the root's gradient finite.
_LEAST_SQUARE = 1e-12
# Padding is placed here, far beyond any real point.
_FAR = 1e12


def for_distances(function: Callable[[Tensor], Tensor], points: Tensor, query: Tensor) -> Tensor:
    """Apply `function` to squared distances `(..., N, q)`, a chunk of q queries at a time.

    Args:
        function: Its results are joined along their last dimension, which runs over the queries.
        points: `(..., N, E)`.
        query: `(..., Q, E)`.
    """
    if is_plain_cpu(points) and points.shape[-1] <= _NARROW:
        # |p - q|² = [-2p, |p|², 1] · [q, 1, |q|²] is a single product. At this size of point its
        # error in float64 is about 1e-16, so no pair needs to be recomputed.
        def with_norms(rows: Tensor, ones: tuple[int, int]) -> Tensor:
            return torch.cat([rows, pad(rows.square().sum(-1, keepdim=True), ones, value=1)], -1)

        left = with_norms(points.double(), (0, 1))
        left[..., :-2] *= -2

        def measure(some: Tensor) -> Tensor:
            return left @ with_norms(some.double(), (1, 0)).mT
    else:
        origin = points.new_zeros(1)
        known = prepare(points.to(query.dtype), origin)

        def measure(some: Tensor) -> Tensor:
            return squared_distances(known, prepare(some, origin))

    step = chunk_bytes(points.device) // (8 * points.shape[:-1].numel() or 1)
    step = max(step, _FEWEST_QUERIES if points.shape[-1] <= _NARROW else _USUAL_QUERIES)
    return in_chunks(lambda some: function(measure(some)), query, step, -1)


def to_distances(squared: Tensor, dtype: torch.dtype) -> Tensor:
    """The roots of squared distances, in `dtype`."""
    return squared.to(dtype).clamp_min(_LEAST_SQUARE).sqrt_()


def nearest_by_class(support: Support, query: Tensor, k: int, lots: int | None = None) -> Tensor:
    """`(..., C, k, Q)`: each class's k least distances, ascending; infinite if it has too few rows.

    Args:
        support: Points `(..., N, E)` and their labels.
        query: `(..., Q, E)`.
        k: The number of neighbours.
        lots: At least k, or None for an exact search. Each class's rows are dealt into this many
            lots, and only the nearest row of each lot is a candidate. That takes one pass over the
            distances where the exact search takes several. The nearest row is always found; a later
            neighbour gives way to the next one if it shares its lot with a nearer row.
    """
    blocks, order = class_blocks(support)
    budget, found = chunk_bytes(query.device) // 8, []
    for rows, real in blocks:
        own, size = take_rows(support.features, rows), rows.shape[-1]
        own = own if real is None else own.masked_fill(~real[..., None], _FAR)
        width = max(k, min(size, lots or size))
        own = pad(own, (0, 0, 0, -size % width), value=_FAR)
        at_once = budget // (_USUAL_QUERIES * size * rows.shape[:-2].numel())
        found += [_search(part, query, k, width) for part in own.split(max(1, at_once), -3)]
    squared = torch.cat(found, -3)
    distances = to_distances(squared, query.dtype).masked_fill(squared > _FAR**2 / 2, torch.inf)
    return distances if order is None else distances.index_select(-3, order)


def _search(points: Tensor, query: Tensor, k: int, lots: int) -> Tensor:
    """`(..., c, k, Q)`: the least squared distances to c classes of points `(..., c, n, E)`."""
    classes, size = points.shape[-3:-1]
    flat = points.flatten(-3, -2)
    if size == lots:
        return for_distances(lambda d: smallest(d.unflatten(-2, (classes, size)), k), flat, query)

    def best_of_lots(some: Tensor) -> Tensor:
        shape = (classes, size // lots, lots)
        return smallest(for_distances(lambda d: d.unflatten(-2, shape).amin(-3), flat, some), k)

    step = chunk_bytes(query.device) // (8 * lots * points.shape[:-2].numel())
    return in_chunks(best_of_lots, query, step, -1)
