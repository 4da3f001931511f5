"""Models fitted without some of the training rows, to score those rows fairly."""

import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor

from belieftorch.runtime.notices import withheld
from belieftorch.runtime.seeds import permutation
from belieftorch.selection.folds import assign_folds

# This many scores fix a rate of 5% to within 0.2 points; more would only cost time.
MAX_SCORED = 10_000


def cross_fitted(
    head: Any,
    features: Tensor,
    labels: Tensor,
    *,
    num_classes: int,
    folds: int,
    groups: Tensor | None = None,
    most: int = MAX_SCORED,
) -> Iterator[tuple[Any, Tensor]]:
    """For each stratified fold, a copy of `head` fitted without it, and the fold's rows.

    The folds are the same on every call, and copies of a row share one. They stop once they hold
    `most` rows. There are none if all the rows are in one group.

    Args:
        head: A head. If it has `refit(features, labels)`, which keeps the choices that its fit
            made, it must be fitted, and the copies come from that method.
        features: `(N, D)`.
        labels: `(N,)` in `0..C-1`.
        num_classes: C.
        folds: At least 2.
        groups: `(N,)` integers. The rows of a group share a fold.
        most: The most rows to score.
    """
    order = permutation(len(labels), 0, labels.device)
    fold_of = assign_folds(
        labels, folds, priority=order.argsort(), groups=groups, features=features
    )
    room = most
    for fold in range(folds):
        rows = order[fold_of[order] == fold]
        if room <= 0 or len(rows) in (0, len(labels)):
            return
        kept = fold_of != fold
        # What a fold lacks is no fault of the user's data, so nothing warns of it.
        with withheld():
            if callable(refit := getattr(head, "refit", None)):
                fitted = refit(features[kept], labels[kept])
            else:
                fitted = copy.deepcopy(head).fit(
                    features[kept], labels[kept], num_classes=num_classes
                )
        yield fitted, rows[:room]
        room -= len(rows)
