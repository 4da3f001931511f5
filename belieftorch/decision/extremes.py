"""What the extremes of each column show: wild training rows, and columns that never vary."""

import math

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.streaming import constant, moved
from belieftorch.support import Support

# Fewer rows say too little about a column's range.
_FEWEST_ROWS = 20
# The range is measured on at most this many rows, without this share of them at either end.
_SAMPLED_ROWS, _TRIMMED = 4096, 0.01
# A value is wild this many ranges away. A column that seldom varies needs the second factor.
_FAR, _FAR_IF_SPARSE = 20, 1000
# If a larger share of the rows is that far out, the columns just have long tails.
MOST_WILD = 0.02


def without_wild_rows(rows: Support) -> Support:
    """One table with the label -1 for its few rows that have a value such as -9999.

    One such value would stretch a column's scale until the other rows looked alike. A class keeps
    them if they are half of its rows or more, since they are then what it is like.
    """
    real = rows.labels >= 0
    if (count := sum(rows.sizes)) < _FEWEST_ROWS:
        return rows
    features = rows.features.detach().to(working_dtype(rows.features))
    sample = features[real.nonzero()[:: -(-count // _SAMPLED_ROWS), 0]]
    ordered = np.sort(sample.numpy(force=True), 0)  # NaN goes last.
    last = (~np.isnan(ordered)).sum(0) - 1
    trimmed = np.ceil(last * _TRIMMED).astype(int)
    places = np.stack([trimmed, last // 4, last - last // 4, last - trimmed])
    low, lower, upper, high = np.take_along_axis(ordered, places.clip(0), 0)
    with np.errstate(over="ignore"):
        margin = (high - low) * np.where(upper > lower, _FAR, _FAR_IF_SPARSE).astype(low.dtype)
        margin[(margin == 0) | (last + 1 < _FEWEST_ROWS)] = math.inf
        low, high = constant(np.stack([low - margin, high + margin]), features.dtype, real.device)
    wild = ((features < low) | (features > high)).any(1) & real
    if not 0 < int(wild.sum()) <= max(1, MOST_WILD * count):
        return rows
    return rows.leaving_out(wild & (2 * rows.take(wild).counts < rows.counts)[rows.labels])


def constants_of(features: Tensor) -> Tensor:
    """`(k, 3)`: each column of `(N, D)` that never varies, its value, and how far it may stray.

    In sparse data a column is constant by chance, and a new row may be the first to use it. Some
    training rows are then alone in using a column too, and ten times their largest step is allowed.
    """
    features = features.to(working_dtype(features))
    low, high = features.nan_to_num(math.inf).amin(0), features.nan_to_num(-math.inf).amax(0)
    rounding = 1e-5 * high.abs()
    above, below = (features > low + rounding).sum(0), (features < high - rounding).sum(0)
    is_known = (features == features).sum(0) >= _FEWEST_ROWS
    step = (high - low).where(is_known & ((above == 1) | (below == 1)), 0).max()
    columns = torch.arange(len(low), device=low.device, dtype=low.dtype)
    return torch.stack([columns, high, rounding + 10 * step], 1)[is_known & (above == 0)]


def strays(query: Tensor, constants: Tensor) -> Tensor:
    """`(*batch, Q)`: whether a row has another value in a column that never varied."""
    columns, values, allowed = constants.unbind(1)
    return ((moved(query, constants.device)[..., columns.long()] - values).abs() > allowed).any(-1)
