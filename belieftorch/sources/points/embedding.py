"""Map the rows of a table to points: a curve for each column, and then one linear map."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.state import Stateful
from belieftorch.sources.points.curves import Curves, fit_curves
from belieftorch.sources.points.gaps import fill_gaps, fit_precision
from belieftorch.sources.points.ridge import label_gradients
from belieftorch.sources.points.rows import Rows
from belieftorch.transforms import Whiten

# Each scaling, and the curve that it gives a numeric column. The last three then learn a linear map
# from the labels: within-class whitening, a weight for each column, and a stretch along the
# directions that separate the classes.
SCALINGS = {
    "standard": "standard",
    "raw": "raw",
    "rank": "rank",
    "whitened": "standard",
    "relevance": "rank",
    "discriminant": "asinh",
}
MOST_AXES = 128
ROWS_TO_FIT = 4096

_ROWS_FOR_AXES = 1024
_RELEVANCE_ROUNDS = 2


class Coordinates(NamedTuple):
    """The first half of an embedding, which describes the columns and is shared by all the folds.

    Attributes:
        curves: They make E coordinates from the columns.
        precision: `(E, E)`, to fill in missing coordinates.
        rows: The table in those coordinates, with nothing missing.
    """

    curves: Curves
    precision: Tensor
    rows: Rows


def fit_coordinates(rows: Rows, scaling: str, categorical: Sequence[int] = ()) -> Coordinates:
    """The coordinates of a table with no empty class, for one of the `SCALINGS`."""
    curves = fit_curves(rows.first(ROWS_TO_FIT), SCALINGS[scaling], categorical)
    step = chunk_bytes(curves.levels.device) // (len(curves.columns) * curves.levels.itemsize)
    found = in_chunks(curves.apply, rows.features, step, 0)
    with full_precision(found.device):
        precision = fit_precision(found[:ROWS_TO_FIT])
        return Coordinates(curves, precision, rows._replace(features=fill_gaps(found, precision)))


class Embedding(Stateful):
    """Maps rows `(..., N, D)` to centred points whose root-mean-square distance apart is 1.

    Attributes:
        columns: With `knots`, `levels` and `precision`, the fitted `Coordinates`.
        matrix: The linear map `(E, r)`, or only its diagonal `(E,)`. After a fit on F folds it is
            `(F, E, r)` or `(F, 1, E)`, and the points are a batch of F.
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

    def fit(self, coordinates: Coordinates, scaling: str, train: Tensor | None = None) -> Rows:
        """Learn the scaling's linear map, and return all the rows as points, in float32.

        Args:
            coordinates: Those of the same scaling.
            scaling: Its name.
            train: `(F, n)`: each fold's training rows. The map uses the labels, so each fold learns
                its own, and the points are then `(F, N, r)`.
        """
        (self.columns, self.knots, self.levels), self.precision, rows = coordinates
        some = rows.first(ROWS_TO_FIT) if train is None else rows.take(train[:, :ROWS_TO_FIT])
        with full_precision(rows.features.device):
            matrix = _fit_matrix(some, scaling)
            self.matrix = matrix[0] if matrix.shape[:-1] == (1,) else matrix
            return rows._replace(features=_project(rows.features, matrix).float())

    def forward(self, features: Tensor) -> Tensor:
        dtype = working_dtype(features, self.levels)
        curves = Curves(self.columns, self.knots.to(dtype), self.levels.to(dtype))

        def embed(rows: Tensor) -> Tensor:
            with full_precision(rows.device):
                coordinates = curves.apply(rows.flatten(0, -2).to(dtype))
                filled = fill_gaps(coordinates, self.precision.to(dtype))
                return _project(filled.unflatten(0, rows.shape[:-1]), self.matrix.to(dtype))

        row_bytes = max(1, features.shape[:-2].numel()) * len(self.columns) * dtype.itemsize
        return in_chunks(embed, features, chunk_bytes(features.device) // row_bytes, -2)

    def known_share(self, features: Tensor) -> Tensor:
        """`(..., N)`: the share of the coordinates that each row has a value for."""
        known = ~features.index_select(-1, self.columns).isnan()
        # A table with no usable column has one curve, which is 0 throughout.
        return known.to(working_dtype(features, self.levels)).mean(-1) * self.levels.any()


def _fit_matrix(rows: Rows, scaling: str) -> Tensor:
    """`(*batch, E, r)`, or a diagonal `(*batch, 1, E)`, from coordinates `(*batch, n, E)`."""
    few = rows.first(_ROWS_FOR_AXES)

    def normalised(matrix: Tensor) -> Tensor:
        matrix = matrix.to(rows.features.dtype)
        squares = _project(rows.features, matrix).square().sum(-1, keepdim=True)
        spread = (2 * squares.mean(-2, keepdim=True)).sqrt()
        return (matrix / spread.where(spread > 0, 1)).contiguous()

    def gradients(weights: Tensor) -> Tensor:
        # By the chain rule, multiplying by the weights gives gradients in the unweighted space.
        return label_gradients(few._replace(features=(few.features * weights).float())) * weights

    if scaling == "whitened":
        return normalised(whitening_axes(rows, MOST_AXES))
    matrix = normalised(torch.ones_like(rows.features[..., :1, :]))
    if scaling == "discriminant":
        axes, lengths = principal_axes(gradients(matrix), MOST_AXES)
        return normalised(axes * _over_largest(lengths))
    for _ in range(_RELEVANCE_ROUNDS if scaling == "relevance" else 0):
        matrix = normalised(_over_largest(gradients(matrix).norm(dim=-2, keepdim=True)))
    return matrix


def principal_axes(vectors: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The top right singular vectors `(..., E, r)` and values `(..., 1, r)` of `(..., n, E)`."""
    count, width = vectors.shape[-2:]
    # Of the two Gram matrices, which have the same spectrum, take the smaller.
    if width <= min(count, _ROWS_FOR_AXES):
        axes = _leading_eigenvectors(vectors.mT @ vectors, most)
        return axes, (vectors @ axes).norm(dim=-2, keepdim=True)
    vectors = vectors[..., :: -(-count // _ROWS_FOR_AXES), :]
    scaled = vectors.mT @ _leading_eigenvectors(vectors @ vectors.mT, most)
    lengths = scaled.norm(dim=-2, keepdim=True)
    # Along a shorter axis there is only rounding error.
    return (scaled / lengths).where(lengths > 1e-3 * lengths.amax(-1, keepdim=True), 0), lengths


def whitening_axes(rows: Rows, most: int) -> Tensor:
    """`(*batch, E, r)`: a linear map that decorrelates the points within their classes.

    Points wider than `most` are first projected on their principal axes. With n points of width r,
    the covariance is shrunk toward a sphere by `r / (r + n)`.
    """
    points, axes = rows.features, None
    if points.shape[-1] > most:
        axes = principal_axes(points, most)[0]
        points = points @ axes
    count, width = points.shape[-2:]
    whiten = Whiten(width / (width + count)).fit(points, rows.labels)
    return whiten(torch.ones_like(points[..., 0, :]).diag_embed() if axes is None else axes)


def _leading_eigenvectors(gram: Tensor, most: int) -> Tensor:
    # The matrix is small. CUDA's eigh would wait for the device anyway, and MPS has no float64.
    axes = torch.linalg.eigh(gram.cpu().double()).eigenvectors[..., -most:]
    return axes.to(gram.dtype).to(gram.device)


def _over_largest(lengths: Tensor) -> Tensor:
    """The lengths divided by the largest, or all 1 if the labels gave no gradient at all."""
    largest = lengths.amax(-1, keepdim=True)
    return torch.where(largest > 0, lengths / largest, 1)


def _project(coordinates: Tensor, matrix: Tensor) -> Tensor:
    diagonal = matrix.ndim == 1 or matrix.shape[-2] == 1
    return coordinates * matrix if diagonal else coordinates @ matrix
