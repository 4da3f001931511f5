"""Distances between sets of points, at the speed of a matrix product and without its cancellation.

``|a - b|² = |a|² + |b|² - 2 a·b`` loses its digits when a and b are much closer to each other than
to the origin. So the points are first centred on the data, and a pair whose result is still small
compared with ``|b|²`` is recomputed as a direct difference. This happens on every device. A traced
graph cannot search for such pairs: there, a result within the rounding error becomes 0, and
``exact=True`` is the way to avoid that.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d

from belieftorch.mass.logspace import safe_root
from belieftorch.neighbors.magnitude import choose_unit, from_unit, in_unit
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.tracing import (
    has_values,
    is_plain_cpu,
    is_tracing,
    tracks_grad,
)

METRICS = ("euclidean", "cosine")

# Up to this width, direct differences cost little more than the product, and keep ties exact.
_DIRECT_WIDTH = 32
# A squared distance under this share of |b|² has lost three digits or more.
_CANCELLED = 2.0**-10
_ROUNDING_UNITS = 16
_LARGE_PRODUCT = 2**26

Pair = Callable[..., tuple[Tensor, Tensor]]


class Points(NamedTuple):
    """Rows made ready for `squared_distances`.

    Attributes:
        values: ``(..., N, D)``.
        norms: ``(..., N, 1)``: their squared lengths, or None to take direct differences.
    """

    values: Tensor
    norms: Tensor | None

    def map(self, function: Any) -> "Points":
        """Apply the same selection or reshaping to both tensors."""
        return Points(function(self.values), None if self.norms is None else function(self.norms))


def pairwise_distances(query: Tensor, support: Tensor, *, exact: bool = False) -> Tensor:
    """Euclidean distances, differentiable everywhere, in float32 unless an input is float64.

    Args:
        query: ``(*batch, Q, D)``.
        support: ``(*batch, N, D)``.
        exact: Take every difference directly, at several times the cost.

    Returns:
        ``(*batch, Q, N)``.

    Example:
        >>> pairwise_distances(torch.zeros(1, 2), torch.tensor([[3.0, 4.0], [0.0, 1.0]]))
        tensor([[5., 1.]])
    """
    if min(query.ndim, support.ndim) < 2 or query.shape[-1] != support.shape[-1]:
        raise ValueError(
            f"Distances need points of shapes (*batch, Q, D) and (*batch, N, D), not "
            f"{tuple(query.shape)} and {tuple(support.shape)}."
        )
    dtype = working_dtype(query, support)
    query, support = query.to(dtype), support.to(dtype)
    unit = choose_unit(support)
    query, support = in_unit(query, unit), in_unit(support, unit)
    centre = choose_centre(support, exact=exact)
    squared = squared_distances(prepare(query, centre), prepare(support, centre))
    return from_squared(squared, "euclidean", unit)


def choose_centre(points: Tensor, *, exact: bool) -> Tensor | None:
    """``(..., 1, D)``: the origin to measure ``(..., N, D)`` from, or None for direct differences.

    It is the median of three rows: one outlier does not move it, and whole numbers stay whole.
    """
    if exact or points.shape[-1] <= _DIRECT_WIDTH or points.shape[-2] < 3:
        return None
    points, middle = points.detach(), points.shape[-2] // 2
    a, b, c = points[..., :1, :], points[..., middle : middle + 1, :], points[..., -1:, :]
    return c.clamp(a.minimum(b), a.maximum(b))


def prepare(points: Tensor, centre: Tensor | None, *, overwrite: bool = False) -> Points:
    """Subtract the centre from ``(..., N, D)``, in place with ``overwrite``, and find the norms."""
    if centre is None:
        return Points(points, None)
    values = points.sub_(centre) if overwrite else points - centre
    # On a CPU the squares are taken in small pieces, so that the allocator reuses one buffer.
    budget = chunk_bytes(values.device) // (8 if values.is_cpu else 1)
    if is_tracing() or values.nbytes <= budget:
        return Points(values, squared_length(values))
    step = budget // (values.shape[-1] * values.element_size())
    norms = in_chunks(squared_length, values.flatten(0, -2), step, 0)
    return Points(values, norms.view(*values.shape[:-1], 1))


def squared_distances(
    a: Points, b: Points, *, budget: int | None = None, dots: Tensor | None = None
) -> Tensor:
    """``(..., A, B)`` from ``(..., A, D)`` and ``(..., B, D)``, prepared with the same centre.

    Args:
        budget: The bytes of the largest temporary, other than the result.
        dots: The `products` of the points, if they are at hand. They are overwritten.
    """
    if a.values.dtype != b.values.dtype:
        a, b = a.map(Tensor.double), b.map(Tensor.double)
    budget = budget or chunk_bytes(a.values.device)
    if a.norms is None or b.norms is None:
        return _direct(a.values, b.values, budget)
    found = products(a.values, b.values) if dots is None else dots

    def pair(*index: Tensor) -> tuple[Tensor, Tensor]:
        *batch, i, j = index
        first, second = (points.values.expand(*found.shape[:-2], -1, -1) for points in (a, b))
        return first[(*batch, i)], second[(*batch, j)]

    pairs = budget // (a.values.shape[-1] * a.values.element_size())
    return from_products(found, a.norms, b.norms.mT, pair, pairs)


def from_products(dots: Tensor, a: Tensor, b: Tensor, pair: Pair, pairs: int) -> Tensor:
    """Squared distances from the products ``dots``, which are overwritten.

    Args:
        dots: Of any shape.
        a: The squared lengths of each product's first point, which broadcast against it.
        b: Those of its second point, likewise.
        pair: Takes ``(n,)`` indices for each dimension, and returns both points as ``(n, D)``.
        pairs: The most pairs to recompute at once.
    """
    if tracks_grad(dots):
        squared = a - 2 * dots + b
    else:
        squared = torch.add(a, dots, alpha=-2, out=dots).add_(b)
    if not is_plain_cpu(a) or _is_capped(a) or _is_capped(b):
        squared = squared.clamp_max(_cap(a)) if tracks_grad(dots) else squared.clamp_max_(_cap(a))
    if not has_values(squared):
        return squared.masked_fill(squared <= b * (_ROUNDING_UNITS * torch.finfo(b.dtype).eps), 0)
    close = _close_pairs(squared.detach(), b.detach())
    if close is None:
        return squared

    def direct(places: Tensor) -> Tensor:
        index = []
        for size in squared.shape[:0:-1]:
            index.append(places % size)
            places = places // size
        return squared_length(torch.sub(*pair(places, *index[::-1])))[:, 0]

    exact = in_chunks(direct, close, pairs, 0, dim=0)
    return squared.flatten().index_put_((close,), exact).view(squared.shape)


def are_reliable(squared: Tensor, lengths: Tensor) -> bool:
    """Whether every squared distance from a product can stand. This reads from the device.

    Args:
        lengths: The squared lengths of the second points, which broadcast against ``squared``.
    """
    return bool(((squared > lengths * _CANCELLED) & (lengths < _cap(lengths))).all())


def _close_pairs(squared: Tensor, lengths: Tensor) -> Tensor | None:
    """The flat positions of the results that are cancelled or NaN, or None if there are none."""
    if is_plain_cpu(squared):
        found, limits = squared.numpy(), lengths.numpy() * _CANCELLED
        # Two reductions clear most tiles, at a fraction of the cost of comparing every pair.
        if found.min(initial=np.inf) > limits.max(initial=0):
            return None
        close = torch.from_numpy(np.flatnonzero(~(found > limits)))
    else:
        close = (~(squared > lengths * _CANCELLED)).flatten().nonzero()[:, 0]
    return close if len(close) else None


def from_squared(squared: Tensor, metric: str, unit: Tensor | None = None) -> Tensor:
    """Distances from squared Euclidean ones, which for ``cosine`` are between unit vectors.

    Args:
        unit: What the points were divided by, if anything.
    """
    return squared / 2 if metric == "cosine" else from_unit(safe_root(squared), unit)


def products(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b.mT``, in the precision of the inputs."""
    with full_precision(a.device):
        if (
            a.ndim == b.ndim == 2
            and is_plain_cpu(a)
            and min(a.shape[0], b.shape[0]) >= 256
            and a.numel() * len(b) >= _LARGE_PRODUCT
            and a.dtype == torch.float32
            and not (a.requires_grad or b.requires_grad)
        ):
            # A 1×1 convolution is this product. It runs in oneDNN, which unlike MKL uses the widest
            # instructions on every maker's processor. A dilation changes nothing in such a kernel,
            # but without one PyTorch avoids oneDNN when it has a single thread.
            image = a.contiguous().view(1, 1, *a.shape).permute(0, 3, 1, 2)
            kernels = b.contiguous().view(len(b), 1, 1, -1).permute(0, 3, 1, 2)
            return conv2d(image, kernels, dilation=2)[0, :, 0].mT
        return a @ b.mT


def _direct(a: Tensor, b: Tensor, budget: int) -> Tensor:
    if is_plain_cpu(a) and not (a.requires_grad or b.requires_grad):
        squared = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_()
        return squared.clamp_max_(_cap(squared))
    # That kernel is slow on a GPU, has no second derivative, and is not in ONNX.
    row_bytes = 1 if is_tracing() else max(1, b.numel()) * b.element_size()
    return in_chunks(
        lambda rows: squared_length(rows[..., None, :] - b[..., None, :, :])[..., 0],
        a,
        budget // row_bytes,
        -2,
    )


def squared_length(values: Tensor) -> Tensor:
    """``(..., 1)`` from ``(..., D)``. It stays finite where the squares overflow."""
    return (values * values).sum(-1, keepdim=True).clamp_max_(_cap(values))


def _cap(like: Tensor) -> float:
    """The largest square. It is finite, because infinity marks padding, and leaves room to add."""
    return torch.finfo(like.dtype).max / 8


def _is_capped(lengths: Tensor) -> bool:
    return lengths.numpy(force=True).max(initial=0) >= _cap(lengths)
