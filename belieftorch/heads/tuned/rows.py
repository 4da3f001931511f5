"""Which rows of a table are learned from, and which are held out."""

from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.attribute_checks import refuse_infinity
from belieftorch.mixture.starts import draw_seed, uniform
from belieftorch.runtime.precision import working_dtype
from belieftorch.support import Support, as_support, class_counts

FOLDS = 5
# Tuning looks at about this many rows, so that its cost stops growing with the table.
MOST_ROWS = 2**15
# No further fold is fitted once this many rows are held out.
_ENOUGH_HELD_OUT = 2000
_MOST_HELD_OUT_CELLS = 2**19
_RARE = 32


class Rows(NamedTuple):
    """Features ``(N, D)`` and labels ``(N,)`` of C classes, without padding and in random order."""

    features: Tensor
    labels: Tensor
    num_classes: int

    @property
    def counts(self) -> Tensor:
        return class_counts(self.labels, self.num_classes)

    def support(self) -> Support:
        return as_support(self.features, self.labels, self.num_classes)

    def take(self, rows: Tensor | slice) -> "Rows":
        return Rows(self.features[rows], self.labels[rows], self.num_classes)

    def sample(self, size: int) -> "Rows":
        """About ``size`` rows in the classes' proportions, but with a few of every class."""
        if len(self.labels) <= size:
            return self
        fewest = max(2, min(_RARE, size // (2 * self.num_classes)))
        quota = (self.counts * size // len(self.labels)).clamp_min(fewest)
        starts = self.counts.cumsum(0) - self.counts
        return self.take(self._places() - starts[self.labels] < quota[self.labels])

    def folds(self) -> list[tuple[Tensor, Tensor]]:
        """The positions of the training and the held-out rows of stratified folds.

        The only row of a class is never held out, so every fold learns every class.
        """
        fold = (self._places() % FOLDS).masked_fill(self.counts[self.labels] == 1, -1)
        room = max(_RARE, _MOST_HELD_OUT_CELLS // self.num_classes)
        found, total = [], 0
        for number in range(FOLDS):
            held = (fold == number).nonzero()[: room - total, 0]
            if len(held) and total < _ENOUGH_HELD_OUT:
                found.append(((fold != number).nonzero()[:, 0], held))
                total += len(held)
        return found

    def _places(self) -> Tensor:
        """Where each row would be if they were put class by class."""
        return self.labels.argsort(stable=True).argsort()


def shuffled(support: Support, generator: torch.Generator | int | None) -> Rows:
    """The labelled rows of one table. With no generator the order is that of the seed 0."""
    features, labels = support.features.detach(), support.labels
    if features.ndim != 2:
        raise ValueError(
            f"A tuned head takes one table (N, D), not a batch of shape {tuple(features.shape)}. "
            "Fit one head for each table."
        )
    real = (labels >= 0).nonzero()[:, 0]
    seed = 0 if generator is None else draw_seed(generator)
    order = real[uniform(len(real), seed, labels.device).argsort(stable=True)]
    rows = Rows(features[order].to(working_dtype(features)), labels[order], support.num_classes)
    refuse_infinity(rows.features.mT)
    return rows


def varying(features: Tensor) -> Tensor:
    """``(D,)``: whether a column of ``(N, D)`` holds two different values, NaN aside."""
    return features.nan_to_num(-torch.inf).amax(0) > features.nan_to_num(torch.inf).amin(0)


def seed_of(generator: torch.Generator | int | None) -> int | None:
    """A generator as an option that can be saved."""
    if isinstance(generator, torch.Generator):
        return generator.initial_seed()
    return None if generator is None else int(generator)
