"""What the extremes of each column show: wild training rows, and columns that never vary."""

import math

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.streaming import constant, moved
from belieftorch.support import Support

# Fewer rows say too little about a column's range.
_FEWEST_ROWS, _FEWEST_FOR_A_CONSTANT = 8, 20
_SAMPLED_ROWS = 4096
# A value is wild this many ranges beyond the rest. A column of few values needs the second factor.
_FAR, _FAR_IF_COARSE, _FEW_VALUES = 20, 1000, 8
# If a larger share of the rows is that far out, and over two of them, they are ordinary.
MOST_WILD = 0.05


def without_wild_rows(rows: Support) -> Support:
    """One table with the label -1 for its few rows that have a value such as -9999.

    One such value would stretch a column's scale until the other rows looked alike. A class keeps
    them if they are half of its rows or more, since they are then what it is like.
    """
    real = rows.labels >= 0
    if (count := sum(rows.sizes)) < _FEWEST_ROWS:
        return rows
    features = rows.features.detach().to(working_dtype(rows.features))
    sample = features[real.nonzero()[:: -(-count // _SAMPLED_ROWS), 0]].numpy(force=True)
    with np.errstate(all="ignore"):
        fences = np.stack([_lower_fence(sample), -_lower_fence(-sample)])
    low, high = constant(fences, features.dtype, real.device)
    wild = ((features < low) | (features > high)).any(1) & real
    if not 0 < int(wild.sum()) <= max(2, MOST_WILD * count):
        return rows
    return rows.leaving_out(wild & (2 * rows.take(wild).counts < rows.counts)[rows.labels])


def _lower_fence(sample: np.ndarray) -> np.ndarray:
    """`(D,)`: below what a value is wild. A long tail has no gap that wide, and so stays."""
    ordered = np.sort(sample, 0)  # NaN goes last.
    last = (~np.isnan(ordered)).sum(0) - 1
    places = np.stack([last // 2, last - np.maximum(2, last // 10), last - last // 100]).clip(0)
    middle, upper, top = np.take_along_axis(ordered, places, 0)
    starts = ordered[: max(2, int(MOST_WILD * len(ordered))) + 1]
    ranges = np.where(upper > starts, upper, top) - starts
    is_fine = ((np.diff(ordered, axis=0) > 0).sum(0) >= _FEW_VALUES - 1) & (upper > middle)
    # A backbone's feature that is seldom active is judged by the ranges of the others as well.
    usual = np.nanmedian(np.concatenate([top - starts[-1], [0]]))
    margins = np.where(is_fine, _FAR * ranges, np.maximum(_FAR_IF_COARSE * ranges, _FAR * usual))
    fences = np.where((ranges > 0) & (last + 1 >= _FEWEST_ROWS), starts - margins, -np.inf)
    # A fence counts if it starts from the least value, or if the next lower value is beyond it.
    return np.where(np.vstack([fences[:1] - 1, starts[:-1]]) <= fences, fences, -np.inf).max(0)


def constants_of(features: Tensor) -> Tensor:
    """`(k, 3)`: each column of `(N, D)` that never varies, its value, and how far it may stray.

    In sparse data a column is constant by chance, and a new row may be the first to use it. Some
    training rows are then alone in using a column too, and ten times their largest step is allowed:
    that from 0 in a column of zeros, and otherwise as a share of the value.
    """
    features = features.to(working_dtype(features))
    low, high = features.nan_to_num(math.inf).amin(0), features.nan_to_num(-math.inf).amax(0)
    rounding = 1e-5 * high.abs()
    above, below = (features > low + rounding).sum(0), (features < high - rounding).sum(0)
    is_known = (features == features).sum(0) >= _FEWEST_FOR_A_CONSTANT
    size = low.where(above == 1, high).abs()
    steps = (high - low).where(is_known & ((above == 1) | (below == 1)), 0)
    relative = (steps / size).where(size > 0, 0).nan_to_num(0).max()
    allowed = 10 * torch.where(size > 0, size * relative, steps.where(size == 0, 0).max())
    columns = torch.arange(len(low), device=low.device, dtype=low.dtype)
    return torch.stack([columns, high, rounding + allowed], 1)[is_known & (above == 0)]


def strays(query: Tensor, constants: Tensor) -> Tensor:
    """`(*batch, Q)`: whether a row has another value in a column that never varied."""
    columns, values, allowed = constants.unbind(1)
    return ((moved(query, constants.device)[..., columns.long()] - values).abs() > allowed).any(-1)
