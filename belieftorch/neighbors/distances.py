"""Distances between sets of points, at the speed of a matrix product and without its cancellation.

``|a - b|² = |a|² + |b|² - 2 a·b`` loses its digits when a and b are much closer to each other than
to the origin. So the points are first centred on the data, and a pair whose result is still small
compared with ``|b|²`` is recomputed as a direct difference: on every device, and in graphs too.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import conv2d

from belieftorch.mass.logspace import safe_root
from belieftorch.neighbors.selection import smallest
from belieftorch.runtime import tracing
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.tracing import has_values, is_plain_cpu, is_tracing, tracks_grad

METRICS = ("euclidean", "cosine")
# A squared distance under this share of |b|² has lost three digits or more.
CANCELLED = 2.0**-10
# Under this many queries at a time a matrix product is bound by memory, not arithmetic.
FEWEST_QUERIES = 128

# Up to this width, direct differences cost little more than the product, and keep ties exact.
DIRECT_WIDTH = 32
# Up to this width, a product in float64 is faster on a CPU than one in float32 that is checked.
_FLOAT64_WIDTH = 64
_LARGE_PRODUCT, _LARGE_TILE = 2**26, 2**15


class Points(NamedTuple):
    """Rows that were placed in a `Space`.

    Attributes:
        values: ``(..., N, D)``.
        norms: ``(..., N, 1)``: their squared lengths, or None to take direct differences.
        penalty: ``(..., N, 1)``: infinite for padding and otherwise 0, or None without padding.
    """

    values: Tensor
    norms: Tensor | None
    penalty: Tensor | None = None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Points":
        """Apply the same selection or reshaping to each tensor."""
        return Points(*[None if part is None else function(part) for part in self])  # type: ignore[arg-type]

    def double(self) -> "Points":
        """In float64. Lengths that were rounded to float32 would spoil close pairs' distances."""
        wide = self.map(Tensor.double)
        fresh = self.norms is not None and self.values.dtype != torch.float64
        return wide._replace(norms=squared_length(wide.values)) if fresh else wide


class Space(NamedTuple):
    """How the distances to one set of points are measured.

    Attributes:
        metric: ``"euclidean"``, or ``"cosine"`` for points of unit length.
        centre: ``(..., 1, D)``: the origin of the products, or None for direct differences.
        unit: ``(..., 1, 1)``: what the points are divided by, if anything.
        standard: That the points are centred and of about unit size, and that distances under 1e-6
            do not matter. A product in float64 then needs no correction.
        rough: For standard points: take the bare product, which may put a close pair below 0.
    """

    metric: str = "euclidean"
    centre: Tensor | None = None
    unit: Tensor | None = None
    standard: bool = False
    rough: bool = False

    @classmethod
    def of(cls, points: Tensor, metric: str = "euclidean", exact: bool = False) -> "Space":
        """The space that suits ``(..., N, D)``. With ``exact``, every difference is direct."""
        unit = None if metric == "cosine" else choose_unit(points)
        centre = None if exact else choose_centre(points)
        return cls(metric, None if centre is None else in_unit(centre, unit), unit)

    def place(self, points: Tensor, *, overwrite: bool = False) -> Points:
        """Scale and centre ``(..., N, D)``, in place with ``overwrite``, and find the norms."""
        values = in_unit(points, self.unit)
        if self.centre is not None:
            values = values.sub_(self.centre) if overwrite else values - self.centre
        elif not self.standard:
            return Points(values, None)
        elif values.is_cpu and values.shape[-1] <= _FLOAT64_WIDTH and not self.rough:
            values = values.double()
        # On a CPU the squares are taken in small pieces, so that the allocator reuses one buffer.
        budget = chunk_bytes(values.device) // (8 if values.is_cpu else 1)
        step = 1 if is_tracing() else budget * values.shape[-2] // max(1, values.nbytes)
        return Points(values, in_chunks(squared_length, values, step, -2))

    def squared(self, a: Points, b: Points, budget: int = 0, part: Tensor | None = None) -> Tensor:
        """``(..., A, B)``: the squared distances, which are infinite to padding.

        Args:
            budget: The bytes of the largest temporary, other than the result.
            part: The pairs' `less_products`, if they are at hand. They are overwritten.
        """
        if a.values.dtype != b.values.dtype:
            a, b = a.double(), b.double()
        budget, own = budget or chunk_bytes(a.values.device), a.penalty
        if a.norms is None or b.norms is None:
            found = _direct(a.values, b.values, budget)
        elif self.rough or (self.standard and a.values.dtype == torch.float64):
            # |a - b|² = [a, |a|², 1] · [-2b, 1, |b|²] is a single product, a's penalty included.
            norms = a.norms if a.penalty is None else a.norms + a.penalty
            left = torch.cat([a.values, norms, torch.ones_like(norms)], -1)
            right = torch.cat([-2 * b.values, torch.ones_like(b.norms), b.norms], -1)
            found, own = products(left, right), None
        else:
            half = less_products(a.norms, products(a.values, b.values)) if part is None else part
            found = _corrected_between(half, a.values, a.norms, b.values, b.norms, budget)
        for penalty in (own, None if b.penalty is None else b.penalty.mT):
            if penalty is not None:
                found = found + penalty if tracks_grad(found) else found.add_(penalty)
        return found

    def least(self, classes: Points, b: Points, k: int, budget: int) -> Tensor:
        """``(..., c, k, B)``: the k least squared distances to each class of ``(..., c, n, D)``."""
        shape, a = classes.values.shape[-3:-1], classes.map(lambda t: t.flatten(-3, -2))
        part, plain = None, is_plain_cpu(a.values) and not tracks_grad(a.values, b.values)
        checked = b.values.dtype == a.values.dtype and not self.standard
        large = plain and shape.numel() * b.values.shape[:-1].numel() >= _LARGE_TILE
        if large and checked and a.norms is not None and b.norms is not None:
            # |b|² does not change the order, so it is added to the chosen few alone. If any pair is
            # too close for the product, then so is the nearest of its class.
            norms = a.norms if a.penalty is None else a.norms + a.penalty
            part = less_products(norms, products(a.values, b.values))
            lengths = b.norms.mT[..., None, :, :]
            best = smallest(part.unflatten(-2, shape), k) + lengths
            if not _may_overflow(a.norms, lengths) and _close_pairs(best, lengths) is None:
                return best
        return smallest(self.squared(a, b, budget, part).unflatten(-2, shape), k)

    def in_tiles(self, answer: Callable[[Tensor], Tensor], points: Tensor, query: Tensor) -> Tensor:
        """Apply ``answer`` to the squared distances ``(..., N, q)`` of each chunk, and join."""
        known, cells = self.place(points.to(query.dtype)), 8 * points.shape[:-1].numel() or 1
        step = max(FEWEST_QUERIES, chunk_bytes(points.device) // cells)
        return in_chunks(
            lambda q: answer(self.squared(known, self.place(q)).to(q.dtype)), query, step, -1
        )

    def distances(self, squared: Tensor) -> Tensor:
        """The metric's distances in the features' own unit, from squared ones in this space."""
        if self.standard:  # The floor also keeps the root's gradient finite.
            return squared.clamp_min(1e-12).sqrt_()
        return squared / 2 if self.metric == "cosine" else from_unit(safe_root(squared), self.unit)


STANDARD, ROUGH = Space(standard=True), Space(standard=True, rough=True)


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
    space = Space.of(support, exact=exact)
    return space.distances(space.squared(space.place(query), space.place(support)))


def choose_centre(points: Tensor) -> Tensor | None:
    """``(..., 1, D)``: the origin to measure ``(..., N, D)`` from, or None for direct differences.

    It is the median of three rows: one outlier does not move it, and whole numbers stay whole.
    """
    if points.shape[-1] <= DIRECT_WIDTH or points.shape[-2] < 3:
        return None
    points, middle = points.detach(), points.shape[-2] // 2
    a, b, c = points[..., :1, :], points[..., middle : middle + 1, :], points[..., -1:, :]
    return c.clamp(a.minimum(b), a.maximum(b))


def choose_unit(points: Tensor) -> Tensor | None:
    """A power of two ``(..., 1, 1)`` to divide ``(..., N, D)`` by, or None if it is known to be 1.

    Squares overflow in float32 beyond 1e19 and underflow below 1e-19, and such a division changes
    no digit. This reads from the device once, and refuses points too large for their dtype.
    """
    if points.numel() == 0:
        return None
    # The thresholds are shares of the exponent's range: 2**-32 and 2**48 in float32.
    limits, exponent = torch.finfo(points.dtype), 1024 if points.dtype == torch.float64 else 128
    small, large = 2.0 ** -(exponent // 4), 2.0 ** (3 * exponent // 8)
    points = points.detach()
    width = (points.amax(-2, keepdim=True) - points.amin(-2, keepdim=True)).amax(-1, keepdim=True)
    if has_values(points):
        known = width.numpy(force=True)
        if not ((known > large) | ((known < small) & (known > 0))).any():
            return None
    sizes = points.abs().amax(-1, keepdim=True)
    top = sizes.amax(-2, keepdim=True)
    median = sizes.where(sizes > 0, top).topk(sizes.shape[-2] // 2 + 1, -2).values[..., -1:, :]
    if has_values(points) and (median > limits.max * 2.0**-16).any():
        raise ValueError(
            f"The features are around {median.max():.0e}, too large for their distances to be "
            f"added up in {points.dtype}. Divide them by a constant."
        )
    # A few huge rows, such as markers of missing data, must not push the others to 0.
    for_large = torch.minimum(width.clamp_max(limits.max) / large, median / small).clamp_min(1)
    for_small = torch.maximum(width, top / large**2).clamp(limits.tiny, 1.0)
    unit = for_small.where((width < small) & (width > 0), for_large.where(width > large, 1))
    return unit.log2().round().exp2()


def in_unit(points: Tensor, unit: Tensor | None) -> Tensor:
    """``points / unit``, kept finite where a point is far larger than the unit was chosen for."""
    if unit is None:
        return points
    limit = torch.finfo(points.dtype).max / 4
    return (points / unit).clamp(-limit, limit)


def from_unit(distances: Tensor, unit: Tensor | None) -> Tensor:
    """``distances * unit``, kept finite: an infinite distance means that there is no sample."""
    if unit is None:
        return distances
    limit = torch.finfo(distances.dtype).max * 2.0**-8
    return (distances * unit).clamp_max(limit).where(distances != math.inf, distances)


def largest_square(like: Tensor) -> float:
    """The cap on squares. It is finite, because infinity marks padding, and leaves room to add."""
    return torch.finfo(like.dtype).max / 8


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


def less_products(norms: Tensor, dots: Tensor) -> Tensor:
    """``|a|² - 2 a·b``, in place of the products ``dots`` where autograd allows."""
    return norms - 2 * dots if tracks_grad(dots) else torch.add(norms, dots, alpha=-2, out=dots)


def corrected(part: Tensor, a: Tensor, b: Tensor, direct: Any, most: int) -> Tensor:
    """Squared distances from `less_products` of any shape, with the close pairs recomputed.

    Args:
        a: The squared lengths of each pair's first point, which broadcast against ``part``.
        b: Those of its second point, likewise.
        direct: From ``(n,)`` indices for each dimension to those pairs' exact results ``(n, 1)``.
        most: The most pairs to recompute at once.
    """
    if tracks_grad(part):
        squared = (part + b).clamp_max(largest_square(b))
    else:
        squared = part.add_(b)
        squared = squared.clamp_max_(largest_square(b)) if _may_overflow(a, b) else squared
    if (close := _close_pairs(squared.detach(), b.detach())) is None:
        return squared
    exact = in_chunks(lambda some: direct(*some.unbind(1)), close, most, 0)
    put = Tensor.index_put if is_tracing() else Tensor.index_put_
    return put(squared, close.unbind(1), exact[:, 0].clamp_max(largest_square(b)))


def _corrected_between(
    part: Tensor, a: Tensor, a_norms: Tensor, b: Tensor, b_norms: Tensor, budget: int
) -> Tensor:
    """`corrected`, for every pair of a row of ``a`` and a row of ``b``."""

    def whole() -> list[Tensor]:
        return [rows.expand(*part.shape[:-2], -1, -1) for rows in (a, b)]

    if torch.compiler.is_dynamo_compiling():
        rough = (part + b_norms.mT).nan_to_num()  # It carries the gradient.
        exact = _corrected_at_once(part.detach(), *[rows.detach() for rows in whole()])
        return exact + (rough - rough.detach())

    def direct(*index: Tensor) -> Tensor:
        # A graph cannot chunk the pairs, whose number is unknown, but it can the columns.
        pairs = zip(*(rows.chunk(8 if is_tracing() else 1, -1) for rows in whole()), strict=True)
        i, j = index[:-1], (*index[:-2], index[-1])
        return reduce(torch.add, (squared_length(x[i] - y[j]) for x, y in pairs))

    return corrected(part, a_norms, b_norms.mT, direct, budget // (a.shape[-1] * a.element_size()))


@tracing.as_one_operation
def _corrected_at_once(part: Tensor, a: Tensor, b: Tensor) -> Tensor:
    budget = chunk_bytes(a.device)
    return _corrected_between(part.clone(), a, squared_length(a), b, squared_length(b), budget)


def squared_length(values: Tensor) -> Tensor:
    """``(..., 1)`` from ``(..., D)``. It stays finite where the squares overflow."""
    return (values * values).sum(-1, keepdim=True).clamp_max_(largest_square(values))


def _close_pairs(squared: Tensor, lengths: Tensor) -> Tensor | None:
    """``(n, ndim)``: the places of the results that are cancelled or NaN, or None if none is."""
    if not is_plain_cpu(squared):
        return tracing.true_places(~(squared > lengths * CANCELLED))
    found, limits = squared.numpy(), lengths.numpy() * CANCELLED
    # Two reductions clear most tiles, at a fraction of the cost of comparing every pair.
    if found.min(initial=np.inf) > limits.max(initial=0):
        return None
    close = np.stack(np.unravel_index(np.flatnonzero(~(found > limits)), found.shape), 1)
    return torch.from_numpy(close) if len(close) else None


def _direct(a: Tensor, b: Tensor, budget: int) -> Tensor:
    if is_plain_cpu(a) and not (a.requires_grad or b.requires_grad):
        squared = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist").square_()
        return squared.clamp_max_(largest_square(squared))
    # That kernel is slow on a GPU, has no second derivative, and is not in ONNX.
    step = 1 if is_tracing() else budget // (max(1, b.numel()) * b.element_size())
    return in_chunks(
        lambda rows: squared_length(rows[..., None, :] - b[..., None, :, :])[..., 0], a, step, -2
    )


def _may_overflow(*norms: Tensor) -> bool:
    return any(not is_plain_cpu(t) or t.numpy().max(initial=0) >= largest_square(t) for t in norms)
