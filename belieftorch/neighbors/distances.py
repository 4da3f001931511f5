"""Distances between sets of points, at the speed of a matrix product and without its cancellation.

``|a - b|² = |a|² + |b|² - 2 a·b`` loses its digits when a and b are close beside their lengths. So
points are first centred on the data, and a pair whose result is still small beside ``|b|²`` is
taken again by direct difference. Finding those pairs would make a GPU wait and would break a traced
graph: there a result inside the rounding error becomes 0, and ``exact=True`` is the alternative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d

from belieftorch.mass.logspace import safe_root
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.tracing import free_to_read, is_tracing, tracks_grad

METRICS = ("euclidean", "cosine")

# Up to this width direct differences cost little more than the product, and keep ties exact.
_DIRECT_WIDTH = 32
# A squared distance under this share of |b|² has lost three digits or more.
_CANCELLED = 2.0**-10
_ROUNDING_UNITS = 16
_PAIRS = 1024
_LARGE_PRODUCT = 2**26


class Points(NamedTuple):
    """Rows made ready for :func:`squared_distances`.

    Attributes:
        values: ``(..., N, D)``.
        norms: ``(..., N, 1)``: their squared lengths, or None to take direct differences.
    """

    values: Tensor
    norms: Tensor | None

    def map(self, function: Any) -> "Points":
        """The same selection or reshaping of both tensors."""
        return Points(function(self.values), None if self.norms is None else function(self.norms))


def choose_centre(points: Tensor, *, exact: bool) -> Tensor | None:
    """``(..., 1, D)``: the origin to measure ``(..., N, D)`` from, or None for direct differences.

    It is the median of three rows: one outlier does not move it, and whole numbers stay whole.
    """
    if exact or points.shape[-1] <= _DIRECT_WIDTH or points.shape[-2] < 3:
        return None
    points, middle = points.detach(), points.shape[-2] // 2
    a, b, c = points[..., :1, :], points[..., middle : middle + 1, :], points[..., -1:, :]
    return a.minimum(b).maximum(a.maximum(b).minimum(c))


def prepare(points: Tensor, centre: Tensor | None, *, overwrite: bool = False) -> Points:
    """Move ``(..., N, D)`` to the centre, in place if that is allowed, and find their lengths."""
    if centre is None:
        return Points(points, None)
    values = points.sub_(centre) if overwrite else points - centre
    if is_tracing() or values.numel() * values.element_size() <= chunk_bytes(values.device):
        return Points(values, _squared_length(values))
    step = chunk_bytes(values.device) // (values.shape[-1] * values.element_size())
    norms = in_chunks(_squared_length, values.flatten(0, -2), step, 0)
    return Points(values, norms.view(*values.shape[:-1], 1))


def squared_distances(a: Points, b: Points) -> Tensor:
    """``(..., A, B)`` from ``(..., A, D)`` and ``(..., B, D)``, prepared with one centre."""
    if a.values.dtype != b.values.dtype:
        a, b = a.map(Tensor.double), b.map(Tensor.double)
    if a.norms is None or b.norms is None:
        return _direct(a.values, b.values)
    with full_precision(a.values.device):
        dots = products(a.values, b.values)

    def pair(*index: Tensor) -> tuple[Tensor, Tensor]:
        *batch, i, j = index
        first, second = (points.values.expand(*dots.shape[:-2], -1, -1) for points in (a, b))
        return first[(*batch, i)], second[(*batch, j)]

    return from_products(dots, a.norms, b.norms.mT, pair)


def from_products(
    dots: Tensor, a: Tensor, b: Tensor, pair: Callable[..., tuple[Tensor, Tensor]]
) -> Tensor:
    """Squared distances, which take the place of the products ``dots``.

    Args:
        dots: Of any shape.
        a: The squared lengths of each product's first point, which broadcast against it.
        b: Those of its second point, likewise.
        pair: Takes ``(n,)`` indices for each dimension, and returns both points as ``(n, D)``.
    """
    if tracks_grad(dots):
        squared = a - 2 * dots + b
    else:
        squared = torch.add(a, dots, alpha=-2, out=dots).add_(b)
    if free_to_read(squared):
        return _retake_close_pairs(squared, b, pair)
    return squared.masked_fill(squared <= b * (_ROUNDING_UNITS * torch.finfo(b.dtype).eps), 0)


def from_squared(squared: Tensor, metric: str) -> Tensor:
    """Distances from squared Euclidean ones, which for ``cosine`` are between unit vectors."""
    return squared / 2 if metric == "cosine" else safe_root(squared)


def pairwise_distances(query: Tensor, support: Tensor, *, exact: bool = False) -> Tensor:
    """Euclidean distances, differentiable everywhere, in float32 unless an input is float64.

    Args:
        query: ``(*batch, Q, D)``.
        support: ``(*batch, N, D)``.
        exact: Take every difference directly, at several times the cost.

    Returns:
        ``(*batch, Q, N)``.
    """
    if min(query.ndim, support.ndim) < 2 or query.shape[-1] != support.shape[-1]:
        raise ValueError(
            f"Distances need points of shapes (*batch, Q, D) and (*batch, N, D), not "
            f"{tuple(query.shape)} and {tuple(support.shape)}."
        )
    dtype = working_dtype(query, support)
    query, support = query.to(dtype), support.to(dtype)
    centre = choose_centre(support, exact=exact)
    squared = squared_distances(prepare(query, centre), prepare(support, centre))
    return from_squared(squared, "euclidean")


def _squared_length(values: Tensor) -> Tensor:
    return _capped((values * values).sum(-1, keepdim=True))


def _capped(squared: Tensor) -> Tensor:
    """A square that overflows stays finite, with room to add to it: infinity means padding."""
    return squared.clamp_max_(torch.finfo(squared.dtype).max / 8)


def products(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.mT``."""
    if (
        free_to_read(a)
        and a.ndim == b.ndim == 2
        and a.dtype == torch.float32
        and min(a.shape[0], b.shape[0]) >= 256
        and a.numel() * len(b) >= _LARGE_PRODUCT
        and not (a.requires_grad or b.requires_grad)
    ):
        # A 1×1 convolution is this product. It runs in oneDNN, which unlike MKL uses the widest
        # instructions on every maker's processor.
        image = a.contiguous().view(1, 1, *a.shape).permute(0, 3, 1, 2)
        kernels = b.contiguous().view(len(b), 1, 1, -1).permute(0, 3, 1, 2)
        return conv2d(image, kernels)[0, :, 0].mT
    return a @ b.mT


def _direct(a: Tensor, b: Tensor) -> Tensor:
    if free_to_read(a) and not (a.requires_grad or b.requires_grad):
        return _capped(torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_())
    # That kernel is slow on a GPU, has no second derivative, and is not in ONNX.
    row_bytes = 1 if is_tracing() else max(1, b.numel()) * b.element_size()
    return in_chunks(
        lambda rows: _squared_length(rows[..., None, :] - b[..., None, :, :])[..., 0],
        a,
        chunk_bytes(a.device) // row_bytes,
        -2,
    )


def _retake_close_pairs(
    squared: Tensor, lengths: Tensor, pair: Callable[..., tuple[Tensor, Tensor]]
) -> Tensor:
    found, limits = squared.numpy(force=True), lengths.numpy(force=True) * _CANCELLED
    # Two reductions clear most tiles, at a fraction of the cost of comparing every pair.
    if found.min(initial=np.inf) >= limits.max(initial=0):
        return squared
    close = np.flatnonzero(found < limits)
    if len(close) == 0:
        return squared
    index = torch.from_numpy(np.stack(np.unravel_index(close, squared.shape), -1))

    def direct(some: Tensor) -> Tensor:
        return _squared_length(torch.sub(*pair(*some.unbind(-1))))[:, 0]

    return squared.index_put_(index.unbind(-1), in_chunks(direct, index, _PAIRS, 0))
