"""Searches that are answered from distances already at hand."""

from torch import Tensor

from belieftorch.neighbors.distances import from_squared
from belieftorch.neighbors.selection import kth_smallest, smallest
from belieftorch.neighbors.votes import Votes, share_places


class DistanceTable:
    """Every distance in a batch of episodes, for several heads to share.

    Args:
        squared: ``(*batch, C, shot, Q)``: squared Euclidean distances.
        metric: ``"euclidean"``, or ``"cosine"`` for points of unit length.
        unit: What the points were divided by before the distances were taken, if anything.

    Example:
        >>> import torch
        >>> squared = torch.tensor([[9.0, 1.0], [4.0, 16.0]])[..., None]
        >>> DistanceTable(squared).per_class(1).flatten()
        tensor([1., 2.])
    """

    def __init__(
        self, squared: Tensor, *, metric: str = "euclidean", unit: Tensor | None = None
    ) -> None:
        self.squared = squared
        self.metric = metric
        self.unit = unit
        self.num_classes = squared.shape[-3]
        self._votes: dict[int, Votes] = {}

    def per_class(self, k: int) -> Tensor:
        """``(*batch, C, k, Q)``: the least distances to each class, in ascending order."""
        return from_squared(smallest(self.squared, k), self.metric, self.unit)

    def overall(self, k: int) -> Votes:
        """The votes of the k nearest samples, whatever their classes."""
        if k not in self._votes:
            distances = from_squared(self.squared.flatten(-3, -2), self.metric, self.unit)
            shares = share_places(distances, kth_smallest(distances, k), k)
            nearest = smallest(distances, 1)
            self._votes[k] = Votes(distances, nearest, *shares, None, self.num_classes)
        return self._votes[k]
