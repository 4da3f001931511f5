"""The scalings of a table's columns, and the linear maps that some learn from the labels."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from belieftorch.runtime.precision import full_precision
from belieftorch.runtime.sums import sum_by_index
from belieftorch.sources.ridge import label_gradients
from belieftorch.sources.sampling import first
from belieftorch.support import Support
from belieftorch.transforms import Whiten
from belieftorch.transforms.table import TableVectors, project, varying

# Each scaling, and what it makes of a numeric column. The last three then learn a linear map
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
_SIGNIFICANCE = 0.05


def encode(rows: Support, scaling: str, categorical: Sequence[int] = ()) -> TableVectors:
    """The half of a scaling that describes the columns of a shuffled table. Folds can share it."""
    rows = first(rows, ROWS_TO_FIT)
    usable = varying(rows.features) & ~_missing_from_a_class(rows)
    return TableVectors().fit(rows.features, SCALINGS[scaling], categorical, usable=usable)


def embed(
    vectors: TableVectors, rows: Support, scaling: str, train: Tensor | None = None
) -> Support:
    """Learn the other half, `vectors.matrix`, and return the rows as points in float32.

    The points are centred, and their root-mean-square distance apart is 1.

    Args:
        vectors: What `encode` returned for these rows and this scaling.
        rows: One shuffled table.
        scaling: One of `SCALINGS`.
        train: `(F, n)`: each fold's training rows. The matrix uses the labels, so each fold learns
            its own, and the result is a batch of the folds.
    """
    vectors.matrix = vectors.matrix.new_empty(0)
    rows = replace(rows, features=vectors(rows.features))
    rows = rows if train is None else rows.take(train)
    with full_precision(rows.features.device):
        matrix = _fit_matrix(first(rows, ROWS_TO_FIT), scaling)
        vectors.matrix = matrix[0] if matrix.shape[:-1] == (1,) else matrix
        return replace(rows, features=project(rows.features, matrix).float())


def _missing_from_a_class(rows: Support) -> Tensor:
    """`(D,)`: whether some class has no value in a column, and is too large for that to be luck.

    That class would sit exactly on its filled-in values, and win every row that is near them.
    """
    gaps, counts = rows.features.isnan().int(), rows.counts[:, None]
    missing = sum_by_index(gaps, rows.labels, rows.num_classes, 0)
    chance = rows.num_classes * gaps.float().mean(0) ** counts
    return ((missing == counts) & (chance < _SIGNIFICANCE)).any(0)


def _fit_matrix(rows: Support, scaling: str) -> Tensor:
    """`(*batch, E, r)`, or a diagonal `(*batch, 1, E)`, from coordinates `(*batch, n, E)`."""
    few = first(rows, _ROWS_FOR_AXES)

    def normalised(matrix: Tensor) -> Tensor:
        matrix = matrix.to(rows.features.dtype)
        squares = project(rows.features, matrix).square().sum(-1, keepdim=True)
        spread = (2 * squares.mean(-2, keepdim=True)).sqrt()
        return (matrix / spread.where(spread > 0, 1)).contiguous()

    def gradients(weights: Tensor) -> Tensor:
        # By the chain rule, multiplying by the weights gives gradients in the unweighted space.
        return label_gradients(replace(few, features=(few.features * weights).float())) * weights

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


def whitening_axes(rows: Support, most: int) -> Tensor:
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
