"""Weighting directions by how much the classes' means differ along them."""

import math

import torch
from torch import Tensor

from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.sums import sum_by_index
from belieftorch.transforms.base import Transform, largest_size


class Discriminant(Transform):
    """Shrink the directions along which the means of the classes hardly differ.

    New classes of one domain tend to differ where known ones do. Along a principal axis of the
    class means, with variance b, squared distances are multiplied by
    `floor + (1 - floor) · b / (b + w)`, where w is a feature's mean variance within the classes.
    It is meant to follow `Whiten`,
    which stretches directions of little noise whether or not they tell classes apart.

    Args:
        floor: Above 0 and at most 1: the weight of a direction that tells no classes apart.

    Example:
        >>> x = torch.tensor([[-9.0, -1.0], [-9.0, 1.0], [9.0, -1.0], [9.0, 1.0]])
        >>> Discriminant(0.25).fit(x, torch.tensor([0, 0, 1, 1]))(torch.ones(2)).round(decimals=2)
        tensor([1.0000, 0.5000])
    """

    axes: Tensor

    def __init__(self, floor: float = 0.2) -> None:
        super().__init__()
        if not isinstance(floor, int | float) or not 0 < floor <= 1:
            raise ValueError(f"floor must be above 0 and at most 1, not {floor!r}.")
        self.floor = float(floor)
        self.register_buffer("axes", torch.empty(0))

    @property
    def fitted_on(self) -> tuple[str, ...]:
        return ("base", "val")

    @torch.no_grad()
    def _fit(self, features: Tensor, labels: Tensor | None) -> None:
        if labels is None or features.ndim != 2:
            raise ValueError(
                "Discriminant is fitted on one set of samples (N, D) with their labels, from many "
                "classes. Fit it on base classes before giving it to a head."
            )
        real = labels >= 0
        features = features.where(real[:, None], 0)
        features = features / largest_size(features, (-2, -1))
        classes, slot = labels.unique(return_inverse=True)
        counts = sum_by_index(real.long(), slot, len(classes), 0)[:, None]
        means = sum_by_index(features, slot, len(classes), 0) / counts.clamp_min(1)
        within = (features - means[slot]).square().mean() * len(labels) / real.sum()
        spread = (means - features.sum(0) / real.sum()) * (counts / real.sum()).sqrt()
        # The smaller of the two products of these with themselves has the same eigenvalues.
        few = len(spread) < spread.shape[1]
        with full_precision(features.device):
            product = spread @ spread.mT if few else spread.mT @ spread
            variances, axes = (
                part.to(spread) for part in torch.linalg.eigh(product.cpu().double())
            )
            least = variances[-1].clamp_min(torch.finfo(spread.dtype).tiny) * 1e-5
            kept, variances = variances > least, variances.maximum(least)
            axes = spread.mT @ axes / variances.sqrt() if few else axes
        weights = self.floor + (1 - self.floor) * variances / (variances + within)
        gains = (weights.sqrt() - math.sqrt(self.floor)).clamp_min(0) * kept
        self.axes = (axes * gains.sqrt()).mT.contiguous()

    def forward(self, features: Tensor) -> Tensor:
        features = self._checked(features, self.axes)
        axes = self.axes.to(features.dtype)
        with full_precision(features.device):
            return (features @ axes.mT @ axes).add_(features, alpha=math.sqrt(self.floor))
