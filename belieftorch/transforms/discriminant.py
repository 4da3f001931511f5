"""Whitening that also weights directions by how much the classes' means differ along them."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.sums import sum_by_index
from belieftorch.support import class_counts
from belieftorch.transforms.base import Transform, largest_size
from belieftorch.transforms.whitening import whitening_matrix

# With less, the covariance may be too close to singular for float32.
_LEAST_SHRINKAGE = 0.05
# The noise within the classes counts as at least this share of the variance between them.
_LEAST_NOISE = 1e-5


class Spread(NamedTuple):
    """All that `Discriminant` needs to know of labelled samples, in one arbitrary unit.

    Attributes:
        within: `(D, D)`: the covariance within the classes.
        means: `(C, D)`: the centred class means, weighted so that `means.T @ means` is the
            covariance between the classes.
    """

    within: Tensor
    means: Tensor

    @classmethod
    def of(cls, features: Tensor, labels: Tensor, num_classes: int) -> "Spread":
        """From samples `(N, D)` and labels `(N,)` in `0..C-1`. It reads nothing from the device."""
        features = features / largest_size(features, (-2, -1))
        # Measured from one of the samples, a large offset costs no digits.
        features = features - features[:1]
        counts = class_counts(labels, num_classes)[:, None].to(features.dtype)
        means = sum_by_index(features, labels, num_classes, 0) / counts.clamp_min(1)
        residuals = features - means.index_select(0, labels)
        with full_precision(features.device):
            within = residuals.mT @ residuals / len(labels)
        return cls(within, (means - features.mean(0)) * (counts / len(labels)).sqrt())


class Discriminant(Transform):
    """Whiten within the classes, then shrink the directions in which their means hardly differ.

    `Whiten` stretches every direction of little noise, whether or not it tells classes apart. But
    new classes of one domain tend to differ where known ones do. So after whitening, let b be the
    variance of the class means along one of their principal axes, and w a feature's mean variance
    within the classes. Squared distances along that axis are multiplied by
    `floor + (1 - floor) * b / (b + w)`. This is a soft form of linear discriminant analysis, which
    drops no direction. It needs many classes, and stores one D × D matrix.

    Args:
        shrinkage: As for `Whiten`, from 0.05 to 1.
        floor: Above 0 and at most 1: the weight of a direction that tells no classes apart. With 1
            the transform is `Whiten`.

    Example:
        >>> x = torch.tensor([[-9.0, -1.0], [-9.0, 1.0], [9.0, -1.0], [9.0, 1.0]])
        >>> transform = Discriminant(shrinkage=1, floor=0.25).fit(x, torch.tensor([0, 0, 1, 1]))
        >>> transform(torch.ones(2)).round(decimals=2)  # the classes differ in the first feature
        tensor([1.0000, 0.5000])
    """

    matrix: Tensor

    def __init__(self, *, shrinkage: float = 0.7, floor: float = 0.2) -> None:
        super().__init__()
        if not isinstance(shrinkage, int | float) or not _LEAST_SHRINKAGE <= shrinkage <= 1:
            raise ValueError(f"shrinkage must be from {_LEAST_SHRINKAGE} to 1, not {shrinkage!r}.")
        if not isinstance(floor, int | float) or not 0 < floor <= 1:
            raise ValueError(f"floor must be above 0 and at most 1, not {floor!r}.")
        self.shrinkage, self.floor = float(shrinkage), float(floor)
        self.register_buffer("matrix", torch.empty(0))

    @property
    def fitted_on(self) -> tuple[str, ...]:
        return ("base", "val")

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        if labels is None or features.ndim != 2 or not len(rows := (labels >= 0).nonzero()[:, 0]):
            raise ValueError(
                "Discriminant is fitted on one set of samples (N, D) with their labels, from many "
                "classes. Fit it on base classes before giving it to a head."
            )
        classes, labels = labels[rows].unique(return_inverse=True)
        self.learn(Spread.of(features[rows], labels, len(classes)))

    def learn(self, spread: Spread) -> Self:
        """Fit on statistics that are already at hand, which several settings can share."""
        within, means = spread
        matrix = whitening_matrix(within, within.new_full((), self.shrinkage))
        if self.floor < 1:
            with full_precision(matrix.device):
                noise = (matrix * (within @ matrix)).sum() / len(matrix)
                matrix = _weighted(matrix, means @ matrix, noise, self.floor)
        self.matrix = matrix.contiguous()
        return self

    def forward(self, features: Tensor) -> Tensor:
        features = self._checked(features, self.matrix)
        with full_precision(features.device):
            return features @ self.matrix.to(features.dtype)


def _weighted(matrix: Tensor, means: Tensor, noise: Tensor, floor: float) -> Tensor:
    """`matrix @ A`, where `AAᵀ = floor I + (1 - floor) B (B + noise I)⁻¹` and `B = meansᵀ means`.

    It takes Cholesky factors alone: an eigendecomposition makes a GPU wait, and MPS has none.
    """
    noise = noise.maximum(_LEAST_NOISE * means.square().sum())
    means = means / noise.masked_fill(noise == 0, 1).sqrt()
    identity = torch.eye(min(means.shape), dtype=means.dtype, device=means.device)
    if len(means) >= means.shape[1]:
        factor = cholesky_ex(means.mT @ means + identity).L
        inverse = solve_triangular(factor, identity, upper=False)
        return matrix @ cholesky_ex(identity - (1 - floor) * inverse.mT @ inverse).L
    # With fewer classes than features, AAᵀ = floor (I + UᵀU) for a U with one row for each class.
    # Its root is I + Uᵀ(R + I)⁻¹U, where RRᵀ = I + UUᵀ (Andrews, 1968).
    u = solve_triangular(cholesky_ex(means @ means.mT + identity).L, means, upper=False)
    u = u * math.sqrt(1 / floor - 1)
    scaled = solve_triangular(cholesky_ex(u @ u.mT + identity).L + identity, u, upper=False)
    return math.sqrt(floor) * matrix.addmm(matrix @ u.mT, scaled)
