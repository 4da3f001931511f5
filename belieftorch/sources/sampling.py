"""The labelled rows of one table, ordered so that the first n are always a good sample."""

from dataclasses import replace

import torch

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import draw_seed, uniform
from belieftorch.selection.folds import class_ranks
from belieftorch.sources.absent import compacted
from belieftorch.support import Support

# This many rows of every class come early in the order, however rare the class is.
_EARLY_ROWS = 32
# Tuning looks at no more rows than this, so that its cost stops growing with the table.
MOST_ROWS = 2**15


def shuffled(support: Support, generator: torch.Generator | int | None) -> Support:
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
    position = rank * len(own) // counts[own]
    early = position.minimum(rank * 2 * support.num_classes)
    order = order[early.where(rank < _EARLY_ROWS, position).argsort(stable=True)]
    return replace(support, features=features.to(working_dtype(features))).take(order)


def first(rows: Support, count: int) -> Support:
    """At most `count` rows of a table or of each fold: a stratified sample, after `shuffled`."""
    if rows.labels.shape[-1] <= count:
        return rows
    return rows.take((slice(None),) * (rows.labels.ndim - 1) + (slice(count),))


def sample(rows: Support) -> Support:
    """The rows that tuning uses, which include every class."""
    return first(rows, max(MOST_ROWS, 4 * rows.num_classes))
