"""The three sources of `BestHead`, fitted in the support's own frame."""

from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.sources.hull import Hull
from belieftorch.sources.means import ClassMean
from belieftorch.sources.neighbors import DistanceSource, Neighbors
from belieftorch.support import Support
from belieftorch.transforms.frame import SupportFrame

NAMES = ("neighbours", "class mean", "affine hull")
# The sources' shares of the evidence, until validation episodes give a reason for others.
SHARES = (0.2, 0.4, 0.4)

# A new sample lies √(1 + 1/n) times as far from the mean of n samples as from the true mean, so a
# small class would look too far away. Each distance is divided by (1 + 1/n) to this power. It is
# half of the full correction, since the queries that are in doubt lie farther out than most, and
# the error in the mean adds less to their distances.
_SIZE_EXPONENT = 0.25


def new_sources(k: int, memory: int) -> dict[str, DistanceSource]:
    """The unfitted sources, by name."""
    return dict(
        zip(NAMES, [Neighbors(k, memory=memory), ClassMean(direction=True), Hull()], strict=True)
    )


class Geometry:
    """A support, whitened by its own classes and put on the unit sphere, and the sources on it.

    Args:
        support: Finite features in float32 or float64.
        k: The neighbours to take from each class.
        centre: Whether to centre on the support, for features that nothing else has centred.
        memory: The bytes that a search may use.
    """

    names = NAMES

    def __init__(
        self, support: Support, *, k: int, centre: bool, memory: int = DEFAULT_MEMORY
    ) -> None:
        varied = max(support.sizes) > 1
        self.width = support.features.shape[-1]
        self.frame = SupportFrame(support.features, support.labels, centre=centre, whiten=varied)
        support = replace(support, features=self.frame.points)
        self.counts = support.counts[..., None].to(support.features.dtype)
        self.sources: list[DistanceSource]
        if varied:
            neighbors, *others = new_sources(k, memory).values()
            self.sources = [cast(Neighbors, neighbors).learn(support, unit_length=True)]
            self.sources += [source.learn(support) for source in others]
        else:  # One sample is its class's only neighbour, its mean and its hull.
            self.sources = [ClassMean().learn(support)] * len(NAMES)

    def distances(self, query: Tensor, which: slice = slice(None)) -> Tensor:
        """`(*batch, 3, C, Q)`, in the order of `NAMES`, and infinite for an empty class."""
        query = self.frame(query)
        # A source that stands for several is asked once.
        asked = self.sources[which][: 1 if self.sources[0] is self.sources[-1] else None]
        found = torch.stack([source.distances(query) for source in asked], -3)
        found = found * ((1 + 1 / self.counts.clamp_min(1)) ** -_SIZE_EXPONENT)[..., None, :, :]
        return found.expand(*found.shape[:-3], len(NAMES[which]), -1, -1)


def default_weight(samples: Tensor) -> Tensor:
    """The sum of the sources' weights for a support of that size, without validation classes."""
    return 5.0 * (1 + samples.clamp_min(1).log())
