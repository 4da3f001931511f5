"""Trying out a transform: fitted on some classes, and judged on episodes of others."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from belieftorch.episodes import EpisodeSampler
from belieftorch.heads.geometry import NAMES, Geometry
from belieftorch.neighbors.distances import products
from belieftorch.neighbors.groups import take_rows
from belieftorch.runtime.chunks import chunk_bytes, spans
from belieftorch.runtime.streaming import constant
from belieftorch.sources.neighbors import distance_evidence
from belieftorch.support import as_support
from belieftorch.transforms import Center, Compose, Discriminant, Power, Sphere
from belieftorch.transforms.discriminant import Spread

QUERIES = 10
# The last step of the transform learns one number, for which this many rows are plenty.
_SPHERE_ROWS = 1000


class Split(NamedTuple):
    """Features `(N, D)`, and on the host their labels `(N,)`."""

    features: Tensor
    labels: np.ndarray

    def rows(self, keep: np.ndarray) -> "Split":
        """The samples where `keep` is true."""
        if keep.all():
            return self
        index = constant(np.flatnonzero(keep), torch.int64, self.features.device)
        return Split(take_rows(self.features, index), self.labels[keep])

    def spare_rows(self, way: int, shot: int) -> int:
        """The queries that `way` classes can give, and half of those with more than `shot` rows."""
        sizes = np.bincount(self.labels)
        return int(min(np.sort(sizes)[-way], np.median(sizes[sizes > shot]))) - shot

    def classes_with(self, rows: int) -> "Split":
        """The classes that have at least this many samples."""
        return self.rows(np.bincount(self.labels)[self.labels] >= rows)


def recipe(exponent: float, shrinkage: float, floor: float = 1.0) -> Compose:
    """The transform that is learned from other classes, not yet fitted."""
    linear = Discriminant(shrinkage=shrinkage, floor=floor)
    return Compose([Power(exponent), Sphere(), Center(), linear, Sphere()])


class Learner:
    """Fits the `recipe` of one exponent, for any shrinkage and floor, from one pass over a split.

    Attributes:
        front: The steps before the `Discriminant`, fitted.
    """

    def __init__(self, split: Split, exponent: float) -> None:
        *steps, _, _ = recipe(exponent, 1)
        features = split.features
        for step in steps:
            features = step.fit(features)(features)
        classes, labels = np.unique(split.labels, return_inverse=True)
        self.front = Compose(steps)
        numbers = constant(labels, torch.int64, features.device)
        self._spread = Spread.of(features, numbers, len(classes))
        self._sample = features[:: -(-len(features) // _SPHERE_ROWS)].clone()

    def back(self, shrinkage: float, floor: float) -> tuple[Discriminant, Sphere]:
        """The remaining steps, fitted."""
        linear = Discriminant(shrinkage=shrinkage, floor=floor).learn(self._spread)
        sphere = Sphere()
        # `fit` would make a GPU wait to check the magnitude, which the first Sphere has bounded.
        sphere.mean_square = products(self._sample, linear.matrix.mT).square().mean(0)
        return linear, sphere


class Trial:
    """Seeded episodes of held-out classes, through transforms that were fitted on other classes.

    Args:
        known: The classes to fit on.
        held_out: Those to draw episodes from. At least `way` have more than `shot` samples.
        way: The classes in an episode.
        shot: The support samples of each.
        k: The neighbours to take from each class.
    """

    def __init__(self, known: Split, held_out: Split, *, way: int, shot: int, k: int) -> None:
        self._labels, self._way, self._shot, self._k = held_out.labels, way, shot, k

        @cache
        def prepared(exponent: float) -> tuple[Learner, Tensor]:
            learner = Learner(known, exponent)
            return learner, learner.front(held_out.features)

        self._prepared = prepared

    def mapped(self, exponent: float, shrinkage: float, floor: float) -> Split:
        """The held-out classes through the transform of these settings."""
        learner, features = self._prepared(exponent)
        linear, sphere = learner.back(shrinkage, floor)
        return Split(sphere(products(features, linear.matrix.mT)).contiguous(), self._labels)

    def evidence(self, mapped: Split, draws: int) -> tuple[Tensor, Tensor]:
        """The sources' evidence `(3, way, M)` and the true classes `(M,)` of M queries.

        They come from episodes of `mapped` that have about `draws` rows together.
        """
        way, shot, device = self._way, self._shot, mapped.features.device
        query = min(QUERIES, mapped.spare_rows(way, shot))
        features, labels = mapped.classes_with(shot + query)
        each = way * (shot + query)
        count = max(1, draws // each)
        drawn = EpisodeSampler(labels, way=way, shot=shot, query=query).draw(0, count)
        support, queries = (constant(rows.numpy(), torch.int64, device) for rows in drawn)
        found = []
        for part in spans(count, 4 * chunk_bytes(device) // (each * features[0].nbytes)):
            episodes = as_support(take_rows(features, support[part]), None, None)
            sources = Geometry(episodes, k=self._k, centre=False)
            distances = sources.distances(take_rows(features, queries[part].flatten(1)))
            found.append(distance_evidence(distances))
        truth = torch.arange(way * query, device=device) // query
        return torch.cat(found).movedim(0, 2).reshape(len(NAMES), way, -1), truth.repeat(count)
