"""The k nearest neighbours of any class, with ties at the k-th distance sharing its place."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import has_values


class Votes(NamedTuple):
    """M candidates for each query, and how much of a neighbour each one is.

    Attributes:
        distances: ``(..., M, Q)``, all finite.
        nearest: ``(..., 1, Q)``: the least distance.
        shares: ``(..., M, Q)``: each candidate's weight, times ``whole``. The weight is 1 inside
            the k-th distance and 0 outside it. Candidates at that distance divide the remaining
            places equally. The shares are whole numbers, so that equal sums are exactly equal.
        whole: ``(..., 1, Q)``: the number of samples at the k-th distance.
        labels: ``(..., M, Q)``, or None when the candidates run class by class in equal numbers.
        num_classes: C.
    """

    distances: Tensor
    nearest: Tensor
    shares: Tensor
    whole: Tensor
    labels: Tensor | None
    num_classes: int

    def sum_by_class(self, values: Tensor) -> Tensor:
        """``(..., C, Q)`` from a value for each candidate."""
        if self.labels is None:
            return values.unflatten(-2, (self.num_classes, -1)).sum(-2)
        return sum_by_index(values, self.labels, self.num_classes, -2)

    def of_class(self, values: Tensor) -> Tensor:
        """A value for each candidate, from ``(..., C)``."""
        assert self.labels is not None
        by_query = values[..., None].expand(*self.labels.shape[:-2], -1, self.labels.shape[-1])
        return by_query.gather(-2, self.labels)


def share_places(
    distances: Tensor, cut: Tensor, k: int, counts: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Compute `Votes.shares` and `Votes.whole`.

    Args:
        distances: ``(..., M, Q)``.
        cut: ``(..., 1, Q)``: the k-th distance.
        k: The number of places.
        counts: ``(..., M, Q)``: the samples that each candidate stands for, if not 1.
    """
    distances, cut = distances.detach(), cut.detach()
    # Writing floats at once saves converting booleans, which is slow on a CPU.
    if has_values(distances) and not distances.is_mps:
        inside = torch.lt(distances, cut, out=torch.empty_like(distances))
        tied = torch.eq(distances, cut, out=torch.empty_like(distances))
    else:
        inside, tied = (distances < cut).to(cut.dtype), (distances == cut).to(cut.dtype)
    if counts is not None:
        inside, tied = inside * counts, tied * counts
    whole = tied.sum(-2, keepdim=True)
    places = (k - inside.sum(-2, keepdim=True)).minimum(whole)
    return inside.mul_(whole).addcmul(tied, places), whole


def last_finite(ordered: Tensor) -> Tensor:
    """``(..., 1, Q)``: the k-th of ``(..., k, Q)`` distances, or the last that is not padding."""
    return ordered.masked_fill(ordered == math.inf, 0).amax(-2, keepdim=True)
