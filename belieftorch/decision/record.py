"""The scores of held-out rows, from which every threshold is read."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from belieftorch.decision.acceptance import Acceptance, acceptance
from belieftorch.decision.profile import Profile
from belieftorch.decision.sets import as_rate, within
from belieftorch.runtime.state import Stateful
from belieftorch.runtime.streaming import constant
from belieftorch.selection.reliability import ordinary_range

Found = TypeVar("Found")


class Record(Stateful):
    """What a head said about n rows that it was not fitted on. An empty field is not known.

    Attributes:
        surprise: `(n,)`: minus the log-probability of each row's class.
        labels: `(n,)`: those classes.
        novelty: `(n,)`: the rows' novelty scores.
        doubt: `(n,)`: the log-odds of each row's runner-up against its prediction.
        wrong: `(n,)`, boolean: whether that prediction was wrong.
        weights: `(n,)`: how many independent rows each is worth. Empty stands for 1.
        profile: How their columns and novelty scores were spread.
    """

    surprise: Tensor
    labels: Tensor
    novelty: Tensor
    doubt: Tensor
    wrong: Tensor
    weights: Tensor

    def __init__(self, profile: Profile | None = None, **fields: Tensor | None) -> None:
        super().__init__()
        for name in Record.__annotations__:
            given = fields.get(name)
            self.register_buffer(name, torch.empty(0) if given is None else given)
        self.profile = Profile() if profile is None else profile
        self._read: dict[Any, Any] = {}

    @property
    def log_loss(self) -> float:
        """The mean surprise. A row counts for at most 10, so that a few cannot decide it."""
        surprise = self.surprise.clamp_max(10).numpy(force=True)
        return float(np.average(surprise, weights=self._weights(len(surprise))))

    def sets(self, log_probabilities: Tensor, coverage: float, *, per_class: bool) -> Tensor:
        """The classes that are at least as probable as the truth was on most of the rows.

        Args:
            log_probabilities: `(..., C)`.
            coverage: The rate at which the set holds the truth.
            per_class: Each class takes its threshold from its own rows (Mondrian conformal
                prediction), and so is covered at the rate.

        Returns:
            `(..., C)`, boolean. A class is in when it has too few rows for that coverage, or when
            its probability is NaN.
        """
        classes = log_probabilities.shape[-1] if per_class else 0
        threshold = self._threshold("surprise", as_rate("coverage", coverage), classes)
        return within(-log_probabilities, threshold) | log_probabilities.isnan()

    def is_novel(self, novelty: Tensor, false_rate: float) -> Tensor:
        """Whether each score is above those of all but `false_rate` of the rows.

        With too few rows for that rate, only a score that is not finite is.
        """
        threshold = self._threshold("novelty", 1 - as_rate("false_rate", false_rate))
        return ~(within(novelty, threshold) & novelty.isfinite())

    def acceptance(self, max_error: float, false_rate: float) -> Acceptance:
        """The threshold of doubt for an error rate among the rows that are not novel."""
        as_rate("max_error", max_error)
        if not len(self.doubt):
            raise ValueError(
                "max_error needs to know which held-out answers were wrong, and the release that "
                "stored this model did not record that. Fit it again."
            )

        def find() -> Acceptance:
            ordinary = ~self.is_novel(self.novelty, false_rate).numpy(force=True)
            weights = self._weights(len(ordinary)) * ordinary
            return acceptance(self.doubt, self.wrong, weights, float(max_error))

        return self._once(("doubt", max_error, false_rate), find)

    def ordinary_range(self) -> Tensor:
        """Where the novelty of ordinary rows ends, and the unit for going past that."""
        return self._once("ordinary", lambda: ordinary_range(self.novelty))

    def _threshold(self, name: str, rate: Fraction, classes: int = 0) -> Tensor:
        """`(1,)`, or one for each class: what a new row's score stays within at the rate."""
        scores = self.get_buffer(name)

        def find() -> Tensor:
            values, weights = scores.cpu().double().numpy(), self._weights(len(scores))
            labels = self.labels.numpy(force=True) if classes else np.zeros(len(values), int)
            order = np.lexsort((values, labels))
            totals = np.bincount(labels, weights, minlength=classes)
            # A new score is equally likely to take any of the n + 1 places among n scores.
            needed = np.array([float((Fraction(n) + 1) * rate) for n in totals.tolist()])
            reached = weights[order].cumsum().searchsorted(totals.cumsum() - totals + needed - 1e-6)
            found = values[order].take(reached, mode="clip")
            return constant(
                np.where(needed <= totals, found, math.inf), scores.dtype, scores.device
            )

        return self._once((name, rate, classes), find)

    def _weights(self, count: int) -> np.ndarray:
        return self.weights.cpu().double().numpy() if len(self.weights) else np.ones(count)

    def _once(self, key: Any, find: Callable[[], Found]) -> Found:
        if (found := self._read.get(key)) is None:
            with torch.inference_mode(False):
                found = self._read[key] = find()
        return found

    def _apply(self, *args: Any, **kwargs: Any) -> Self:  # type: ignore[override]
        self._read = {}
        return super()._apply(*args, **kwargs)
