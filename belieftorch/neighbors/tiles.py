"""All the distances between centred points of about unit size, a tile at a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from belieftorch.neighbors.distances import STANDARD, products
from belieftorch.runtime.chunks import chunk_bytes, in_chunks

# Under this many queries at a time, a matrix product is bound by memory and not by arithmetic.
_FEWEST_QUERIES = 128


def rough_squares(points: Tensor, query: Tensor) -> Tensor:
    """`(..., N, Q)`: squared distances as one product, which may put a close pair just below 0."""
    return products(_as_left(points.to(query.dtype)), _as_right(query))


def for_distances(
    function: Callable[[Tensor], Tensor], points: Tensor, query: Tensor, *, rough: bool = False
) -> Tensor:
    """Apply `function` to the distances `(..., N, q)` of each chunk of q queries, and join them.

    With `rough` it gets their `rough_squares`, which are quicker.
    """
    step = max(_FEWEST_QUERIES, chunk_bytes(points.device) // (8 * points.shape[:-1].numel() or 1))
    if rough:
        left = _as_left(points.to(query.dtype))
        return in_chunks(lambda some: function(products(left, _as_right(some))), query, step, -1)
    known = STANDARD.place(points)

    def answer(some: Tensor) -> Tensor:
        squared = STANDARD.squared(known, STANDARD.place(some))
        return function(STANDARD.distances(squared.to(query.dtype)))

    return in_chunks(answer, query, step, -1)


def _as_left(points: Tensor) -> Tensor:
    """`|a - b|² = [a, |a|², 1] · [-2b, 1, |b|²]`."""
    norms = (points * points).sum(-1, keepdim=True)
    return torch.cat([points, norms, torch.ones_like(norms)], -1)


def _as_right(query: Tensor) -> Tensor:
    norms = (query * query).sum(-1, keepdim=True)
    return torch.cat([-2 * query, torch.ones_like(norms), norms], -1)
