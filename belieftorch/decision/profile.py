"""How the values of each column were spread over the held-out rows, in place of the rows."""

from functools import reduce
from typing import Self

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.chunks import spans
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import Stateful, declare_buffers
from belieftorch.runtime.streaming import constant
from belieftorch.support import Support

# A column is cut just below its lower deciles, and just above its upper ones. The median is both,
# so a common value is set apart from its neighbours on either side. The extremes are not kept.
_LEVELS = (np.r_[0:6, 5:11] / 10).clip(0.02, 0.98)
_SIDES = np.repeat([-1, 1], 6)
# A value that went through float32 or a text file must stay on its side of a cut.
_ROUNDING, _TINY = 5e-7, 1e-30
# Equal rows get novelty scores this far apart in batches of different shapes.
_NOVELTY_ROUNDING = 1e-4
# The values that are compared with the cuts at once.
_CELLS = 2**17
# With smaller groups, little is lost by taking the rows of each to be copies.
_SMALL_GROUPS = 1.2


class Profile(Stateful):
    """Deciles of D columns, and last of the novelty score. It is empty if they are not known.

    Attributes:
        cuts: `(12, D + 1)`, ascending.
        shares: `(13, D + 1)`: the share of the rows that is above each cut or missing, and last the
            share that is missing.
        correlation: `(D + 1,)`: how alike the rows of one group may be, from 0 to 1.
        unseen: `(D + 1,)`: the share of new rows that may bring a new category.
        sizes: `(2,)`: the number of rows, and the number in a typical row's group. Uneven weights
            lower the first, to Kish's `(Σ w)² / Σ w²`.
    """

    cuts: Tensor
    shares: Tensor
    correlation: Tensor
    unseen: Tensor
    sizes: Tensor

    def __init__(self) -> None:
        super().__init__()
        declare_buffers(self, *Profile.__annotations__)

    def fit(self, rows: Support, novelty: Tensor) -> Self:
        """Summarise one table without padding, and its rows' novelty scores `(n,)`."""
        values, count = _with_novelty(rows.features, novelty), len(rows.labels)
        weights = np.ones(count) if rows.weights is None else rows.weights.numpy(force=True)
        weights = (weights / weights.sum()).astype(np.float32)
        groups = np.arange(count) if rows.groups is None else rows.groups.numpy(force=True)
        groups = np.unique(groups, return_inverse=True)[1]
        size = np.square(np.bincount(groups, weights)).sum() / (weights @ weights)

        def summary(columns: np.ndarray) -> tuple[np.ndarray, ...]:
            cuts = _cuts(columns)
            above = _above(columns, cuts).reshape(count, -1).astype(np.float32)
            shares, correlation = weights @ above, np.ones(columns.shape[1])
            if size > _SMALL_GROUPS:
                effect = _design_effect(above - shares, weights, groups).reshape(len(cuts) + 1, -1)
                correlation = ((effect.max(0) - 1) / (size - 1)).clip(0, 1)
            unseen = _unseen(columns, weights, groups)
            return cuts, shares.reshape(len(cuts) + 1, -1), correlation, unseen

        parts = (summary(values[:, part]) for part in spans(values.shape[1], _CELLS // count))
        cuts, *others = (np.concatenate(field, -1) for field in zip(*parts, strict=True))
        self.cuts = constant(cuts, working_dtype(rows.features), novelty.device)
        self.shares, self.correlation, self.unseen, self.sizes = (
            constant(field, torch.float32, novelty.device)
            for field in (*others, np.array([1 / (weights @ weights), size]))
        )
        return self

    def count(self, features: Tensor, novelty: Tensor) -> np.ndarray:
        """`(13, D + 1)`: as `shares`, but the numbers of these rows. Those of chunks add up."""
        novelty = novelty * (1 - _NOVELTY_ROUNDING * novelty.sign())
        values, cuts = _with_novelty(features, novelty), self.cuts.numpy(force=True)
        parts = spans(len(values), _CELLS // values.shape[1])
        return reduce(np.add, (_above(values[part], cuts).sum(0) for part in parts))


def _with_novelty(features: Tensor, novelty: Tensor) -> np.ndarray:
    """`(n, D + 1)`: the features, and a finite novelty score."""
    values = features.to(working_dtype(features)).numpy(force=True)
    scores = novelty.nan_to_num(1 / _TINY).clamp(-1 / _TINY, 1 / _TINY).numpy(force=True)
    return np.column_stack([values, scores.astype(values.dtype)])


def _cuts(columns: np.ndarray) -> np.ndarray:
    ordered = np.sort(columns, 0)  # NaN goes last.
    places = (_LEVELS[:, None] * ((~np.isnan(ordered)).sum(0) - 1)).round().astype(int)
    deciles = np.nan_to_num(np.take_along_axis(ordered, places, 0))
    cuts = deciles + _SIDES[:, None] * (_ROUNDING * np.abs(deciles) + _TINY)
    return cuts.astype(columns.dtype)


def _above(columns: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    """`(n, 13, d)`: whether each value is above each cut or missing, and whether it is missing."""
    return ~(columns[:, None] <= np.vstack([cuts, np.full_like(cuts[0], np.inf)]))


def _design_effect(centred: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`(m,)`: by what factor the groups raise the variance of the mean of `(n, m)`, at most.

    It is `Σ_groups (Σ w u)² / Σ (w u)²`, at the upper end of its 95% confidence interval.
    """
    from scipy.sparse import csr_array
    from scipy.special import chdtri

    sums = csr_array((weights, (groups, np.arange(len(groups))))) @ centred
    within = np.square(weights) @ np.square(centred)
    count = max(2, 1 / np.square(np.bincount(groups, weights)).sum())
    # Nothing is known of a column's cut that parts no rows, and only rounding is left there.
    effect = np.square(sums).sum(0) / within.clip(_TINY) * (np.ptp(centred, axis=0) > 0)
    return effect * count / chdtri(count - 1, 0.95)


def _unseen(columns: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """`(d,)`: in a column of codes, the share of the rows whose code is in no other group.

    A new row brings a new category about that often (Good and Turing), and it has no code. Twice
    the standard error of that estimate is added.
    """
    known = ~np.isnan(columns)
    codes = np.where(known, columns, 0)
    coded = ((codes == codes.round()) & (codes >= 0) & (codes < len(codes))).all(0)
    found, known, codes = np.zeros(len(coded)), known[:, coded], codes[:, coded].astype(int)
    # One entry for each code of each column.
    slots = (codes + len(codes) * np.arange(codes.shape[1]))[known]
    rows = known.nonzero()[0]
    any_group = np.full(codes.size, -1)
    any_group[slots] = groups[rows]
    shared = np.bincount(slots, groups[rows] != any_group[slots], codes.size) > 0
    alone = np.bincount(slots // len(codes), weights[rows] * ~shared[slots], codes.shape[1])
    # Codes leave hardly a gap between 0 and their highest, unlike most measurements.
    used = (any_group >= 0).reshape(-1, len(codes)).sum(1)
    alone = alone + 2 * np.sqrt(alone * np.square(np.bincount(groups, weights)).sum())
    found[coded] = alone * (used >= 0.9 * (codes.max(0) + 1))
    return found
