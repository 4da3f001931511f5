"""The folds that a tuned head is cross-validated on, as one batch."""

from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.notices import warn
from belieftorch.runtime.streaming import constant
from belieftorch.selection.folds import assign_folds, class_in_other_folds
from belieftorch.sources.points.rows import Rows
from belieftorch.support import class_counts

_FOLDS = 5
# Tuning looks at no more rows than this, so that its cost stops growing with the table.
MOST_ROWS = 2**15
# No further fold is fitted once this many rows are held out.
_ENOUGH_HELD_OUT = 2000
# A bound on the held-out rows times the classes.
_MOST_HELD_OUT_CELLS = 2**19


class Folds(NamedTuple):
    """Positions of rows in F folds.

    Attributes:
        train: `(F, n)`: the training rows. Each fold is cut to the length of the shortest.
        held: `(F, h)`: the held-out rows, padded to the length of the longest.
        scored: The places in `held.flatten()` that are not padding.
    """

    train: Tensor
    held: Tensor
    scored: Tensor

    def joined(self, values: Tensor) -> Tensor:
        """Values `(F, ..., h)` for the held-out rows as `(..., all the held-out rows)`."""
        return values.movedim(0, -2).flatten(-2).index_select(-1, self.scored)


def sample(rows: Rows) -> Rows:
    """The rows that tuning uses, which include every class."""
    return rows.first(max(MOST_ROWS, 4 * rows.num_classes))


def make_folds(rows: Rows, *, copies: bool = True) -> Folds | None:
    """Stratified folds, or None if there is nothing to cross-validate.

    Copies of a row share a fold, as do the rows of a group. A class that would lie wholly in one
    fold is never held out, since that fold could not learn it. If that leaves nothing to hold out,
    the copies of a row are allowed to part.
    """
    labels, device = rows.labels, rows.labels.device
    fold = assign_folds(
        labels, _FOLDS, groups=rows.groups, features=rows.features if copies else None
    )
    fold = fold.where(class_in_other_folds(labels, fold, rows.num_classes, _FOLDS), -1)
    sizes = class_counts(fold, _FOLDS).tolist()
    room = max(32, _MOST_HELD_OUT_CELLS // rows.num_classes)
    lengths: dict[int, int] = {}
    for number, size in enumerate(sizes):
        if size and (total := sum(lengths.values())) < min(room, _ENOUGH_HELD_OUT):
            lengths[number] = min(size, room - total)
    if not lengths and rows.groups is not None:
        warn("No class has rows in two groups, so nothing can be held out and nothing is tuned.")
    elif not lengths and copies:
        return make_folds(rows, copies=False)
    if not lengths or rows.num_classes == 1:
        return None
    longest = max(lengths.values())
    scored = [i * longest + j for i, length in enumerate(lengths.values()) for j in range(length)]
    inside = (fold == constant([*lengths], torch.int64, device)[:, None]).int()
    return Folds(
        inside.argsort(stable=True)[:, : len(labels) - max(sizes[number] for number in lengths)],
        inside.argsort(stable=True, descending=True)[:, :longest],
        constant(scored, torch.int64, device),
    )
