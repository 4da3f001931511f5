"""The one way to hold rows out: stratified folds, the same on every device.

All of it takes a `Support`, so the rows of a group, or else a row and its exact and near
copies, share a fold.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.notices import warn, withheld
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.seeds import permutation, uniform
from belieftorch.runtime.streaming import constant
from belieftorch.selection.copies import first_of_each, groups_of, row_hashes
from belieftorch.support import Support, class_counts, repeated
from belieftorch.transforms.table import varying

FOLDS = 5
# This many scores fix a rate of 5% to within 0.2 points; more would only cost time.
MOST_FOR_A_RATE = 10_000
# Weights and reliabilities are few numbers, and this many rows fix them well.
_MOST_FOR_WEIGHTS = 2048
_FEW_TO_TUNE_ON = 100
# A batch of folds gets no further one once this many rows are held out, or this many × classes.
_ENOUGH_HELD_OUT, _MOST_HELD_OUT_CELLS = 2000, 2**19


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
    rows: Support, count: int = FOLDS, *, priority: Tensor | None = None, copies: bool = True
) -> Tensor:
    """`(*batch, N)`: the fold of each row, with each class spread evenly over the folds.

    Args:
        rows: The rows of a group share a fold.
        count: The number of folds. With few rows or groups the last folds stay empty.
        priority: See `class_order`.
        copies: In one table without groups, let the copies of a row share a fold, since a model
            that was fitted on one copy would look too good on the other.
    """
    labels, groups = rows.labels, rows.groups
    if groups is None and copies and labels.ndim == 1:
        groups = groups_of(rows, count)
    if groups is None:
        return class_order(labels, priority).argsort() % count
    first = first_of_each(groups)
    if priority is not None:  # A group goes by its earliest row, wherever that is in the table.
        order = priority.argsort(stable=True)
        first = order[first_of_each(groups[order])][order.argsort()]
    leads = first == torch.arange(len(first), device=first.device)
    return class_order(labels.where(leads, -1), priority).argsort()[first] % count


def class_ranks(labels: Tensor, counts: Tensor, priority: Tensor | None = None) -> Tensor:
    """`(N,)`: each row's place within its class in `class_order`, given the class sizes `(C,)`."""
    return class_order(labels, priority).argsort() - (counts.cumsum(0) - counts)[labels]


def folds_for(rows: Support) -> int:
    """The number of folds to calibrate on. Small classes get more, to lose fewer rows to each."""
    rows_per_class = len(rows.labels) / sum(size > 0 for size in rows.sizes)
    return 2 * FOLDS if rows_per_class < 15 else FOLDS


def can_be_split(rows: Support) -> bool:
    """Whether these are one table with at least two groups, or two rows that differ."""
    if rows.labels.ndim != 1:
        return False
    if rows.groups is not None:
        return bool((rows.groups != rows.groups[0]).any())
    # Only a handful of equal rows can end up in one fold.
    return len(rows.labels) > 4 or len(row_hashes(rows.features).unique()) > 1


def cross_fitted(
    head: Any,
    rows: Support,
    count: int = FOLDS,
    *,
    most: int = MOST_FOR_A_RATE,
    groups: Tensor | None = None,
) -> Iterator[tuple[Any, Tensor]]:
    """For each fold, a copy of `head` fitted without it, and the positions of the fold's rows.

    The folds are the same on every call. There are none if all the rows are in one group.

    Args:
        head: A head. If it has `refit`, which keeps the choices that its fit made, it must be
            fitted, and the copies come from that method.
        rows: One table without padding, over the head's classes.
        count: The number of folds, at least 2.
        most: Stop once the folds hold this many rows.
        groups: The result of `groups_of`, if it is at hand.
    """
    order, grouped = _shuffled(rows, 0), rows if groups is None else replace(rows, groups=groups)
    fold_of = assign_folds(grouped, count, priority=order.argsort())
    # Many weights that were chosen on few rows would look too good on those rows.
    afresh = getattr(head, "tunes_many_weights", False)
    afresh = afresh and len(groups_of(grouped, count).unique()) <= _FEW_TO_TUNE_ON
    for fold in range(count):
        held = order[fold_of[order] == fold]
        if most <= 0 or len(held) in (0, len(order)):
            return
        # What a fold lacks is no fault of the user's data, so nothing warns of it.
        with withheld():
            fitted = _fitted_copy(head, rows.take(fold_of != fold), afresh)
        yield fitted, held[:most]
        most -= len(held)


@dataclass(frozen=True)
class SharedFolds:
    """One table's folds for several sources to share, with a bounded sample of rows to score.

    Attributes:
        rows: N rows without padding.
        fold_of: `(N,)`.
        scored: `(n,)`: the rows to score, in the proportions of the classes.
    """

    rows: Support
    fold_of: Tensor
    scored: Tensor

    @classmethod
    def of(cls, rows: Support, seed: int = 0) -> "SharedFolds":
        """The folds that `seed` shuffles the rows into."""
        labels, counts = rows.labels, rows.counts
        priority = _shuffled(rows, seed).argsort()
        place = class_ranks(labels, counts, priority) / counts[labels]
        order = priority.argsort()
        scored = order[place[order].argsort(stable=True)[:_MOST_FOR_WEIGHTS]]
        return cls(rows, assign_folds(rows, priority=priority), scored)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each fold: the positions of the rows to fit on, and its own among the scored."""
        for fold in range(FOLDS):
            kept = (self.fold_of != fold).nonzero()[:, 0]
            held = (self.fold_of[self.scored] == fold).nonzero()[:, 0]
            if len(kept) and len(held):
                yield kept, held

    @property
    def class_seen_in_training(self) -> Tensor:
        """`(n,)`: whether the other folds have a row of the scored row's class."""
        return _class_in_other_folds(self.rows, self.fold_of)[self.scored]

    def only(self, rows: Tensor) -> "SharedFolds":
        """The folds of the rows where the mask `(N,)` is True."""
        scored = (rows.cumsum(0) - 1)[self.scored[rows[self.scored]]]
        return replace(self, rows=self.rows.take(rows), fold_of=self.fold_of[rows], scored=scored)


class BatchOfFolds(NamedTuple):
    """Positions of rows in F folds, for a model that is fitted on all of them at once.

    Attributes:
        train: `(F, n)`: the training rows. Each fold is cut to the length of the shortest.
        held: `(F, h)`: the held-out rows, padded to the length of the longest.
        scored: The places in `held.flatten()` that are not padding.
    """

    train: Tensor
    held: Tensor
    scored: Tensor

    @classmethod
    def of(cls, rows: Support, *, copies: bool = True) -> "BatchOfFolds | None":
        """The folds of shuffled rows, or None if there is nothing to cross-validate.

        A class that would lie wholly in one fold is never held out, since that fold could not
        learn it. If that leaves nothing to hold out, the copies of a row are allowed to part.
        """
        fold, device = assign_folds(rows, copies=copies), rows.labels.device
        fold = fold.where(_class_in_other_folds(rows, fold), -1)
        sizes = class_counts(fold, FOLDS).tolist()
        room = max(32, _MOST_HELD_OUT_CELLS // rows.num_classes)
        lengths: dict[int, int] = {}
        for number, size in enumerate(sizes):
            if size and (total := sum(lengths.values())) < min(room, _ENOUGH_HELD_OUT):
                lengths[number] = min(size, room - total)
        if not lengths and rows.groups is not None:
            warn("No class has rows in two groups, so nothing can be held out or tuned.")
        elif not lengths and copies:
            return cls.of(rows, copies=False)
        if not lengths or rows.num_classes == 1:
            return None
        longest, shortest = max(lengths.values()), len(fold) - max(sizes[n] for n in lengths)
        scored = [i * longest + j for i, count in enumerate(lengths.values()) for j in range(count)]
        inside = (fold == constant([*lengths], torch.int64, device)[:, None]).int()
        held = inside.argsort(stable=True, descending=True)[:, :longest]
        train = inside.argsort(stable=True)[:, :shortest]
        return cls(train, held, constant(scored, torch.int64, device))

    def joined(self, values: Tensor) -> Tensor:
        """Values `(F, ..., h)` for the held-out rows as `(..., all the held-out rows)`."""
        return values.movedim(0, -2).flatten(-2).index_select(-1, self.scored)


def dealt(rows: Support, count: int, seed: int | None) -> Tensor:
    """The folds of Hu et al. for B data sets: `(B, n)`, with a row of fold `i % count` in place i.

    A place without a row holds -1. Without a seed each class's rows are dealt in their own order.
    """
    labels, priority = rows.labels, None
    if seed is not None:
        draws = (uniform(labels.shape[1] + 1, seed, labels.device) * 2**24).long()
        priority = draws[(labels >= 0).cumsum(1)]
    if rows.groups is None:
        return class_order(labels, priority)[:, : sum(rows.sizes)]
    priority = None if priority is None else priority[0]
    fold_of = assign_folds(replace(rows, labels=labels[0]), count, priority=priority)
    ordered, order = fold_of.sort(stable=True)
    rank = torch.arange(len(order), device=order.device) - torch.searchsorted(ordered, ordered)
    places = order.new_full((count * (int(rank.max()) + 1),), -1)
    return places.scatter_(0, rank * count + ordered, order)[None]


def _shuffled(rows: Support, seed: int) -> Tensor:
    """`(N,)`: a random order of one table that hardly depends on the order that it came in."""
    order, features = rows.labels.argsort(stable=True), rows.features.detach()
    columns = varying(features.to(working_dtype(features))).nonzero()[:, 0]
    # Sorted by up to three columns, whose units then make no difference either.
    for values in features[:, columns[:: max(1, -(-len(columns) // 3))]].float().mT:
        values = values[order].nan_to_num(torch.inf)
        order = order[values.argsort(stable=True)]
    return order[permutation(len(order), seed, order.device)]


def _fitted_copy(head: Any, rows: Support, afresh: bool) -> Any:
    """A subclass's own `fit` or `refit` may take only tensors."""
    refit = None if afresh else getattr(head, "refit", None)
    fit, options = (
        refit or copy.deepcopy(head).fit,
        {} if refit else {"num_classes": rows.num_classes},
    )
    if fit.__module__.startswith("belieftorch."):
        return fit(rows, **options)
    rows = repeated(rows)
    groups = {} if refit or rows.groups is None else {"groups": rows.groups}
    return fit(rows.features, rows.labels, **options, **groups)


def _class_in_other_folds(rows: Support, fold_of: Tensor) -> Tensor:
    """`(N,)`: whether a model fitted without a row's fold has seen the row's class."""
    cells = rows.labels * FOLDS + fold_of
    return rows.counts[rows.labels] > class_counts(cells, rows.num_classes * FOLDS)[cells]
