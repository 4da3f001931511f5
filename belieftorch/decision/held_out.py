"""Ask a head about rows that it was not fitted on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from belieftorch.decision.acceptance import doubt_of
from belieftorch.decision.checks import refuse_infinity, refuse_nan
from belieftorch.decision.profile import Profile
from belieftorch.decision.record import Record
from belieftorch.decision.training_rows import TrainingRows
from belieftorch.heads.base import Head
from belieftorch.heads.fitted import as_corrected
from belieftorch.mass import Mass
from belieftorch.runtime.seeds import uniform
from belieftorch.runtime.state import at_least
from belieftorch.selection.copies import groups_of, independent_weights, row_hashes
from belieftorch.selection.folds import MOST_FOR_A_RATE, can_be_split, cross_fitted
from belieftorch.support import Support, as_support

_FEW_COPIES, _MANY_COPIES = 0.01, 0.2
_ENOUGH_KNOWN = 20


class HeldOut(NamedTuple):
    """Held-out rows with a head's answers.

    Attributes:
        rows: `(*batch, n)` of them, with the groups that shared a fold.
        evidence: Their mass functions; or only their log-probabilities, which can be far smaller.
        novelty: `(*batch, n)`, or None if it was not asked for.
        repeats: Whether these are training rows of a kind that new rows will often equal.
    """

    rows: Support
    evidence: Any
    novelty: Tensor | None
    repeats: bool

    def weights(self, logs: Tensor) -> Tensor | None:
        """How many independent rows each is worth, given the log-scores `(n, C)` of its classes."""
        rows = self.rows
        if rows.weights is None and rows.groups is None:
            return None
        own = logs.gather(-1, rows.labels[:, None])[:, 0] - logs.logsumexp(-1)
        return independent_weights(own, rows.weights, rows.groups)

    def profile(self) -> Profile | None:
        """How their columns and novelty scores are spread, if they are one table."""
        is_table = self.novelty is not None and self.novelty.ndim == 1
        return Profile().fit(self.rows, cast(Tensor, self.novelty)) if is_table else None

    def record(self, head: Head, logs_of: Callable[[Mass], Tensor]) -> Record:
        """The scores of the rows that are not padding. `logs_of` gives the log-probabilities."""
        assert self.novelty is not None
        labels, logs = self.rows.labels.expand(self.novelty.shape), self.evidence
        logs, real = logs_of(logs) if isinstance(logs, Mass) else logs, labels >= 0
        weights = self.weights(logs)
        doubt, wrong = doubt_of(logs)[real], (logs.argmax(-1) != labels)[real]
        if self.repeats:  # as `held_out` does for the novelty
            logs = logs.minimum(logs_of(head.evidence(self.rows.features)))
        surprise = -logs.gather(-1, labels.clamp_min(0)[..., None])[..., 0][real]
        refuse_nan(torch.stack([surprise, self.novelty[real]]), "held-out samples")
        return Record(
            self.profile(),
            surprise=surprise,
            labels=labels[real],
            novelty=self.novelty[real],
            doubt=doubt,
            wrong=wrong,
            weights=weights,
        )


def held_out(
    head: Head,
    rows: Support,
    cv: int | None,
    evidence: Callable[[Head, Tensor], Any] | None,
    *,
    novelty: bool = True,
) -> HeldOut:
    """Ask the head about the rows, or with `cv` ask about each fold a copy fitted on the others.

    Args:
        head: Fitted.
        rows: Over the head's classes. With `cv`, its training rows, without padding.
        cv: The number of folds.
        evidence: Gives the evidence to keep, from a head and features.
        novelty: Whether to keep the novelty scores.
    """

    def ask(fitted: Head, x: Tensor) -> tuple[Any, Tensor | None]:
        return evidence and evidence(fitted, x), fitted.novelty_score(x) if novelty else None

    if cv is None:
        return HeldOut(rows, *ask(head, rows.features), False)
    count = at_least(2, "cv", cv)
    if not can_be_split(rows):
        raise ValueError(
            f"cv={cv} needs one support (N, D) with at least 2 different samples, in at least 2 "
            f"groups if there are any. This one is {tuple(rows.features.shape)}."
        )
    groups, most = groups_of(rows, count), _most_scored(rows, for_thresholds=novelty)
    folds = cross_fitted(head, as_corrected(head, rows), count, most=most, groups=groups)
    answers = [(held, *ask(fitted, rows.features[held])) for fitted, held in folds]
    positions, found, scores = zip(*answers, strict=True)
    scored = replace(rows, groups=groups).take(torch.cat(positions))
    join: Any = Mass.cat if isinstance(found[0], Mass) else torch.cat
    # A new row that equals a training row gets the whole head's score. In discrete data many do,
    # and a threshold between the two scores would turn all of them away.
    far, repeats = torch.cat(scores) if novelty else None, share_of_copies(rows) > _FEW_COPIES
    if far is not None and repeats:
        far = far.maximum(head.novelty_score(scored.features))
    return HeldOut(scored, evidence and join(found, 0), far, repeats)


def record_of(
    head: Head,
    logs_of: Callable[[Mass], Tensor],
    rows: Support,
    cv: int | None,
    found: HeldOut | None = None,
) -> Record:
    """The record of the rows, from the answers that were `found` already, or else from new ones."""

    def answers(rows: Support) -> HeldOut:
        return held_out(head, rows, cv, lambda fitted, x: logs_of(fitted.evidence(x)))

    record = (found or answers(rows)).record(head, logs_of)
    if cv is not None and rows.groups is None and share_of_copies(rows) > _MANY_COPIES:
        # Equal rows are either one observation repeated, or separate ones in a coarse table.
        # The folds assumed the first. Try the second too, and keep the more cautious sets.
        apart = replace(rows, groups=torch.arange(len(rows.labels), device=rows.labels.device))
        other = answers(apart).record(head, logs_of)
        if _high(other.surprise) > _high(record.surprise):
            other.novelty, other.profile = record.novelty[: len(other.labels)], record.profile
            return other
    return record


def checked_rows(head: Head, given: Support, trained: TrainingRows, cv: int | None) -> Support:
    """Rows to measure on, over the head's classes. With `cv` they are as they were in `fit`."""
    if (
        rows := with_known_class(given if cv is None else trained.recalled(given, required=True))
    ) is None:
        raise ValueError(
            "Every label allows several classes, so no answer can be scored. Pass samples "
            "whose class is known."
        )
    refuse_infinity(rows.features[rows.labels >= 0])
    count = head.evidence(rows.features[..., :1, :]).num_classes
    if (highest := int(rows.labels.max())) >= count:
        raise ValueError(
            f"The label {highest} is not one of the head's {count} classes. Give the label -1 "
            "to samples that should be left out."
        )
    if cv is None and rows.groups is not None:
        raise ValueError("groups= says which rows share a fold, so it needs cv= as well.")
    if cv is None and (share := trained.share_among(rows)):
        raise ValueError(
            f"{share:.0%} of these rows were also given to fit. The model is too sure of them, "
            "so the stated rates would not hold. Pass rows that were held out, or the training "
            "rows with cv=10."
        )
    return as_support(rows, None, count)


def with_known_class(rows: Support) -> Support | None:
    """The real rows whose label names a single class, if any. A guess must not pass for the truth.

    A batch of supports keeps its padding.
    """
    if rows.plausibility is None:
        return rows.without_padding()
    known = (rows.plausibility > 0).sum(-1) == 1
    return rows.relabelled(rows.labels).only(known) if known.any() else None


def scorable(rows: Support) -> Support | None:
    """The rows of one table to cross-validate in `fit`, or None if none can be held out.

    Where few labels name a single class, each row gets a class that is drawn from its label.
    """
    known, real = with_known_class(rows), rows.without_padding()
    few = known is None or len(known.labels) < min(_ENOUGH_KNOWN, len(real.labels) / 2)
    if few and (soft := real.plausibility) is not None:
        draws = uniform(len(soft), 0, soft.device)[:, None] * soft.sum(1, keepdim=True)
        known = real.relabelled((soft.cumsum(1) < draws).sum(1).clamp_max(real.num_classes - 1))
    if known is not None and can_be_split(known):
        return known
    if real.groups is not None and len(real.labels) > 1 and not can_be_split(real):
        raise ValueError(
            "All the rows are in one group, so none can be held out to calibrate on. Give rows of "
            "several groups, or no groups."
        )
    return None


def share_of_copies(rows: Support) -> float:
    """The share of the rows of one table that repeat an earlier row."""
    return 1 - len(row_hashes(rows.features).unique()) / len(rows.labels)


def _most_scored(rows: Support, *, for_thresholds: bool) -> int:
    """With thousands of classes each score is costly, so fewer rows are scored.

    A temperature needs the fewest. Thresholds get all the usual rows once the classes are large
    enough to have their own.
    """
    if not for_thresholds:
        return min(MOST_FOR_A_RATE, max(512, 2**21 // rows.num_classes))
    if len(rows.labels) < 9 * rows.num_classes:
        return min(MOST_FOR_A_RATE, max(2000, 2**22 // rows.num_classes))
    return MOST_FOR_A_RATE


def _high(scores: Tensor) -> Tensor:
    """The 90th percentile."""
    return scores.sort().values[9 * (len(scores) - 1) // 10]
