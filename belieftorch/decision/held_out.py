"""The record of what a head says about rows that it was not fitted on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.decision.checks import refuse_nan
from belieftorch.decision.class_weights import with_class_weights
from belieftorch.heads.base import Head
from belieftorch.mass import Mass
from belieftorch.runtime.state import at_least
from belieftorch.selection.folds import MOST_FOR_A_RATE, can_be_split, cross_fitted, row_hashes
from belieftorch.selection.temperature import fit_temperature
from belieftorch.support import Support, as_support


class Scores(NamedTuple):
    """What thresholds are taken from, `(n,)` each.

    Attributes:
        surprise: Minus the log-probability of each held-out row's class.
        labels: Those classes.
        novelty: The rows' novelty scores.
    """

    surprise: Tensor
    labels: Tensor
    novelty: Tensor

    @property
    def high_surprise(self) -> Tensor:
        """The 90th percentile."""
        return self.surprise.sort().values[9 * (len(self.surprise) - 1) // 10]


class HeldOut(NamedTuple):
    """Held-out rows with a head's answers. The temperature and all thresholds are read from it.

    Attributes:
        labels: `(*batch, n)`, with -1 for padding.
        evidence: Mass functions of batch shape `(*batch, n)`; or only their `log_probabilities`,
            which can be far smaller; or None.
        novelty: `(*batch, n)`, or None if it was not asked for.
        cross_validated: Each fold's rows, if each was held out only from a copy of the head.
    """

    labels: Tensor
    evidence: Mass | Tensor | None
    novelty: Tensor | None
    cross_validated: Sequence[Tensor] = ()

    def temperature(self) -> float:
        """The temperature of least log-loss, for evidence that was recorded at temperature 1."""
        assert isinstance(self.evidence, Mass)
        real = self.labels[..., None] >= 0
        refuse_nan(self.evidence.contour().where(real, 0), "held-out samples")
        return fit_temperature(self.evidence, self.labels)

    def scores(self, head: Head, class_weight: tuple[float, ...] | None) -> Scores:
        """The scores of the rows that are not padding."""
        assert self.evidence is not None
        assert self.novelty is not None
        labels = self.labels.expand(self.novelty.shape)
        logs, real = self.evidence, labels >= 0
        if isinstance(logs, Mass):
            logs = with_class_weights(logs, class_weight).log_pignistic()
        if self.cross_validated:  # as `held_out` does for the novelty
            whole = [log_probabilities(class_weight, head, x) for x in self.cross_validated]
            logs = logs.minimum(torch.cat(whole))
        found = -logs.gather(-1, labels.clamp_min(0)[..., None])[..., 0]
        refuse_nan(torch.stack([found[real], self.novelty[real]]), "held-out samples")
        return Scores(found[real], labels[real], self.novelty[real])


def log_probabilities(class_weight: tuple[float, ...] | None, head: Head, rows: Tensor) -> Tensor:
    """The head's log pignistic probabilities, after any class weights."""
    if class_weight is None:
        return head(rows)
    return with_class_weights(head.evidence(rows), class_weight).log_pignistic()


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
        evidence: Gives the evidence to record, from a head and features.
        novelty: Whether to record the novelty scores.
    """

    def ask(fitted: Head, x: Tensor) -> tuple[Any, Tensor | None]:
        return evidence and evidence(fitted, x), fitted.novelty_score(x) if novelty else None

    if cv is None:
        return HeldOut(rows.labels, *ask(head, rows.features))
    count = at_least(2, "cv", cv)
    if not can_be_split(rows):
        raise ValueError(
            f"cv={cv} needs one support (N, D) with at least 2 different samples, in at least 2 "
            f"groups if there are any. This one is {tuple(rows.features.shape)}."
        )
    folds = cross_fitted(head, rows, count, most=_most_scored(rows, for_thresholds=novelty))
    answers = [(held, *ask(fitted, rows.features[held])) for fitted, held in folds]
    positions, found, scores = zip(*answers, strict=True)
    parts = [rows.features[held] for held in positions]
    join: Any = Mass.cat if isinstance(found[0], Mass) else torch.cat
    return HeldOut(
        rows.labels[torch.cat(positions)],
        evidence and join(found, 0),
        # A new row that equals a training row gets the whole head's score. In discrete data many
        # do, and a threshold between the two scores would turn all of them away.
        torch.cat(scores).maximum(torch.cat([*map(head.novelty_score, parts)]))
        if novelty
        else None,
        parts,
    )


def with_known_class(rows: Support) -> Support:
    """The rows whose label names a single class. A guess must not be scored as the truth."""
    if rows.plausibility is None:
        return without_padding(rows)
    known = (rows.plausibility > 0).sum(-1) == 1
    if not known.any():
        raise ValueError(
            "Every label allows several classes, so no answer can be scored. Pass samples whose "
            "class is known."
        )
    return rows.relabelled(rows.labels).only(known)


def without_padding(rows: Support) -> Support:
    """One table's real rows. A batch keeps its padding."""
    return rows.only(rows.labels >= 0) if rows.padded else rows


def stored_rows(head: Head) -> Support | None:
    """The one table that a head such as `BEKNN` answers from, or None if it keeps none."""
    if not head.keeps_support or head.support.ndim != 2:
        return None
    count, groups = len(head.class_sizes), head.support_groups
    return without_padding(as_support(head.support, head.labels, count, groups=groups))


def has_many_copies(rows: Support) -> bool:
    """Whether over a fifth of the rows of one table repeat an earlier row."""
    return len(row_hashes(rows.features).unique()) < 0.8 * len(rows.labels)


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
