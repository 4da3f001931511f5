"""Every row as a source, with a learned reliability: kernel ridge regression on the labels.

A row at distance d speaks for each class with the strength ``a exp(-u d - v d²)``. Points
are centred, and scaled so that the root-mean-square distance between two of them is 1.
"""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from belieftorch.heads.tuned.rows import Rows
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful

# The rates u and v.
LAPLACE, GAUSS = (1.0, 0.0), (0.0, 2.0)

_RIDGE = 0.1
# Parts of this many rows are solved apart and averaged, so the cost grows linearly with the rows.
_PART = 1024
_MOST_COEFFICIENTS = 2**23
_MOST_PROBES = 400
_MOST_GRADIENTS = 2048
_TOUCHING = 0.01
_SAME_POINT = 1e-6
# Smaller values change nothing, and their products would be subnormal numbers, which are slow.
_LEAST_EXPONENT = -20.0


class Kernel(Stateful):
    """The strengths ``(M, C)`` of the first M points of a table, and the kernel's rates."""

    strengths: Tensor
    shares: Tensor
    rates: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("strengths", "shares", "rates"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, rows: Rows, rates: tuple[float, float]) -> Self:
        """Solve for the strengths."""
        points, labels, classes = rows.take(slice(_MOST_COEFFICIENTS // rows.num_classes))
        self.rates = points.new_tensor(rates)
        targets = one_hot(labels, classes).to(points.dtype)
        self.shares = targets.mean(0)
        count = -(-len(points) // _PART)
        parts = zip(points.tensor_split(count), targets.tensor_split(count), strict=True)
        solved = [
            _solve(_decay(distances_between(x, x), self.rates), y - self.shares) for x, y in parts
        ]
        self.strengths = torch.cat(solved).contiguous() / count
        return self

    def forward(self, distances: Tensor) -> Tensor:
        """``(Q, C)`` estimates of probability, which can stray outside [0, 1], from ``(N, Q)``."""
        nearness = _decay(distances[: len(self.strengths)], self.rates)
        with full_precision(distances.device):
            return self.shares + (self.strengths.mT.to(distances.dtype) @ nearness).mT


def label_gradients(rows: Rows) -> Tensor:
    """``(n, E)``: gradients of a Laplace kernel's fit to the labels, at some of the points.

    The directions in which they are large are those that tell the classes apart (Radhakrishnan,
    Beaglehole, Pandit and Belkin's average gradient outer product).
    """
    points, labels, classes = rows
    targets = one_hot(labels, classes).to(points.dtype)
    distances = distances_between(points, points)
    nearness = _decay(distances, points.new_tensor(LAPLACE))
    probes = slice(max(1, min(_MOST_PROBES, _MOST_GRADIENTS // classes)))
    # The kernel has a cusp at each point, which therefore takes no part in its own gradient.
    slopes = (nearness[probes] / distances[probes]).where(distances[probes] > _TOUCHING, 0)
    pulls = slopes * _solve(nearness, targets - targets.mean(0)).mT[:, None]
    return (pulls @ points - pulls.sum(-1, keepdim=True) * points[probes]).flatten(0, 1)


def distances_between(a: Tensor, b: Tensor) -> Tensor:
    """``(A, B)`` between centred points of about unit size, in the dtype of ``b``.

    For such points the matrix product in float64 is exact to the floor that is put under it.
    """
    found = torch.cdist(a.double(), b.double(), compute_mode="use_mm_for_euclid_dist")
    return found.to(b.dtype).clamp_min(_SAME_POINT)


def _decay(distances: Tensor, rates: Tensor) -> Tensor:
    linear, square = rates.neg().unbind()
    return (distances * square).add_(linear).mul_(distances).clamp_min_(_LEAST_EXPONENT).exp_()


def _solve(gram: Tensor, targets: Tensor) -> Tensor:
    """Overwrites ``gram``."""
    gram.diagonal().add_(_RIDGE)
    return torch.cholesky_solve(targets, torch.linalg.cholesky(gram))
