"""A table's rows as points: a curve for each column, then one linear map."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from belieftorch.heads.tuned.curves import Curves, fit_curves
from belieftorch.heads.tuned.gaps import fill_gaps, fit_precision
from belieftorch.heads.tuned.kernel import label_gradients
from belieftorch.heads.tuned.rows import Rows
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.state import Stateful
from belieftorch.transforms import Whiten

# For each scaling, the curve of a numeric column.
SCALINGS = {
    "standard": "standard",
    "raw": "raw",
    "rank": "rank",
    "whitened": "standard",
    "relevance": "rank",
    "discriminant": "asinh",
}
MOST_AXES = 128

_ROWS_FOR_CURVES = 4096
_ROWS_FOR_AXES = 1024
_RELEVANCE_ROUNDS = 2


class Embedding(Stateful):
    """Maps rows ``(..., D)`` to centred points whose root-mean-square distance apart is 1.

    Every scaling is stored in the same form: :class:`Curves`, the ``precision`` that fills gaps,
    and a ``matrix``, which is ``(E, r)`` or only a diagonal ``(E,)``.
    """

    columns: Tensor
    knots: Tensor
    levels: Tensor
    precision: Tensor
    matrix: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in (*Curves._fields, "precision", "matrix"):
            self.register_buffer(name, torch.empty(0))

    def fit(self, rows: Rows, scaling: str, categorical: Sequence[int] = ()) -> Self:
        """Learn one of the :data:`SCALINGS`."""
        rows = rows.sample(_ROWS_FOR_CURVES)
        curves = fit_curves(rows, SCALINGS[scaling], categorical)
        self.columns, self.knots, self.levels = curves
        coordinates = curves.apply(rows.features)
        self.precision = fit_precision(coordinates)
        rows = rows._replace(features=fill_gaps(coordinates, self.precision))

        def normalised(matrix: Tensor) -> Tensor:
            matrix = matrix.to(self.levels.dtype)
            spread = (2 * _project(rows.features, matrix).square().sum(-1).mean()).sqrt()
            return (matrix / spread.where(spread > 0, 1)).contiguous()

        def gradients(weights: Tensor) -> Tensor:
            few = rows.sample(_ROWS_FOR_AXES)
            # By the chain rule, these are gradients in the coordinates before their weighting.
            return (
                label_gradients(few._replace(features=(few.features * weights).float())) * weights
            )

        self.matrix = normalised(torch.ones_like(self.columns))
        if scaling == "whitened":
            self.matrix = normalised(whitening_axes(rows, MOST_AXES))
        elif scaling == "discriminant":
            axes, lengths = principal_axes(gradients(self.matrix), MOST_AXES)
            self.matrix = normalised(axes * _relative(lengths))
        elif scaling == "relevance":
            for _ in range(_RELEVANCE_ROUNDS):
                self.matrix = normalised(_relative(gradients(self.matrix).norm(dim=0)))
        return self

    def forward(self, features: Tensor) -> Tensor:
        dtype = working_dtype(features, self.levels)
        curves = Curves(self.columns, self.knots.to(dtype), self.levels.to(dtype))

        def embed(rows: Tensor) -> Tensor:
            with full_precision(rows.device):
                coordinates = fill_gaps(curves.apply(rows.to(dtype)), self.precision.to(dtype))
                return _project(coordinates, self.matrix.to(dtype))

        step = chunk_bytes(features.device) // (len(self.columns) * dtype.itemsize)
        points = in_chunks(embed, features.flatten(0, -2), step, torch.cat)
        return points.unflatten(0, features.shape[:-1])

    def points(self, rows: Rows) -> Rows:
        """The same rows, embedded, in the single precision that suffices for learning."""
        return rows._replace(features=self(rows.features).float())


def principal_axes(vectors: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The leading right singular vectors ``(E, r)`` and values ``(r,)`` of ``(n, E)``."""
    vectors = vectors.double()
    if vectors.shape[1] <= min(len(vectors), _ROWS_FOR_AXES):
        squares, axes = torch.linalg.eigh(vectors.mT @ vectors)
        return axes[:, -most:], squares[-most:].clamp_min(0).sqrt()
    # The smaller of the two Gram matrices has the same spectrum.
    vectors = vectors[:: -(-len(vectors) // _ROWS_FOR_AXES)]
    scaled = vectors.mT @ torch.linalg.eigh(vectors @ vectors.mT).eigenvectors[:, -most:]
    lengths = scaled.norm(dim=0)
    return (scaled / lengths).where(lengths > 1e-6 * lengths.max(), 0), lengths


def whitening_axes(rows: Rows, most: int) -> Tensor:
    """``(E, r)`` in float64: a map that decorrelates points within their classes.

    The covariance is shrunk toward a sphere, the more the fewer rows there are to an axis. Wider
    points are first cut to their ``most`` principal axes.
    """
    points, axes = rows.features.double(), None
    if points.shape[1] > most:
        axes = principal_axes(points, most)[0]
        points = points @ axes
    count, width = points.shape
    whiten = Whiten(width / (width + count)).fit(points, rows.labels)
    return whiten(torch.eye(width).to(points) if axes is None else axes)


def _relative(lengths: Tensor) -> Tensor:
    """Lengths over the largest; all 1 when the labels gave no gradient to measure."""
    return torch.where(lengths.max() > 0, lengths / lengths.max(), 1)


def _project(coordinates: Tensor, matrix: Tensor) -> Tensor:
    return coordinates @ matrix if matrix.ndim == 2 else coordinates * matrix
