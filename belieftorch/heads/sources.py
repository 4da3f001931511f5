"""Three distances from a query to each class: to its neighbours, its mean and its hull."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.linalg import cholesky_ex, solve_triangular
from torch.nn.functional import pad

from belieftorch.heads.beknn import least_mean_distance, neighbor_evidence
from belieftorch.heads.hull import Hulls
from belieftorch.mass.logspace import safe_root
from belieftorch.neighbors.distances import Points, squared_distances
from belieftorch.neighbors.index import DEFAULT_MEMORY
from belieftorch.neighbors.per_class import ClassIndex
from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.support import Support, class_means
from belieftorch.transforms import Center, Compose, Sphere, Transform, Whiten

NAMES = ("neighbours", "class mean", "affine hull")
# The sources' shares of the evidence, until validation episodes give a reason for others.
SHARES = (0.2, 0.4, 0.4)

# A class's own samples lie sqrt(1 + 1/n) times as far from a mean of n as from the true mean. The
# doubtful ones lie farther out to begin with and gain less, so half of the exponent is undone.
_SIZE_EXPONENT = 0.25


class Sources:
    """A support, whitened by its own classes, put on the unit sphere, and arranged for queries.

    Args:
        support: Finite features in float32 or float64.
        k: The neighbours to take from each class.
        centre: Whether to centre on the support, for features that nothing else has centred.
        memory: The bytes that a search may use.
    """

    def __init__(
        self, support: Support, *, k: int, centre: bool, memory: int = DEFAULT_MEMORY
    ) -> None:
        varied = max(support.sizes) > 1
        features, labels = support.features, support.labels
        self.steps: list[Callable[[Tensor], Tensor]] = []

        def fitted(*steps: Transform) -> Tensor:
            self.steps.append(Compose(steps).fit(features, labels))
            return self.steps[-1](features)

        if centre:
            features = fitted(Sphere(), Center())
        count, width = features.shape[-2:]
        sphere = Sphere()
        if 2 * count < width:
            features, project = _span(features)
            self.steps.append(project)
            sphere.height *= math.sqrt((count + 1) / width)
        features = fitted(Whiten("auto"), sphere) if varied else fitted(sphere)
        support = replace(support, features=features)

        self.k = k
        self.counts = support.counts[..., None].to(features.dtype)
        self.neighbors = ClassIndex(support, memory=memory)
        means = class_means(support)
        self.means = Points(means, means.square().sum(-1, keepdim=True))
        self.hulls = Hulls(support, means, self.neighbors.tile) if varied else None

    def distances(self, query: Tensor) -> Tensor:
        """``(*batch, 3, C, Q)``, in the order of ``NAMES``, and infinite for an empty class."""
        for step in self.steps:
            query = step(query)
        to_mean = squared_distances(self.means, Points(query, torch.ones_like(query[..., :1])))
        empty = self.counts == 0
        if self.hulls is None:
            # One sample is its class's only neighbour, its mean and its hull.
            found = [_root(to_mean)] * len(NAMES)
        else:
            # The mean counts by its direction: a diffuse class's is shorter, and so nearer to all.
            assert self.means.norms is not None
            length = self.means.norms.masked_fill(empty, 1).sqrt()
            nearest = self.neighbors.nearest(query, self.k)
            found = [
                least_mean_distance(nearest[..., None, :, :]),
                _root((to_mean - (1 - length).square()) / length),
                _root(to_mean - self.hulls.explained(query)),
            ]
        allowance = (1 + 1 / self.counts.clamp_min(1)) ** -_SIZE_EXPONENT
        return torch.stack([(d * allowance).masked_fill(empty, math.inf) for d in found], -3)


def source_evidence(distances: Tensor) -> Tensor:
    """Log-possibilities ``(..., C, Q)``, by BEKNN's rule with each distance as one neighbour."""
    return neighbor_evidence(distances[..., None, :], complete=False)[..., 0, :]


def _span(samples: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """N samples in coordinates of their own span, and the map of queries into the same.

    One more coordinate holds the distance from the span, which keeps lengths and inner products
    with the samples. The sources depend on nothing else, so the rest of an episode's work is done
    in N + 1 dimensions, however wide the backbone.
    """
    with full_precision(samples.device):
        gram = samples @ samples.mT
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # Just enough to outweigh rounding when the samples are linearly dependent.
    total = gram.detach().diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    jitter = 2 * torch.finfo(gram.dtype).eps * total.masked_fill(total == 0, 1)
    factor = cholesky_ex(gram + jitter * identity).L
    inverse = solve_triangular(factor.mT, identity, upper=True)
    return pad(factor, (0, 1)), partial(_project, samples, inverse)


def _project(samples: Tensor, inverse: Tensor, query: Tensor) -> Tensor:
    query = query.to(working_dtype(query, samples))
    with full_precision(query.device):
        inside = query @ samples.to(query.dtype).mT @ inverse.to(query.dtype)
    whole = torch.linalg.vector_norm(query, dim=-1, keepdim=True).square()
    return torch.cat([inside, _root(whole - inside.square().sum(-1, keepdim=True))], -1)


def _root(squared: Tensor) -> Tensor:
    return safe_root(squared.clamp_min(0))
