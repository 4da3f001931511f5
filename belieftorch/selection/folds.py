"""Stratified folds, the same on every device."""

import torch
from torch import Tensor

from belieftorch.runtime.chunks import chunk_bytes, in_chunks
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import integers
from belieftorch.support import class_counts

# Wider rows are hardly ever equal by chance, and sorting their columns would be slow.
_WIDEST_BY_CHANCE = 64


def class_order(labels: Tensor, priority: Tensor | None = None) -> Tensor:
    """The positions of `(*batch, N)` rows, class by class, with the padding (-1) last.

    Dealing the rows to the folds in this order, one to each in turn, makes stratified folds.

    Args:
        labels: The classes.
        priority: Integers from 0 and below 2³¹ that order the rows of a class. None keeps the
            order that they came in.
    """
    keys = labels.masked_fill(labels < 0, 2**31 - 1)
    return (keys if priority is None else keys * 2**31 + priority).argsort(stable=True)


def assign_folds(
    labels: Tensor,
    folds: int,
    *,
    priority: Tensor | None = None,
    groups: Tensor | None = None,
    features: Tensor | None = None,
) -> Tensor:
    """`(N,)`: the fold of each row, with each class spread evenly over the folds.

    Args:
        labels: `(N,)` in `0..C-1`.
        folds: The number of folds. With few rows or groups the last folds stay empty.
        priority: See `class_order`.
        groups: `(N,)` integers. The rows of a group share a fold.
        features: `(N, D)`. Copies of a row then share a fold, since a model that was fitted on one
            copy would look too good on the other. Not used when `groups` are given.
    """
    if groups is None and features is not None:
        groups = _copies(features, folds)
    if groups is None:
        return class_order(labels, priority).argsort() % folds
    first = _first_of_each(groups)
    leads = first == torch.arange(len(first), device=first.device)
    return class_order(labels.where(leads, -1), priority).argsort()[first] % folds


def class_ranks(labels: Tensor, counts: Tensor, priority: Tensor | None = None) -> Tensor:
    """`(N,)`: each row's place within its class in `class_order`, given the class sizes `(C,)`."""
    return class_order(labels, priority).argsort() - (counts.cumsum(0) - counts)[labels]


def class_in_other_folds(labels: Tensor, fold_of: Tensor, num_classes: int, folds: int) -> Tensor:
    """`(N,)`: whether a model fitted without a row's fold has seen the row's class."""
    cells = labels * folds + fold_of
    in_own_fold = class_counts(cells, num_classes * folds)[cells]
    return class_counts(labels, num_classes)[labels] > in_own_fold


def interleaved(fold_of: Tensor, folds: int) -> Tensor:
    """The rows in such an order that place i holds one of fold `i % folds`, or else -1."""
    ordered, order = fold_of.sort(stable=True)
    rank = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    places = order.new_full((folds * (int(rank.max()) + 1),), -1)
    return places.scatter_(0, rank * folds + ordered, order)


def row_hashes(features: Tensor) -> Tensor:
    """`(N,)`: 64-bit hashes of the rows of `(N, D)`. Equal rows of one dtype get equal hashes."""
    dtype = features.dtype if features.dtype == torch.float64 else torch.float32
    words = features.shape[-1] * dtype.itemsize // 4
    factors = integers(words, 2**62, 0, features.device) * 2 + 1

    def hashed(rows: Tensor) -> Tensor:
        # Adding 0 turns -0.0 into 0.0, and every NaN is given the same bits.
        rows = (rows.to(dtype) + 0.0).masked_fill(rows != rows, torch.nan).contiguous()
        return (rows.view(torch.int32) * factors).sum(-1)

    return in_chunks(hashed, features.detach(), chunk_bytes(features.device) // (8 * words), 0)


def _copies(features: Tensor, folds: int) -> Tensor:
    """A group for each set of equal rows.

    In a table of few distinct values, rows are equal by chance. New data will repeat them too, so
    they are spread over the folds like any other rows. A row counts as such if it would fill half a
    fold, or if independent columns would produce a quarter of its repeats or more.
    """
    first, (count, width) = _first_of_each(row_hashes(features)), features.shape
    repeats = torch.zeros_like(first).scatter_add_(0, first, torch.ones_like(first))[first]
    by_chance = repeats > max(4, count // (2 * folds))
    if width <= _WIDEST_BY_CHANCE:
        columns = (
            features.detach().mT.to(working_dtype(features)).nan_to_num(torch.inf).contiguous()
        )
        ordered = columns.sort().values
        start, end = (torch.searchsorted(ordered, columns, right=side) for side in (False, True))
        # How common each value is, judged without the row's own repeats.
        by_chance |= count * ((end - start - repeats) / count).prod(0) >= repeats / 4
    return torch.arange(count, device=first.device).where(by_chance, first)


def _first_of_each(keys: Tensor) -> Tensor:
    """`(N,)`: for each row, the position of the first row with the same key."""
    ordered, order = keys.sort(stable=True)
    return order[torch.searchsorted(ordered, keys.contiguous())]
