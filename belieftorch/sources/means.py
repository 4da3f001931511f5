"""The distance from a query to each class's mean."""

import math
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from belieftorch.mass.logspace import safe_root
from belieftorch.neighbors.distances import Space, choose_centre
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.state import declare_buffers, switch
from belieftorch.sources.base import not_fitted
from belieftorch.sources.neighbors import DistanceSource
from belieftorch.support import Support, check_query, class_means
from belieftorch.transforms.base import largest_size


class ClassMean(DistanceSource):
    """The distance to a class's mean.

    Args:
        direction: For samples of unit length: measure the distance to the mean scaled to unit
            length. The mean of a diffuse class is shorter, which would make it nearer to all.

    Example:
        >>> import torch
        >>> source = ClassMean().fit(torch.tensor([[0.0], [2.0], [5.0]]), torch.tensor([0, 0, 1]))
        >>> source.distances(torch.tensor([[2.0]])).flatten()
        tensor([1., 3.])
    """

    # The means are measured from `origin`, in multiples of `unit`, so that no square overflows or
    # loses its digits to a large offset.
    origin: Tensor
    unit: Tensor
    means: Tensor
    counts: Tensor

    def __init__(self, *, direction: bool = False) -> None:
        super().__init__()
        self.direction = switch("direction", direction)
        declare_buffers(self, "origin", "unit", "means", "counts")

    def learn(self, support: Support) -> Self:
        """Fit on a support that is already checked, in float32 or float64."""
        self._learn_means(support)
        return self

    def distances(self, query: Tensor) -> Tensor:
        """`(*batch, C, Q)` from queries `(*batch, Q, D)`, and infinite for an empty class."""
        if self.means.ndim < 2:
            raise not_fitted(self)
        check_query(query, self.means.shape[-1])
        query = (query.to(working_dtype(query, self.means)) - self.origin) / self.unit
        found = safe_root(self._squared(query).clamp_min(0)) * self.unit
        return found.masked_fill(self.counts[..., None] == 0, math.inf)

    def _learn_means(self, support: Support) -> Support:
        """Set the buffers, and return the support in their coordinates."""
        self.origin = support.features.detach()[..., :1, :].clone()
        offsets = support.features - self.origin
        # Dividing by a power of two changes no digit.
        self.unit = largest_size(offsets, (-2, -1)).log2().floor().exp2()
        support = replace(support, features=offsets / self.unit)
        self.means, self.counts = class_means(support), support.counts
        return support

    def _squared(self, query: Tensor) -> Tensor:
        means = self.means
        if self.direction:
            whole = means * self.unit + self.origin
            length = torch.linalg.vector_norm(whole, dim=-1, keepdim=True)
            means = (whole / length.masked_fill(length == 0, 1) - self.origin) / self.unit
        space = Space(centre=choose_centre(means))
        return space.squared(space.place(means), space.place(query))
