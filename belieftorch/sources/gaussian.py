"""Evidence from a multivariate density for each class."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.mass import ProductMass
from belieftorch.mass.logspace import log1p
from belieftorch.migrations.tables import upgrade_embedding
from belieftorch.neighbors.groups import class_blocks, take_rows
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.state import Stateful, declare_buffers, one_of
from belieftorch.sources.attribute_checks import column_indices
from belieftorch.sources.base import Source
from belieftorch.sources.embedding import Embedding, refuse_changes_after_fit
from belieftorch.sources.possibility import relative, soften
from belieftorch.sources.scalings import MOST_AXES, SCALINGS, whitening_axes
from belieftorch.support import Support, as_support, class_means

_COVARIANCES = ("pooled", "class")
# The degrees of freedom of each class's Student distribution. Saved models rely on this value.
_FREEDOM = 5
_MOST_CELLS = 2**22
_MOST_ROWS_OF_A_CLASS = 4096
_LEAST_VARIANCE = 1e-6
_FEWEST_QUERIES = 32


class Gaussian(Source):
    """A density with a full covariance for each class, so correlated columns do not count twice.

    With f a class's density and `x = log(max f / f)`, the class stays possible to the degree
    `(1 + x / 2)⁻²`. That is about `f / max f` for close densities, and more cautious in the tails.
    Past 128 columns, only the 128 principal axes are used. NaN is a missing value.

    Args:
        covariance: `"pooled"` shares one covariance between the classes, as linear discriminant
            analysis does. `"class"` gives each class its own, shrunk toward the pooled one, and the
            heavier tails of Student's distribution with 5 degrees of freedom.
        scaling: Of the columns: see `Kernel`.
        categorical: Indices of the columns that hold category codes `0, 1, ...`, or a mask.

    Example:
        >>> import torch
        >>> x, y = torch.tensor([[0.0], [1.0], [4.0], [5.0]]), torch.tensor([0, 0, 1, 1])
        >>> Gaussian().fit(x, y).evidence(torch.tensor([[2.0], [3.0]])).argmax()
        tensor([0, 1])
    """

    takes_support = True
    __setattr__ = refuse_changes_after_fit

    def __init__(
        self,
        covariance: str = "pooled",
        *,
        scaling: str = "standard",
        categorical: Sequence[int] | Tensor | None = None,
    ) -> None:
        super().__init__()
        self.scaling = one_of("scaling", scaling, SCALINGS)
        self.categorical = None if categorical is None else column_indices(categorical)
        self.covariance = one_of("covariance", covariance, _COVARIANCES)
        self.embedding, self.gaussians = Embedding(), Gaussians()

    @torch.no_grad()
    def fit(self, support: Tensor | Support, labels: Tensor | None = None) -> Self:
        """Learn from one table `(N, D)` with labels `(N,)`. NaN is a missing value."""
        rows = self.embedding.fit(as_support(support, labels, None), self.scaling, self.categorical)
        self.gaussians.fit(rows)
        return self

    def evidence(self, query: Tensor) -> ProductMass:
        """The mass function of each row of `(*batch, Q, D)`. Missing values weaken it."""

        def log_possibility(points: Tensor) -> Tensor:
            return soften(relative(self.gaussians(points)[_COVARIANCES.index(self.covariance)]))

        return self.embedding.evidence(self.embedding.checked(self, query), log_possibility)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        upgrade_embedding(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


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
        declare_buffers(self, "axes", "means", "factors")

    def fit(self, rows: Support) -> Self:
        """A class of n rows with scatter matrix S gets the covariance `(S + r I) / (n + r)`."""
        most = max(1, min(MOST_AXES, math.isqrt(_MOST_CELLS // rows.num_classes)))
        with full_precision(rows.features.device):
            axes = whitening_axes(rows, most)
            points, ones = rows.features @ axes, torch.ones_like(rows.features[..., :1])
            means = class_means(replace(rows, features=points))
            residuals = points - means.take_along_dim(rows.labels[..., None], -2)
            residuals, counted = rows.weighted(residuals, 0.5), rows.weighted(ones)
            spread = residuals.square().mean((-2, -1), True) / counted.mean(-2, True)
            spread = spread.clamp_min(_LEAST_VARIANCE).sqrt()
            identity = torch.eye(axes.shape[-1], dtype=axes.dtype, device=axes.device)

            def covariance(positions: Tensor, real: Tensor | None) -> Tensor:
                real = torch.ones_like(positions) if real is None else real
                some = take_rows(residuals, positions) * real[..., None] / spread[..., None]
                count = (take_rows(counted, positions) * real[..., None]).sum(-2, True)
                return (some.mT @ some + len(identity) * identity) / (count + len(identity))

            blocks, order = class_blocks(rows, _MOST_ROWS_OF_A_CLASS)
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
