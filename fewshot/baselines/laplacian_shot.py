"""LaplacianShot: Ziko et al., "Laplacian Regularized Few-Shot Learning" (2020)."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from belieftorch.runtime import at_least
from fewshot.baselines.base import closeness, positive
from fewshot.baselines.bd_cspn import BDCSPN
from fewshot.baselines.tuning import most_accurate

#: The first is also the default.
_SMOOTHING = (0.7, 0.3, 0.5, 1.0)


class LaplacianShot(BDCSPN):
    """The nearest prototype, with neighbouring queries drawn towards the same label.

    It starts from the prototypes ``w`` and the transform of `BDCSPN`. Each round sets a query's
    soft label to ``softmax(−|x − w|² + λ Σ y)``, where the sum is over the soft labels ``y`` of the
    queries nearest to it.

    Args:
        smoothing: λ above. None lets `adapt` choose among 0.3, 0.5, 0.7 and 1 on the validation
            classes, and is 0.7 without them.
        neighbors: How many other queries each one listens to.
        steps: The number of rounds.
        temperature: That of `BDCSPN`'s prototypes.
        own_transform: False only scales the features to unit length.

    Example:
        >>> queries = torch.tensor([[0.1, 0.9], [0.2, 0.9], [0.8, 0.3], [0.9, 0.3]])
        >>> LaplacianShot(neighbors=1)(queries, support=torch.eye(2)[:, None]).argmax(-1)
        tensor([1, 1, 0, 0])
    """

    def __init__(
        self,
        *,
        smoothing: float | None = None,
        neighbors: int = 2,
        steps: int = 20,
        temperature: float = 1.0,
        own_transform: bool = True,
    ) -> None:
        super().__init__(temperature=temperature, own_transform=own_transform)
        self.smoothing = (
            None if smoothing is None else positive("smoothing", smoothing, or_zero=True)
        )
        self.neighbors = at_least(1, "neighbors", neighbors)
        self.steps = at_least(0, "steps", steps)

    def adapt(
        self,
        base: Sequence[Any] | None = None,
        val: Sequence[Any] | None = None,
        *,
        way: int = 5,
        shot: int = 5,
    ) -> Self:
        """Fit the transform as `BDCSPN` does, and choose λ on episodes of ``val``."""
        super().adapt(base, val)

        def with_smoothing(value: float) -> LaplacianShot:
            candidate = copy.copy(self)
            candidate.smoothing = value
            return candidate

        if self.smoothing is None:
            chosen = most_accurate(with_smoothing, _SMOOTHING, val, way=way, shot=shot)
            self.resolved["smoothing"] = chosen or _SMOOTHING[0]
        return self

    def classify(self, query: Tensor, support: Tensor) -> Tensor:
        chosen = self.resolved.get("smoothing", _SMOOTHING[0])
        smoothing = chosen if self.smoothing is None else self.smoothing
        logits = nearness = closeness(self.rectified_prototypes(query, support), query).mul_(2)
        links = _neighbor_links(query, self.neighbors).mul_(smoothing)
        for _ in range(self.steps):
            logits = torch.baddbmm(nearness, logits.softmax(1), links)
        return logits.log_softmax(1)


def _neighbor_links(query: Tensor, neighbors: int) -> Tensor:
    """``(E, Q, Q)``: column j is 1 at the queries that are nearest to query j, itself aside."""
    # At unit length, the nearest queries are those with the largest dot products.
    products = query @ query.mT
    products.diagonal(dim1=1, dim2=2).fill_(-torch.inf)
    links = torch.zeros_like(products)
    # For a few neighbours this is faster than topk, and breaks ties alike on every device.
    for _ in range(min(neighbors, query.shape[1] - 1)):
        nearest = products.max(1, True).indices
        links.scatter_(1, nearest, 1.0)
        products.scatter_(1, nearest, -torch.inf)
    return links
