"""Rows of a table as vectors, whatever the columns' units, kinds and missing values."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.migrations.tables import upgrade_vectors
from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.runtime.streaming import constant
from belieftorch.runtime.tracing import is_capturing
from belieftorch.transforms.gaps import fill_gaps, fit_precision
from belieftorch.transforms.scaling import moments

_QUANTILES = 33
# An outlier's coordinate is clipped here, so that squares stay finite. Saved models rely on it.
_FARTHEST = 1e4
# A sparse column that is 0 in all but a smaller share of the rows is scaled as if it had this one.
_RARE = 1 / 8


class TableVectors(Stateful):
    """Maps rows `(..., N, D)` to E centred coordinates, and those through one linear map.

    A numeric column gives one coordinate, and a categorical one an indicator for each of its common
    categories. The steps come in the order of the attributes. An empty one is skipped.

    Attributes:
        columns: `(E,)`: the column that each coordinate reads. The indicators come last.
        codes: The category of each indicator.
        knots: With `levels`, a piecewise-linear curve `(K,)` for each numeric coordinate.
        mean: `(E,)`, as is `scale`, which is infinite for a coordinate that is always 0.
        precision: `(E, E)`, to predict a missing coordinate. Without it, that takes the mean.
        matrix: `(E, r)`, or only its diagonal `(E,)`. For F folds it is `(F, E, r)` or `(F, 1, E)`.
    """

    columns: Tensor
    codes: Tensor
    knots: Tensor
    levels: Tensor
    mean: Tensor
    scale: Tensor
    precision: Tensor
    matrix: Tensor

    def __init__(self) -> None:
        super().__init__()
        declare_buffers(
            self, "columns", "codes", "knots", "levels", "mean", "scale", "precision", "matrix"
        )

    def fit(
        self,
        features: Tensor,
        numbers: str = "standard",
        categorical: Sequence[int] = (),
        *,
        usable: Tensor | None = None,
        categories: int = 32,
        indicator: float = 2**0.5,
        predict_gaps: bool = True,
    ) -> Self:
        """Learn all but the linear map.

        Args:
            features: `(N, D)`. NaN is a missing value.
            numbers: What a numeric column becomes. `"standard"`, `"rank"` and `"asinh"` are the
                z-scores of its values, of their ranks, or of `asinh`, which shortens long tails.
                `"raw"` keeps the ratios between the columns' spreads. `"sparse"` is `"standard"`,
                except that a rare word counts for no more than a common one.
            categorical: The columns of category codes.
            usable: `(D,)`: the columns to read, if not all.
            categories: The most indicators for one column.
            indicator: The height of an indicator. At the default, two categories are as far apart
                as two values that differ by two standard deviations.
            predict_gaps: Predict a missing value from the row's other values.
        """
        features, width = features.to(working_dtype(features)), features.shape[1]
        if max(categorical, default=0) >= width:
            last = max(categorical)
            raise ValueError(f"categorical names column {last}, but there are {width} columns.")
        read = set(range(width) if usable is None else usable.nonzero()[:, 0].tolist())
        numeric, coded = (
            constant(sorted(some), torch.int64, features.device)
            for some in (read.difference(categorical), read.intersection(categorical))
        )
        coded, self.codes = _common_categories(features, coded, categories)
        self.columns = torch.cat([numeric, coded])
        self.knots = self.levels = self.precision = self.matrix = features.new_empty(0)
        if not len(self.columns):  # One coordinate that is always 0 keeps the width above 0.
            self.columns, self.mean = numeric.new_zeros(1), features.new_zeros(1)
            self.scale = self.mean + math.inf
            return self
        if len(numeric) and numbers in ("rank", "asinh"):
            self.knots, self.levels = _curves(features, numeric, numbers)
        values = self._values(features)
        self.mean, spread = moments(values)
        if len(numeric) and numbers == "raw":
            low, high = _extremes(values[:, : len(numeric)])
            spread = (high - low).max().repeat(len(spread))
        else:  # A column that varies only by rounding is constant.
            if numbers == "sparse":
                share = (values != 0).to(values.dtype).mean(0)
                spread = spread * (_RARE / share.where(share > 0, 1)).clamp_min(1).sqrt()
            size = self.mean.abs()
            spread = spread.where(spread > torch.finfo(size.dtype).eps * size, size.clamp_min(1))
        self.scale = torch.cat([spread[: len(numeric)], torch.full_like(self.codes, 1 / indicator)])
        if predict_gaps:
            with full_precision(features.device):
                self.precision = fit_precision(self._z_scores(values))
        return self

    def forward(self, features: Tensor) -> Tensor:
        dtype, precision, matrix = working_dtype(features, self.mean), self.precision, self.matrix

        def vectors(rows: Tensor) -> Tensor:
            found = self._z_scores(self._values(rows.to(dtype)))
            if not (precision.numel() or matrix.numel()):
                return found.nan_to_num(0)
            with full_precision(rows.device):
                found = fill_gaps(found, precision)
                return project(found, matrix.to(dtype)) if matrix.numel() else found

        row_bytes = max(1, features.shape[:-2].numel()) * self.mean.shape[0] * dtype.itemsize
        return in_chunks(vectors, features, chunk_bytes(features.device) // row_bytes, -2)

    def known_share(self, features: Tensor) -> Tensor:
        """`(..., N)`: the share of the coordinates that each row has a value for."""
        known = ~features.index_select(-1, self.columns).isnan() & (self.scale < math.inf)
        return known.to(working_dtype(features, self.mean)).mean(-1)

    def _values(self, features: Tensor) -> Tensor:
        """`(..., E)`: the coordinates before they are centred and scaled. A missing one is NaN."""
        columns, codes, knots = self.columns, self.codes, self.knots
        count, bent = columns.shape[0] - codes.shape[0], knots.numel() > 0
        whole = count == features.shape[-1] and not bent
        values = features if whole else features.index_select(-1, columns[:count])
        if bent:
            values = _interpolated(values, knots.to(values.dtype), self.levels.to(values.dtype))
        if not codes.numel():
            return values
        given = features.index_select(-1, columns[count:])
        indicators = (given == codes).to(given.dtype).masked_fill(given.isnan(), math.nan)
        return torch.cat([values, indicators], -1)

    def _z_scores(self, values: Tensor) -> Tensor:
        return ((values - self.mean) / self.scale).clamp(-_FARTHEST, _FARTHEST)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:  # type: ignore[override]
        upgrade_vectors(state, prefix)
        super()._load_from_state_dict(state, prefix, *rest)


def project(vectors: Tensor, matrix: Tensor) -> Tensor:
    """The vectors through a `TableVectors.matrix`."""
    diagonal = matrix.ndim == 1 or matrix.shape[-2] == 1
    return vectors * matrix if diagonal else vectors @ matrix


def varying(features: Tensor) -> Tensor:
    """`(D,)`: whether the values of each column of `(N, D)` differ by more than rounding."""
    low, high = _extremes(features)
    return high - low > 2 * torch.finfo(features.dtype).eps * high.abs()


def _extremes(features: Tensor) -> tuple[Tensor, Tensor]:
    return features.nan_to_num(math.inf).amin(0), features.nan_to_num(-math.inf).amax(0)


def _sorted(features: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The columns in ascending order `(E, N)`, NaN last as infinity, and their counts of values."""
    ordered = features.mT.index_select(0, columns).nan_to_num(math.inf).contiguous().sort().values
    return ordered, (ordered < math.inf).sum(1, keepdim=True)


def _common_categories(features: Tensor, columns: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The column and the code of each of the columns' commonest categories."""
    if not len(columns):
        return columns, features.new_empty(0)
    ordered, count = _sorted(features, columns)
    start, end = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    leads = (start == torch.arange(len(features), device=start.device)) & (start < count)
    sizes, positions = ((end - start) * leads).sort(descending=True, stable=True)
    column, rank = sizes[:, :most].nonzero().unbind(1)
    return columns[column], ordered[column, positions[column, rank]]


def _curves(features: Tensor, columns: Tensor, kind: str) -> tuple[Tensor, Tensor]:
    """The knots and levels of ranks, or of `asinh((x - median) / interquartile range)`."""
    ordered, count = _sorted(features, columns)
    # Quantiles at even steps of the normal score put more knots in the tails, where curves bend.
    normal = NormalDist()
    reach = normal.inv_cdf(1 - 0.25 / len(features))
    shares = [normal.cdf(reach * (2 * i / (_QUANTILES - 1) - 1)) for i in range(_QUANTILES)]
    ranks = constant([*shares, 0.25, 0.5, 0.75], features.dtype, features.device) * (count - 1)
    quantiles = ordered.gather(1, ranks.round().long())
    knots, lower, middle, upper = quantiles.split([_QUANTILES, 1, 1, 1], 1)
    if kind == "rank":
        sides = (torch.searchsorted(ordered, knots.contiguous(), right=r) for r in (False, True))
        levels = torch.add(*sides).to(knots) / count
    else:
        deviation = ((ordered - middle).abs() / count).nan_to_num(posinf=0).sum(1, keepdim=True)
        levels = ((knots - middle) / (upper - lower).where(upper > lower, deviation)).asinh()
    return _extended(knots), _extended(levels)


def _extended(values: Tensor) -> Tensor:
    """Add a knot or level beyond each end, so that outside the data a curve has its mean slope."""
    first, last = values[:, :1], values[:, -1:]
    margin = 2 * (last - first)
    return torch.cat([first - margin, values, last + margin], 1)


def _interpolated(values: Tensor, knots: Tensor, levels: Tensor) -> Tensor:
    """Values `(..., E)` through curves `(E, K)`, which continue straight past their end knots."""
    inner, columns = knots[:, 1:-1].contiguous(), values.flatten(0, -2).mT.contiguous()
    if is_capturing():  # ONNX has no sorted search.
        piece = (inner[:, None] <= columns[..., None]).sum(-1)
    else:
        piece = torch.searchsorted(inner, columns.detach(), right=True)
    # A value never falls between two equal knots. NaN falls in some piece, and stays NaN.
    tables = knots, knots.diff(), levels, levels.diff()
    left, width, low, rise = (table.gather(1, piece) for table in tables)
    return low.addcmul((columns - left) / width, rise).mT.reshape_as(values)
