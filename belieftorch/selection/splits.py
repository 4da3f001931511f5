"""One table's folds, shared by several sources, with a bounded sample of rows to score."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from belieftorch.runtime.seeds import permutation
from belieftorch.selection.folds import assign_folds, class_in_other_folds, class_ranks
from belieftorch.support import class_counts

FOLDS = 5
# Weights and reliabilities are few numbers, and this many rows fix them well.
MOST_SCORED = 2048


@dataclass(frozen=True)
class Splits:
    """Stratified folds of N rows, n of which are to be scored.

    Attributes:
        labels: `(N,)`.
        num_classes: C.
        folds: `(N,)`: the fold of each row.
        scored: `(n,)`, ascending: the rows to score, in the proportions of the classes.
    """

    labels: Tensor
    num_classes: int
    folds: Tensor
    scored: Tensor

    @classmethod
    def of(
        cls,
        features: Tensor,
        labels: Tensor,
        num_classes: int,
        *,
        groups: Tensor | None = None,
        seed: int = 0,
    ) -> "Splits":
        """Shuffled folds, in which a group, or else the copies of a row, stay together."""
        priority = permutation(len(labels), seed, labels.device)
        folds = assign_folds(labels, FOLDS, priority=priority, groups=groups, features=features)
        counts = class_counts(labels, num_classes)
        place = class_ranks(labels, counts, priority)
        scored = (place / counts[labels]).argsort(stable=True)[:MOST_SCORED].sort().values
        return cls(labels, num_classes, folds, scored)

    def __iter__(self) -> Iterator[tuple[Tensor, Tensor]]:
        """For each fold: the positions of the rows to fit on, and its own among the scored."""
        for fold in range(FOLDS):
            kept = (self.folds != fold).nonzero()[:, 0]
            held = (self.folds[self.scored] == fold).nonzero()[:, 0]
            if len(kept) and len(held):
                yield kept, held

    @property
    def fair(self) -> Tensor:
        """`(n,)`: whether the other folds have a row of the scored row's class."""
        return class_in_other_folds(self.labels, self.folds, self.num_classes, FOLDS)[self.scored]

    def only(self, rows: Tensor) -> "Splits":
        """The folds of the rows where the mask `(N,)` is True."""
        scored = (rows.cumsum(0) - 1)[self.scored[rows[self.scored]]]
        return replace(self, labels=self.labels[rows], folds=self.folds[rows], scored=scored)
