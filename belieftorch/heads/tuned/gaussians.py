"""Decorrelated attributes: with one covariance for all the classes, and with one for each."""

import math
from typing import Self

import torch
from torch import Tensor

from belieftorch.heads.tuned.embedding import MOST_AXES, whitening_axes
from belieftorch.heads.tuned.rows import Rows
from belieftorch.mass.logspace import log1p
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful
from belieftorch.support import class_means

# The degrees of freedom of each class's Student distribution. Saved models rely on this value.
_FREEDOM = 5
_MOST_CELLS = 2**22
_MOST_ROWS_OF_A_CLASS = 4096
_LEAST_VARIANCE = 1e-6


class Gaussians(Stateful):
    """Class densities on r axes along which the classes' pooled covariance is about the identity.

    Attributes:
        axes: ``(E, r)``.
        means: ``(C, r)``.
        factors: ``(C, r, r)``: triangular maps that whiten each class by its own covariance.
    """

    axes: Tensor
    means: Tensor
    factors: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("axes", "means", "factors"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, rows: Rows) -> Self:
        """Each class's covariance leans on the pooled one as if on r more rows."""
        most = max(1, min(MOST_AXES, math.isqrt(_MOST_CELLS // rows.num_classes)))
        axes = whitening_axes(rows, most)
        support = rows._replace(features=rows.features.double() @ axes).support()
        means = class_means(support)
        residuals = support.features - means[rows.labels]
        spread = residuals.square().mean().clamp_min(_LEAST_VARIANCE).sqrt()
        identity = torch.eye(axes.shape[1]).to(axes)

        def covariance(places: Tensor, real: Tensor | None) -> Tensor:
            real = torch.ones_like(places) if real is None else real
            own = take_rows(residuals, places) * real[..., None] / spread
            count = real.sum(-1)[:, None, None]
            return (own.mT @ own + len(identity) * identity) / (count + len(identity))

        blocks, order = class_blocks(support, _MOST_ROWS_OF_A_CLASS)
        roots = torch.linalg.cholesky(torch.cat([covariance(*block) for block in blocks]))
        roots = roots if order is None else roots[order]
        factors = torch.linalg.solve_triangular(roots.mT, identity, upper=True)
        self.axes, self.means, self.factors = (
            part.float().contiguous() for part in (axes / spread, means / spread, factors)
        )
        return self

    def forward(self, query: Tensor) -> Tensor:
        """``(Q, 2, C)``: the pooled and the per-class log-densities, each up to a constant."""
        axes, means, factors = (p.to(query.dtype) for p in (self.axes, self.means, self.factors))
        with full_precision(query.device):
            offsets = query @ axes - means[:, None]
            own = (offsets @ factors).square().sum(-1)
        volume = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        student = volume - (_FREEDOM + axes.shape[1]) / 2 * log1p(own / _FREEDOM)
        return torch.stack([-offsets.square().sum(-1) / 2, student]).permute(2, 0, 1)
