"""The labelled rows of one table, ordered so that the first n are always a good sample."""

from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import draw_seed, uniform
from belieftorch.selection.folds import class_ranks
from belieftorch.sources.absent import compacted
from belieftorch.support import Support, as_support, class_counts

# This many rows of every class come early in the order, however rare the class is.
_EARLY_ROWS = 32
# Tuning looks at no more rows than this, so that its cost stops growing with the table.
MOST_ROWS = 2**15


class Rows(NamedTuple):
    """Rows without padding. The optional batch dimension runs over folds.

    Attributes:
        features: `(*batch, N, D)`.
        labels: `(*batch, N)` in `0..C-1`.
        num_classes: C.
        groups: `(*batch, N)` or None. Cross-validation keeps the rows of a group together.
    """

    features: Tensor
    labels: Tensor
    num_classes: int
    groups: Tensor | None = None

    @property
    def counts(self) -> Tensor:
        """`(*batch, C)`: the size of each class."""
        return class_counts(self.labels, self.num_classes)

    def support(self) -> Support:
        """The same rows, in the form that heads and searches take."""
        groups = self.groups if (self.features.ndim, self.labels.ndim) == (2, 1) else None
        return as_support(self.features, self.labels, self.num_classes, groups=groups)

    def first(self, count: int) -> "Rows":
        """The first `count` rows: a stratified sample, if they came from `shuffled`."""
        features, labels = self.features[..., :count, :], self.labels[..., :count]
        groups = None if self.groups is None else self.groups[..., :count]
        return Rows(features, labels, self.num_classes, groups)

    def take(self, positions: Tensor | None) -> "Rows":
        """A batch with the rows at `positions` `(F, n)`; None takes all the rows, with no batch.

        The features may already be a batch `(F, N, D)`, with one version for each fold.
        """
        if positions is None:
            return self
        features = self.features.expand(len(positions), -1, -1)
        taken = features.take_along_dim(positions[..., None], 1)
        return Rows(taken, self.labels[positions], self.num_classes)


def shuffled(support: Support, generator: torch.Generator | int | None) -> Rows:
    """The labelled rows of one table, in a random order that is stratified from the start.

    Any first n rows hold the classes in their proportions, except that rare classes get a few rows
    more than their share. The classes are renumbered to skip the empty ones. With no generator, the
    order is that of the seed 0.
    """
    support = compacted(support)[0]
    features, labels = support.features.detach(), support.labels
    if features.ndim != 2:
        raise ValueError(
            f"This model takes one table (N, D), not a batch of shape {tuple(features.shape)}. "
            "Fit one model for each table."
        )
    real = (labels >= 0).nonzero()[:, 0]
    order = real[uniform(len(real), draw_seed(generator), labels.device).argsort(stable=True)]
    own, counts = labels[order], support.counts
    rank = class_ranks(own, counts)
    place = rank * len(own) // counts[own]
    early = place.minimum(rank * 2 * support.num_classes)
    order = order[early.where(rank < _EARLY_ROWS, place).argsort(stable=True)]
    groups = None if support.groups is None else support.groups[order]
    features = features[order].to(working_dtype(features))
    return Rows(features, labels[order], support.num_classes, groups)


def sample(rows: Rows) -> Rows:
    """The rows that tuning uses, which include every class."""
    return rows.first(max(MOST_ROWS, 4 * rows.num_classes))


def varying(features: Tensor) -> Tensor:
    """`(D,)`: whether each column of `(N, D)` holds two different values, not counting NaN."""
    return features.nan_to_num(-torch.inf).amax(0) > features.nan_to_num(torch.inf).amin(0)
