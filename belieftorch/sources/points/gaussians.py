"""Class densities with full covariances: one shared by all the classes, and one for each."""

import math
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass.logspace import log1p
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.sums import sum_by_index
from belieftorch.sources.points.embedding import MOST_AXES, whitening_axes
from belieftorch.sources.points.rows import Rows

# The degrees of freedom of each class's Student distribution. Saved models rely on this value.
_FREEDOM = 5
_MOST_CELLS = 2**22
_MOST_ROWS_OF_A_CLASS = 4096
_LEAST_VARIANCE = 1e-6
_FEWEST_QUERIES = 32


class Gaussians(Stateful):
    """For each class, a Gaussian with the pooled covariance and a Student with its own covariance.

    Attributes:
        axes: `(*batch, E, r)`: a linear map after which the pooled covariance is about I.
        means: `(*batch, C, r)`: the class means after that map.
        factors: `(*batch, C, r, r)`: triangular maps that then whiten each class.
    """

    axes: Tensor
    means: Tensor
    factors: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("axes", "means", "factors"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, rows: Rows) -> Self:
        """A class of n rows with scatter matrix S gets the covariance `(S + r I) / (n + r)`."""
        most = max(1, min(MOST_AXES, math.isqrt(_MOST_CELLS // rows.num_classes)))
        with full_precision(rows.features.device):
            axes = whitening_axes(rows, most)
            points, own = rows.features @ axes, rows.labels[..., None]
            sizes = rows.counts.clamp_min(1)[..., None]
            means = sum_by_index(points, own, rows.num_classes, -2) / sizes
            residuals = points - means.take_along_dim(own, -2)
            spread = residuals.square().mean((-2, -1), keepdim=True)
            spread = spread.clamp_min(_LEAST_VARIANCE).sqrt()
            identity = torch.eye(axes.shape[-1], dtype=axes.dtype, device=axes.device)

            def covariance(places: Tensor, real: Tensor | None) -> Tensor:
                real = torch.ones_like(places) if real is None else real
                some = take_rows(residuals, places) * real[..., None] / spread[..., None]
                count = real.sum(-1)[..., None, None]
                return (some.mT @ some + len(identity) * identity) / (count + len(identity))

            blocks, order = class_blocks(rows.support(), _MOST_ROWS_OF_A_CLASS)
            roots = torch.linalg.cholesky_ex(torch.cat([covariance(*b) for b in blocks], -3)).L
            roots = roots if order is None else roots.index_select(-3, order)
            factors = torch.linalg.solve_triangular(roots.mT, identity, upper=True)
        self.axes, self.means, self.factors = (
            part.float().contiguous() for part in (axes / spread, means / spread, factors)
        )
        return self

    def forward(self, query: Tensor) -> Tensor:
        """`(*batch, 2, C, Q)`: the Gaussian and the Student log-densities, up to constants."""
        axes, means, factors = (p.to(query.dtype) for p in (self.axes, self.means, self.factors))

        def squares(points: Tensor) -> Tensor:
            offsets = (axes.mT @ points.mT)[..., None, :, :] - means[..., None]  # (..., C, r, q)
            whitened = factors.mT @ offsets
            return torch.stack([(part * part).sum(-2) for part in (offsets, whitened)], -3)

        step = max(_FEWEST_QUERIES, chunk_bytes(query.device) // (4 * means.nbytes))
        with full_precision(query.device):
            pooled, own = in_chunks(squares, query, step, -1).unbind(-3)
        volume = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
        student = volume - (_FREEDOM + axes.shape[-1]) / 2 * log1p(own / _FREEDOM)
        return torch.stack([pooled / -2, student], -3)
