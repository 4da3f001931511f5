"""Kernel ridge regression on one-hot labels, with the kernel `exp(-u d - v d²)` at distance d."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import one_hot

from belieftorch.neighbors.distances import ROUGH, STANDARD, Space
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.runtime.streaming import constant
from belieftorch.support import Support

# The rates u and v of each kernel, for points whose root-mean-square distance apart is 1.
KERNELS = {"laplace": (1.0, 0.0), "gaussian": (0.0, 2.0)}
CENTRES = 1024

_RIDGE = 0.1
# Added to the centres' kernel matrix, which is singular if two of them are equal.
_JITTER = 0.01
_MOST_PROBES = 400
_MOST_GRADIENTS = 2048
_TOUCHING = 0.01
# Smaller kernel values change nothing, and their products would be slow subnormal numbers.
_LEAST_EXPONENT = -20.0


class KernelRidge(Stateful):
    """Estimates each class's probability as `shares + Σ_m strengths_m · kernel(x, centre_m)`.

    The centres are the first M training points. Their owner stores them, and passes them in.

    Args:
        ridge: The penalty on the strengths.

    Attributes:
        strengths: `(*batch, M, C)`.
        shares: `(*batch, C)`: each class's share of the rows.
        rates: `(2,)`: u and v, of which one is 0.
    """

    strengths: Tensor
    shares: Tensor
    rates: Tensor

    def __init__(self, *, ridge: float = _RIDGE) -> None:
        super().__init__()
        self.ridge, self._space = ridge, STANDARD
        declare_buffers(self, "strengths", "shares", "rates")
        self.register_load_state_dict_post_hook(KernelRidge._read_rates)

    def fit(self, rows: Support, rates: Sequence[float], centres: int = CENTRES) -> Self:
        """Solve for the strengths: exactly, or by Nyström's method if the rows outnumber `centres`.

        Nyström's method still fits all N rows, but costs N · M², and M for each prediction.
        """
        self._start(rows, rates)
        points = rows.features
        kept, count = points[..., :centres, :], points.shape[-2]

        def kernel(others: Tensor) -> Tensor:
            return self._space.in_tiles(self._decay, kept, others)

        with full_precision(points.device):
            if count <= centres:
                self.strengths = _solved(kernel(kept), rows, self.ridge)[1]
                return self
            # With K(centres, centres) = L Lᵀ, this is ridge regression on L⁻¹ K(centres, rows).
            # Unlike the plain normal equations, that form is well conditioned in float32.
            root = _cholesky(kernel(kept), _JITTER)
            gram, moments = torch.zeros_like(root), points.new_zeros(())
            step = chunk_bytes(points.device) // (points.element_size() * max(centres, CENTRES))
            for part in spans(count, step):
                basis = solve_triangular(root, kernel(points[..., part, :]), upper=False)
                counted = basis if rows.weights is None else basis * rows.weights[..., None, part]
                gram, moments = gram + counted @ basis.mT, moments + counted @ _targets(rows, part)
            solved = solve_cholesky(_cholesky(gram, self.ridge), moments)
            self.strengths = solve_triangular(root.mT, solved, upper=True).contiguous()
        return self

    def fit_held_out(
        self, rows: Support, rate: float, squared: Tensor, folds: Sequence[Tensor]
    ) -> Tensor:
        """Fit one table exactly, and return `(N, C)`: each row's scores from the other folds.

        With `A = (K + λ I)⁻¹` and the strengths `α = A Y`, a fit without the rows I misses their
        targets by exactly `(A_II)⁻¹ α_I`, so no fold is fitted.

        Args:
            rows: N points.
            rate: The v of a Gaussian kernel.
            squared: `(N, N)`: the points' squared distances.
            folds: The positions of each fold's rows.
        """
        self._start(rows, (0, rate))
        targets = _targets(rows)
        held_out = torch.zeros_like(targets)
        with full_precision(squared.device):
            factor, self.strengths = _solved(self._decay(squared), rows, self.ridge)
            root = _inverse_of_triangle(factor) if folds else factor
            for held in folds:
                part = root[:, held]
                errors = solve_cholesky(_cholesky(part.mT @ part, 0), self.strengths[held])
                held_out[held] = targets[held] - errors
        return held_out

    def forward(self, points: Tensor, query: Tensor) -> Tensor:
        """`(*batch, C, Q)`: the queries' scores, which are their estimates minus `shares`."""
        strengths = self.strengths.mT.to(query.dtype)
        centres = points[..., : strengths.shape[-1], :]
        with full_precision(query.device):
            return self._space.in_tiles(lambda d: strengths @ self._decay(d), centres, query)

    def _start(self, rows: Support, rates: Sequence[float]) -> None:
        """Set all but the strengths."""
        like = rows.features
        self.rates, self._space = constant(rates, like.dtype, like.device), _space_for(rates)
        self.shares = _shares(rows)

    def _decay(self, squared: Tensor) -> Tensor:
        """The kernel's values, from squared distances."""
        found = squared if self._space.rough else self._space.distances(squared)
        return (found * -self.rates.sum()).clamp_min_(_LEAST_EXPONENT).exp_()

    def _read_rates(self, _: Any) -> None:
        self._space = _space_for(self.rates.tolist())


def _shares(rows: Support) -> Tensor:
    totals = rows.totals if rows.posterior is None else rows.weighted(rows.posterior).sum(-2)
    totals = totals.to(rows.features.dtype)
    return totals / totals.sum(-1, keepdim=True)


def _targets(rows: Support, part: slice = slice(None)) -> Tensor:
    if rows.posterior is not None:
        return rows.posterior[..., part, :] - _shares(rows)[..., None, :]
    return one_hot(rows.labels[..., part], rows.num_classes) - _shares(rows)[..., None, :]


def _solved(kernel: Tensor, rows: Support, ridge: float) -> tuple[Tensor, Tensor]:
    """The Cholesky factor of `K + ridge / weights`, which overwrites K, and the strengths."""
    factor = _cholesky(kernel, ridge if rows.weights is None else ridge / rows.weights)
    return factor, solve_cholesky(factor, _targets(rows)).contiguous()


def _space_for(rates: Sequence[float]) -> Space:
    """A Gaussian kernel is smooth at 0, so it needs no correction of close pairs."""
    return STANDARD if any(rates[:1]) else ROUGH


def label_gradients(rows: Support) -> Tensor:
    """`(*batch, n, E)`: the gradients of a Laplace kernel's fit to the labels, at some points.

    They are large in the directions that tell the classes apart. This is the average gradient outer
    product of Radhakrishnan, Beaglehole, Pandit and Belkin (2024).
    """
    points = rows.features
    distances = STANDARD.in_tiles(STANDARD.distances, points, points)
    nearness = distances.neg().clamp_min_(_LEAST_EXPONENT).exp_()
    count = max(1, min(_MOST_PROBES, _MOST_GRADIENTS // rows.num_classes))
    probes = ..., slice(count), slice(None)
    # The kernel has a cusp at each point, so a point takes no part in its own gradient.
    slopes = (nearness[probes] / distances[probes]).where(distances[probes] > _TOUCHING, 0)
    strengths = _solved(nearness, rows, _RIDGE)[1]
    pulls = slopes[..., None, :, :] * strengths.mT[..., None, :]  # (*batch, C, probes, N)
    own = pulls.sum(-1, keepdim=True) * points[probes][..., None, :, :]
    return pulls.flatten(-3, -2) @ points - own.flatten(-3, -2)


def solve_cholesky(lower: Tensor, right: Tensor) -> Tensor:
    """`(L Lᵀ)⁻¹ right`, from the Cholesky factor L."""
    return solve_triangular(lower.mT, solve_triangular(lower, right, upper=False), upper=True)


def _cholesky(gram: Tensor, ridge: Tensor | float) -> Tensor:
    """The Cholesky factor of `gram + ridge · I`. It overwrites the diagonal of `gram`."""
    gram.diagonal(dim1=-2, dim2=-1).add_(ridge)
    return torch.linalg.cholesky_ex(gram).L


def _inverse_of_triangle(lower: Tensor) -> Tensor:
    """By blocks of columns, which skips the zeros: a third of the work of one solve."""
    inverse = torch.zeros_like(lower)
    for span in spans(len(lower), 256):
        corner = lower[span.start :, span.start :]
        unit = torch.eye(*inverse[span.start :, span].shape, dtype=lower.dtype, device=lower.device)
        inverse[span.start :, span] = solve_triangular(corner, unit, upper=False)
    return inverse
