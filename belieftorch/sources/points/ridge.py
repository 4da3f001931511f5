"""Kernel ridge regression on one-hot labels.

The kernel at distance d is `exp(-u d - v d²)`. The points are centred, and scaled so that the
root-mean-square distance between two of them is 1, so one pair of rates suits every table.
"""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import one_hot

from belieftorch.neighbors.distances import STANDARD
from belieftorch.runtime.chunks import chunk_bytes, in_chunks, spans
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.streaming import constant
from belieftorch.sources.linear import solve_cholesky
from belieftorch.sources.points.rows import Rows

# The rates u and v of each kernel.
KERNELS = {"laplace": (1.0, 0.0), "gaussian": (0.0, 2.0)}
CENTRES = 1024

_RIDGE = 0.1
# Added to the centres' kernel matrix, which is singular if two of them are equal.
_JITTER = 0.01
_MOST_PROBES = 400
_MOST_GRADIENTS = 2048
_TOUCHING = 0.01
# Under this many queries at a time, a matrix product is bound by memory and not by arithmetic.
_FEWEST_QUERIES = 128
# Smaller kernel values change nothing, and their products would be slow subnormal numbers.
_LEAST_EXPONENT = -20.0


class KernelRidge(Stateful):
    """Estimates each class's probability as `shares + Σ_m strengths_m · kernel(x, centre_m)`.

    The centres are the first M training points. Their owner stores them, and passes them in.

    Attributes:
        strengths: `(*batch, M, C)`.
        shares: `(*batch, C)`: each class's share of the rows.
        rates: `(2,)`: u and v.
    """

    strengths: Tensor
    shares: Tensor
    rates: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("strengths", "shares", "rates"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, rows: Rows, kernel: str, centres: int = CENTRES) -> Self:
        """Solve for the strengths: exactly, or by Nyström's method if the rows outnumber `centres`.

        Nyström's method still fits all N rows, but costs N · M², and M for each prediction.
        """
        points, count = rows.features, rows.labels.shape[-1]
        self.rates = constant(KERNELS[kernel], points.dtype, points.device)
        self.shares = rows.counts.to(points.dtype) / count
        kept = points[..., :centres, :]

        def nearness(others: Tensor) -> Tensor:
            return _for_distances(lambda d: _decay(d, self.rates), kept, others)

        def targets(part: slice) -> Tensor:
            return one_hot(rows.labels[..., part], rows.num_classes) - self.shares[..., None, :]

        with full_precision(points.device):
            if count <= centres:
                self.strengths = _solve(nearness(kept), targets(slice(None))).contiguous()
                return self
            # With K(centres, centres) = L Lᵀ, this is ridge regression on L⁻¹ K(centres, rows).
            # Unlike the plain normal equations, that form is well conditioned in float32.
            root = _cholesky(nearness(kept), _JITTER)
            gram, moments = torch.zeros_like(root), points.new_zeros(())
            step = chunk_bytes(points.device) // (points.element_size() * max(centres, CENTRES))
            for part in spans(count, step):
                basis = solve_triangular(root, nearness(points[..., part, :]), upper=False)
                gram, moments = gram + basis @ basis.mT, moments + basis @ targets(part)
            solved = solve_triangular(root.mT, _solve(gram, moments), upper=True)
        self.strengths = solved.contiguous()
        return self

    def forward(self, points: Tensor, query: Tensor) -> Tensor:
        """`(*batch, C, Q)` estimates for the queries. They can stray outside [0, 1]."""
        strengths = self.strengths.mT.to(query.dtype)
        centres = points[..., : strengths.shape[-1], :]
        with full_precision(query.device):
            found = _for_distances(lambda d: strengths @ _decay(d, self.rates), centres, query)
        return found + self.shares[..., None]


def label_gradients(rows: Rows) -> Tensor:
    """`(*batch, n, E)`: the gradients of a Laplace kernel's fit to the labels, at some points.

    They are large in the directions that tell the classes apart. This is the average gradient outer
    product of Radhakrishnan, Beaglehole, Pandit and Belkin (2024).
    """
    points, targets = rows.features, one_hot(rows.labels, rows.num_classes).to(rows.features.dtype)
    distances = _for_distances(lambda d: d, points, points)
    nearness = distances.neg().clamp_min_(_LEAST_EXPONENT).exp_()
    probes = (
        ...,
        slice(max(1, min(_MOST_PROBES, _MOST_GRADIENTS // rows.num_classes))),
        slice(None),
    )
    # The kernel has a cusp at each point, so a point takes no part in its own gradient.
    slopes = (nearness[probes] / distances[probes]).where(distances[probes] > _TOUCHING, 0)
    strengths = _solve(nearness, targets - targets.mean(-2, keepdim=True))
    pulls = slopes[..., None, :, :] * strengths.mT[..., None, :]  # (*batch, C, probes, N)
    own = pulls.sum(-1, keepdim=True) * points[probes][..., None, :, :]
    return pulls.flatten(-3, -2) @ points - own.flatten(-3, -2)


def _for_distances(function: Callable[[Tensor], Tensor], points: Tensor, query: Tensor) -> Tensor:
    """Apply `function` to the distances `(..., N, q)` of each chunk of q queries, and join them."""
    known = STANDARD.place(points)

    def answer(some: Tensor) -> Tensor:
        squared = STANDARD.squared(known, STANDARD.place(some))
        return function(STANDARD.distances(squared.to(query.dtype)))

    step = chunk_bytes(points.device) // (8 * points.shape[:-1].numel() or 1)
    return in_chunks(answer, query, max(step, _FEWEST_QUERIES), -1)


def _decay(distances: Tensor, rates: Tensor) -> Tensor:
    """The kernel's values."""
    linear, square = rates.neg().to(distances.dtype).unbind()
    return (distances * square).add_(linear).mul_(distances).clamp_min_(_LEAST_EXPONENT).exp_()


def _cholesky(gram: Tensor, ridge: float) -> Tensor:
    """The Cholesky factor of `gram + ridge · I`. It overwrites the diagonal of `gram`."""
    gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return torch.linalg.cholesky_ex(gram).L


def _solve(gram: Tensor, targets: Tensor) -> Tensor:
    return solve_cholesky(_cholesky(gram, _RIDGE), targets)
