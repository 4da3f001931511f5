"""Piecewise-linear functions of single columns: z-scores, ranks, asinh and one-hot codes."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.streaming import constant
from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import is_capturing
from belieftorch.sources.points.rows import Rows, varying

_QUANTILES = 33
_MOST_CATEGORIES = 32
# Two categories are then as far apart as two values that differ by two standard deviations.
_ONE_HOT_LEVEL = 2**0.5
# Coordinates are clipped here, so that squared distances stay finite.
_FARTHEST = 1e4
_SIGNIFICANCE = 0.05


class Curves(NamedTuple):
    """E coordinates. Each interpolates between knots, and continues straight past the end ones.

    Attributes:
        columns: `(E,)`: the column that each coordinate reads.
        knots: `(E, K)`, ascending. Equal knots have equal levels, and the end ones are distinct.
        levels: `(E, K)`: the coordinate's values at the knots.
    """

    columns: Tensor
    knots: Tensor
    levels: Tensor

    def apply(self, features: Tensor) -> Tensor:
        """Coordinates `(N, E)` from rows `(N, D)`. A missing value stays NaN."""
        values = features.index_select(1, self.columns)
        if self.knots.shape[1] == 2:  # straight lines need no search
            left, right, low, high = *self.knots.unbind(1), *self.levels.unbind(1)
        else:
            if is_capturing():  # ONNX has no sorted search.
                after = (self.knots <= values[..., None]).sum(-1)
            else:
                after = torch.searchsorted(
                    self.knots, values.detach().mT.contiguous(), right=True
                ).mT
            after = after.clamp(1, self.knots.shape[1] - 1).contiguous()
            ends = after - 1, after
            left, right, low, high = (t.mT.gather(0, i) for t in self[1:] for i in ends)
        found = low + ((values - left) / (right - left) * (high - low)).nan_to_num(0)
        return found.clamp(-_FARTHEST, _FARTHEST).masked_fill(values.isnan(), torch.nan)


def fit_curves(rows: Rows, kind: str, categorical: Sequence[int]) -> Curves:
    """Curves with mean 0 on `rows`.

    A constant column gets no curve. Nor does a column that is missing throughout some class: that
    class would sit exactly on its filled-in values, and win every row that is near them.

    Args:
        rows: One table.
        kind: For numeric columns. `"standard"`, `"rank"` and `"asinh"` have variance 1, and `"raw"`
            keeps the ratios between the columns' spreads.
        categorical: The columns of category codes. Their commonest categories get a curve each.
    """
    features, coded = rows.features, set(categorical)
    usable = (varying(features) & ~_missing_from_a_class(rows)).tolist()

    def columns(of_codes: bool) -> Tensor:
        found = [c for c, use in enumerate(usable) if use and (c in coded) == of_codes]
        return constant(found, torch.int64, features.device)

    parts = [_one_hot(features, codes)] if len(codes := columns(True)) else []
    if len(numbers := columns(False)):
        parts.append(_numeric(features, numbers, kind, alone=not parts))
    if not parts:
        knots = torch.arange(2, dtype=features.dtype, device=features.device)[None]
        return Curves(rows.labels.new_zeros(1), knots, torch.zeros_like(knots))
    return Curves(*map(torch.cat, zip(*parts, strict=True)))


def _missing_from_a_class(rows: Rows) -> Tensor:
    """`(D,)`: whether some class has no value in a column, and is too large for that to be luck."""
    gaps, counts = rows.features.isnan().int(), rows.counts[:, None]
    missing = sum_by_index(gaps, rows.labels, rows.num_classes, 0)
    chance = rows.num_classes * gaps.float().mean(0) ** counts
    return ((missing == counts) & (chance < _SIGNIFICANCE)).any(0)


def _sorted(features: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """The columns in ascending order `(E, N)`, NaN last as infinity, and their counts of values."""
    ordered = features.mT.index_select(0, columns).nan_to_num(torch.inf).contiguous().sort().values
    return ordered, (ordered < torch.inf).sum(1, keepdim=True)


def _numeric(features: Tensor, columns: Tensor, kind: str, *, alone: bool) -> Curves:
    """Unless the curves are `alone`, even a straight line has as many knots as the others."""
    if kind in ("standard", "raw"):
        values = features.index_select(1, columns)
        low, high = values.nan_to_num(torch.inf).amin(0), values.nan_to_num(-torch.inf).amax(0)
        knots = torch.stack([low, high] if alone else [low] + [high] * (_QUANTILES - 1), 1)
        levels = (knots > low[:, None]).to(knots) - 0.5
    else:
        knots, levels = _bent(features, columns, kind)
    span = knots[:, -1:] - knots[:, :1]
    if knots.shape[1] > 2:
        knots, levels = _extended(knots), _extended(levels)
    values = Curves(columns, knots, levels).apply(features)
    mean = values.nanmean(0)
    spread = (values - mean).square().nanmean(0).sqrt()
    scale = span / span.max() if kind == "raw" else 1 / spread[:, None]
    return Curves(columns, knots, (levels - mean[:, None]) * scale)


def _bent(features: Tensor, columns: Tensor, kind: str) -> tuple[Tensor, Tensor]:
    """The knots and levels of ranks, or of `asinh((x - median) / interquartile range)`."""
    ordered, count = _sorted(features, columns)
    # Quantiles at even steps of the normal score put more knots in the tails, where curves bend.
    normal = NormalDist()
    reach = normal.inv_cdf(1 - 0.25 / len(features))
    shares = [normal.cdf(reach * (2 * i / (_QUANTILES - 1) - 1)) for i in range(_QUANTILES)]
    places = constant([*shares, 0.25, 0.5, 0.75], features.dtype, features.device) * (count - 1)
    quantiles = ordered.gather(1, places.round().long())
    knots, lower, middle, upper = quantiles.split([_QUANTILES, 1, 1, 1], 1)
    knots = knots.contiguous()
    if kind == "rank":
        sides = (torch.searchsorted(ordered, knots, right=right) for right in (False, True))
        return knots, torch.add(*sides).to(knots) / count
    deviation = ((ordered - middle).abs() / count).nan_to_num(posinf=0).sum(1, keepdim=True)
    return knots, ((knots - middle) / (upper - lower).where(upper > lower, deviation)).asinh()


def _extended(values: Tensor) -> Tensor:
    """Add a knot or level beyond each end, so that outside the data a curve has its mean slope."""
    first, last = values[:, :1], values[:, -1:]
    margin = 2 * (last - first)
    return torch.cat([first - margin, values, last + margin], 1)


def _one_hot(features: Tensor, columns: Tensor) -> Curves:
    """For each common category, a curve that peaks at its code and is flat at all other codes."""
    ordered, count = _sorted(features, columns)
    start, end = (torch.searchsorted(ordered, ordered, right=right) for right in (False, True))
    leads = (start == torch.arange(len(features), device=start.device)) & (start < count)
    sizes, places = ((end - start) * leads).sort(descending=True, stable=True)
    column, rank = sizes[:, :_MOST_CATEGORIES].nonzero().unbind(1)
    codes, shares = ordered[column, places[column, rank], None], sizes[column, rank, None]
    steps = torch.arange(-2, _QUANTILES, dtype=codes.dtype, device=codes.device)
    levels = ((steps == 0).to(codes) - shares.to(codes) / count[column]) * _ONE_HOT_LEVEL
    return Curves(columns[column], codes + steps, levels)
