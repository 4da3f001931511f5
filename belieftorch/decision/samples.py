"""Labelled samples, paired with heads that were not fitted on them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.base import Head
from belieftorch.runtime.state import at_least
from belieftorch.runtime.streaming import moved
from belieftorch.runtime.tracing import has_values
from belieftorch.selection.folds import MOST_FOR_A_RATE, cross_fitted, row_hashes
from belieftorch.support import as_support


class Samples(NamedTuple):
    """Features `(*batch, n, D)` and labels `(*batch, n)`. Without a batch there is no padding.

    `groups` is None, or `(n,)` integers that say which rows must share a fold.
    `plausibility` is None, or `(n, C)` for set-valued labels, of which `labels` are then a guess.
    """

    features: Tensor
    labels: Tensor
    groups: Tensor | None = None
    plausibility: Tensor | None = None

    @classmethod
    def of(cls, features: Tensor, labels: Any, groups: Any = None) -> "Samples":
        """Check the samples, and drop the padding of a single table."""
        checked = as_support(features, labels, None, groups=groups)
        features, labels = checked.features.detach(), checked.labels
        samples = cls(features, labels, checked.groups, checked.plausibility)
        return samples._only(labels >= 0) if checked.padded else samples

    def with_one_class(self) -> "Samples":
        """Those whose label names a single class. A guess must not be scored as the truth."""
        if self.plausibility is None:
            return self
        clear = (self.plausibility > 0).sum(-1) == 1
        if not clear.any():
            raise ValueError(
                "Every label allows several classes, so no answer can be scored. Pass samples "
                "whose class is known."
            )
        return self._replace(plausibility=None)._only(clear)

    def _only(self, rows: Tensor) -> "Samples":
        if self.labels.ndim > 1:
            return self._replace(labels=self.labels.where(rows, -1))
        return self._each(lambda part: part[rows])

    def _each(self, change: Callable[[Tensor], Tensor]) -> "Samples":
        return Samples._make(None if part is None else change(part) for part in self)

    def to(self, device: torch.device) -> "Samples":
        """The samples on that device."""
        return self._each(lambda part: moved(part, device))

    def can_be_split(self) -> bool:
        """Whether these are one table with at least two groups, or two rows that differ."""
        if self.labels.ndim != 1:
            return False
        if self.groups is not None:
            return bool((self.groups != self.groups[0]).any())
        # Only a handful of equal rows can end up in one fold.
        return len(self.labels) > 4 or len(row_hashes(self.features).unique()) > 1

    def has_many_copies(self) -> bool:
        """Whether over a fifth of the rows of one table repeat an earlier row."""
        return len(row_hashes(self.features).unique()) < 0.8 * len(self.labels)


def held_out(
    head: Head, samples: Samples, cv: int | None, *, for_temperature: bool = False
) -> Iterator[tuple[Head, Samples]]:
    """The samples with `head` itself, or with `cv` each fold with a copy fitted on the others.

    With thousands of classes each score is costly, so fewer rows are scored. A temperature needs
    the fewest. Thresholds get all the usual rows once the classes are large enough to have their
    own.
    """
    features, labels, groups, _ = samples
    num_classes = head.evidence(features[..., :1, :]).num_classes
    if (highest := int(labels.max())) >= num_classes:
        raise ValueError(
            f"The label {highest} is not one of the head's {num_classes} classes. Give the label "
            "-1 to samples that should be left out."
        )
    if cv is None:
        if groups is not None:
            raise ValueError("groups= says which rows share a fold, so it needs cv= as well.")
        yield head, samples
        return
    folds = at_least(2, "cv", cv)
    if not samples.can_be_split():
        raise ValueError(
            f"cv={cv} needs one support (N, D) with at least 2 different samples, in at least 2 "
            f"groups if there are any. This one is {tuple(features.shape)}."
        )
    most = MOST_FOR_A_RATE
    if for_temperature:
        most = min(most, max(512, 2**21 // num_classes))
    elif len(labels) < 9 * num_classes:
        most = min(most, max(2000, 2**22 // num_classes))
    whole = as_support(features, labels, num_classes, groups=groups)
    for fitted, rows in cross_fitted(head, whole, folds, most=most):
        yield fitted, Samples(features[rows], labels[rows])


def stored_samples(head: Head) -> Samples | None:
    """The one table that a head such as `BEKNN` answers from, or None if it keeps none."""
    if head.keeps_support and head.support.ndim == 2:
        return Samples.of(head.support, head.labels)
    return None


def refuse_infinity(features: Any) -> None:
    """Raise if a row holds infinity, which some heads answer with numbers that mean nothing."""
    if isinstance(features, Mapping):
        for part in features.values():
            refuse_infinity(part)
    elif isinstance(features, Tensor) and has_values(features) and features.isinf().any():
        raise ValueError(
            "Some rows hold infinity. Remove them, or replace it with a number, or with NaN if "
            "the value is missing and the head takes missing values."
        )
