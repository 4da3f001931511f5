"""Weighted samples on the real line: their distinct values, their step and their moments."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.mixture.gaussian import Mixtures
from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import is_plain_cpu


class Samples(NamedTuple):
    """A batch of weighted samples in standard units, which is where EM works.

    Attributes:
        scores: ``(*batch, N)``: the values with mean 0 and variance 1. All finite.
        shares: ``(*batch, N)``: the weights over their sum.
        size: ``(*batch, 1)``: the sum of the weights. The rest have this shape too.
        mean: In the values' unit.
        scale: The standard deviation in the values' unit, or 1 where nothing varies.
        varies: Whether two values differ by more than rounding.
        low: The smallest score.
        high: The largest score.
    """

    scores: Tensor
    shares: Tensor
    size: Tensor
    mean: Tensor
    scale: Tensor
    varies: Tensor
    low: Tensor
    high: Tensor

    def gaussian(self) -> Mixtures:
        """One Gaussian each, with the unbiased variance."""
        size = self.size.clamp_min(2)
        scale = (self.scale * (size / (size - 1)).sqrt()).where(self.varies, self.scale)
        return Mixtures((self.size > 0).to(scale.dtype), self.mean, scale)


def rounding(values: Tensor) -> Tensor:
    """The largest gap from each value that is only rounding, as with 0.1 + 0.2 and 0.3."""
    return values.abs().mul_(2 * torch.finfo(values.dtype).eps)


def standardize(values: Tensor, weights: Tensor) -> Samples:
    """Put finite ``(*batch, N)`` values with weights in standard units."""
    size = weights.sum(-1, keepdim=True)
    shares = weights / size.masked_fill(size == 0, 1)
    # Subtracting one of the values keeps the digits of a sample that is far from 0, and dividing by
    # the range keeps the squares from overflowing. A value of weight 0 is replaced by that origin.
    origin = values.detach().gather(-1, weights.argmax(-1, keepdim=True))
    offsets = (values - origin) * weights.detach().sign()
    low, high = offsets.amin(-1, keepdim=True), offsets.amax(-1, keepdim=True)
    varies = high - low > rounding(origin)
    unit = (high - low).detach().where(varies, 1)
    centre = (offsets * shares).sum(-1, keepdim=True)
    centred = (offsets - centre) / unit
    spread = (centred * centred * shares).sum(-1, keepdim=True).where(varies, 1).sqrt()
    scale = spread * unit
    low, high = (low - centre) / scale, (high - centre) / scale
    return Samples(centred / spread, shares, size, origin + centre, scale, varies, low, high)


def recording_step(values: Tensor) -> Tensor:
    """The smallest gap between distinct values: ``(*batch, N)`` to ``(*batch, 1)``.

    NaN is left out, and so are gaps that are only `rounding`. With no gap it is infinite.
    """
    values = values.detach()
    # NumPy sorts with vector instructions, several times as fast as PyTorch does on a CPU.
    ordered = (
        torch.from_numpy(np.sort(values.numpy())) if is_plain_cpu(values) else values.sort()[0]
    )
    gaps = ordered.diff(append=ordered[..., -1:])
    return gaps.where(gaps > rounding(ordered), math.inf).amin(-1, keepdim=True)


def tally(
    ordered: Tensor, folds: Tensor | None, num_folds: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The distinct values and their counts, so that EM visits a repeated value once.

    Args:
        ordered: ``(*batch, N)``, sorted. NaN is left out.
        folds: The fold of each value. There is then one set of counts for each fold, which leaves
            that fold's values out. With None there is one set, of all the values.
        num_folds: F, which is 1 without folds.
        weights: How many times each value counts, if not once.

    Returns:
        Values and counts, both ``(*batch, F, N)``, padded at the end with counts of 0.
    """
    length = ordered.shape[-1]
    slots = pad((ordered[..., 1:] != ordered[..., :-1]).cumsum(-1), (1, 0))
    known, filled = (ordered == ordered).int(), ordered.nan_to_num(0)
    # Whole numbers of a small unit, so that taking a fold's counts away leaves exactly 0.
    unit = 1 if weights is None else 2**-20
    known = known if weights is None else known * (weights / unit).ceil().long()
    # The values in a slot are equal. Taking their maximum shares the gradient among them.
    values = torch.full_like(filled, -math.inf).scatter_reduce(-1, slots, filled, "amax")
    values = values.nan_to_num(neginf=0)[..., None, :]
    counts = sum_by_index(known, slots, length, -1)[..., None, :]
    if folds is None:
        return values, counts.to(ordered.dtype) * unit
    held = sum_by_index(known, folds.long() * length + slots, num_folds * length, -1)
    counts = (counts - held.unflatten(-1, (num_folds, length))).to(ordered.dtype) * unit
    # Close the gaps that the held-out values leave. Those values land in a slot that is cut off.
    kept = counts > 0
    slots = kept.cumsum(-1).mul_(kept)
    values, counts = (
        counts.new_zeros(*counts.shape[:-1], length + 1).scatter_(-1, slots, part)[..., 1:]
        for part in (values.expand_as(counts), counts)
    )
    return values, counts
