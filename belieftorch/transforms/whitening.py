"""Whitening by the covariance within classes."""

from typing import Literal

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular

from belieftorch.runtime.precision import full_precision, widened, widest_dtype
from belieftorch.runtime.sums import sum_by_index
from belieftorch.transforms.base import Transform, largest_size, row_mean

# "auto" gives the identity matrix the weight of this many samples for each feature.
_PRIOR_SAMPLES = 1.5
# For each feature. With less, the covariance may be too close to singular for float32.
_SAFE_SHRINKAGE = 1e-5
# Keeps a singular covariance invertible when no shrinkage is asked for.
_LEAST_SHRINKAGE = 1e-9


class Whiten(Transform):
    """Shrink the directions in which samples of one class differ, such as pose and lighting.

    With S the pooled within-class covariance divided by its mean variance, Euclidean distance
    after this linear map is the Mahalanobis distance of ``(1 - shrinkage) S + shrinkage I``. The
    features keep their unit. Fitted without labels, it takes all samples as one class; when no
    class has two different samples, it changes nothing. It stores one D × D matrix for each
    batch entry.

    Args:
        shrinkage: From 0, for full whitening, to 1, for none. ``"auto"`` is
            ``1.5 D / (1.5 D + N - C)``, which suits whitening a support by its own classes.

    Example:
        >>> x, labels = torch.randn(60, 4), torch.arange(60) % 3
        >>> Whiten().fit(x, labels)(x).shape
        torch.Size([60, 4])
    """

    matrix: Tensor

    def __init__(self, shrinkage: float | Literal["auto"] = 0.5) -> None:
        super().__init__()
        if shrinkage != "auto" and not (isinstance(shrinkage, int | float) and 0 <= shrinkage <= 1):
            raise ValueError(f"shrinkage must be from 0 to 1, or 'auto', not {shrinkage!r}.")
        self.shrinkage = shrinkage
        self.register_buffer("matrix", torch.empty(0))

    @property
    def fitted_on(self) -> tuple[str, ...]:
        # A backbone trained on the base classes spreads them less than it will spread new ones.
        return ("val", "base")

    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        width, device, dtype = features.shape[-1], features.device, features.dtype
        safe = self.shrinkage == "auto" or self.shrinkage >= min(0.05, _SAFE_SHRINKAGE * width)
        if not safe:
            if widest_dtype(device) != torch.float64:
                features, labels = features.cpu(), None if labels is None else labels.cpu()
            features = features.double()
        residuals, freedom = _within_classes(features, labels)
        # The result does not depend on the features' unit.
        residuals = residuals / largest_size(residuals, (-2, -1))
        with full_precision(features.device):
            scatter = residuals.mT @ residuals
        # A GPU is too slow in float64 to factorise one matrix for every episode.
        if scatter.is_cpu or scatter.ndim == 2:
            scatter = widened(scatter)
        if self.shrinkage == "auto":
            shrinkage = _PRIOR_SAMPLES * width / (_PRIOR_SAMPLES * width + freedom.to(scatter))
        else:
            shrinkage = scatter.new_full((), max(self.shrinkage, _LEAST_SHRINKAGE))
        self.matrix = whitening_matrix(scatter, shrinkage).to(dtype).to(device).contiguous()

    def forward(self, features: Tensor) -> Tensor:
        features = self._checked(features, self.matrix)
        with full_precision(features.device):
            return features @ self.matrix.to(features.dtype)


def whitening_matrix(scatter: Tensor, shrinkage: Tensor) -> Tensor:
    """The matrix of `Whiten`, from any multiple `(*batch, D, D)` of the within-class covariance."""
    size = scatter.diagonal(dim1=-2, dim2=-1).mean(-1)[..., None, None]
    shrinkage = torch.where(size == 0, 1, shrinkage)
    identity = torch.eye(scatter.shape[-1], dtype=scatter.dtype, device=scatter.device)
    shrunk = (shrinkage * identity).addcmul(scatter, (1 - shrinkage) / size.where(size != 0, 1))
    # Unlike an eigendecomposition, this has a gradient where eigenvalues repeat.
    return solve_triangular(cholesky_ex(shrunk).L.mT, identity, upper=True)


def _within_classes(features: Tensor, labels: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each sample minus its class's mean (0 for padding), and N - C as ``(*batch, 1, 1)``."""
    if labels is None:
        freedom = torch.full_like(features[..., :1, :1], features.shape[-2] - 1)
        return features - row_mean(features, None), freedom
    real = (labels >= 0)[..., None]
    features = features.where(real, 0)
    # A class's place in the sorted labels numbers it below N, without reading how many exist.
    slot = torch.searchsorted(labels.sort().values.contiguous(), labels.contiguous())
    counts = torch.zeros_like(slot).scatter_add_(-1, slot, torch.ones_like(slot)).gather(-1, slot)
    share = 1 / counts[..., None].to(features.dtype)
    means = sum_by_index(features * share, slot[..., None], features.shape[-2], -2)
    means = means.gather(-2, slot[..., None].expand_as(features))
    return features - means, ((1 - share) * real).sum(-2, keepdim=True)
