"""Doubtful and set-valued labels: a head's review of them, and the list of those that it doubts."""

import copy
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.runtime.notices import withheld
from belieftorch.runtime.precision import working_dtype
from belieftorch.selection.folds import FOLDS, assign_folds, cross_fitted
from belieftorch.selection.labels import calibrated_posterior
from belieftorch.support import Support, hardened

_ROUNDS = 3


class Audit(NamedTuple):
    """The n rows whose labels are in doubt, the most doubtful first.

    Attributes:
        rows: `(n,)`: their positions in the training data.
        given: `(n,)`: their labels; of a set-valued label, the most probable member.
        suggested: `(n,)`: the most probable of the other classes.
        doubt: `(n,)`: the probability that the label is wrong.

    Example:
        >>> import torch
        >>> from belieftorch import BEKNN
        >>> labels = torch.arange(40) % 2
        >>> features = 5 * labels[:, None] + torch.linspace(0, 1, 40)[:, None]
        >>> labels[7] = 0
        >>> audit = BEKNN().fit(features, labels).audit()
        >>> audit.rows, audit.suggested
        (tensor([7]), tensor([1]))
    """

    rows: Any
    given: Any
    suggested: Any
    doubt: Any

    def above(self, threshold: float) -> "Audit":
        """Only the rows whose doubt is at least `threshold`."""
        if isinstance(threshold, bool) or not 0 <= threshold <= 1:
            raise ValueError(f"threshold must be a probability from 0 to 1, not {threshold!r}.")
        count = int((self.doubt >= threshold).sum())
        return Audit(*(part[:count] for part in self))


def cross_validated_review(head: Any, support: Support, *, trust: bool) -> Tensor:
    """Each row's posterior, from copies of the head that were fitted on the other folds.

    The copies are fitted again on the corrected labels, for up to three rounds. A round counts
    only if its predictions agree with more of the given labels: a weak head would otherwise drift
    toward its own mistakes.
    """
    given = support.stated(working_dtype(support.features))
    support = replace(support, plausibility=None)
    judge = _tuned_once(head, support)
    posterior, best = given, given.new_full((), -1)
    for _ in range(_ROUNDS):
        scores = _held_out_scores(head, judge, support).to(given.dtype)
        agreed = given.gather(-1, scores.argmax(-1, keepdim=True)).sum(-2, keepdim=True)
        found = calibrated_posterior(scores, support.labels, given, trust=trust)
        posterior, best = found.where(agreed >= best, posterior), best.maximum(agreed)
        labels = hardened(posterior, given)
        if torch.equal(labels, support.labels):
            break
        support = support.relabelled(labels)
    return posterior


def audit_of(support: Support, posterior: Tensor, classes: Tensor | None) -> Audit:
    """Every labelled row of one table, ranked. `classes` renumbers the classes, if it is given."""
    stated = support.stated(posterior.dtype) == 1
    doubt = posterior.masked_fill(stated, 0).sum(-1).masked_fill(support.labels < 0, -1)
    rows = doubt.argsort(descending=True, stable=True)[: int((support.labels >= 0).sum())]
    labels = [posterior.masked_fill(out, -1).argmax(-1)[rows] for out in (~stated, stated)]
    given, suggested = (own if classes is None else classes[own] for own in labels)
    return Audit(rows, given, suggested, doubt[rows].clamp_max(1))


def _tuned_once(head: Any, support: Support) -> Any:
    """For a head that searches for its settings: a fitted copy, whose `refit` keeps them."""
    if head.keeps_support or support.labels.ndim > 1 or not hasattr(head, "refit"):
        return None
    judge = copy.deepcopy(head)
    judge._stored_fit, judge.trust_labels = None, True
    with withheld():
        judge._fit_support(support)
    return judge


def _held_out_scores(head: Any, judge: Any, support: Support) -> Tensor:
    """`(*batch, N, C)`: each row's log-plausibilities from a fit without its fold."""
    features, labels = support.features, support.labels
    scores = features.new_zeros(*labels.shape, support.num_classes, dtype=working_dtype(features))
    if judge is not None:
        real = (labels >= 0).nonzero()[:, 0]
        for fitted, rows in cross_fitted(judge, support.take(real), most=len(real)):
            found = fitted.evidence(features[real[rows]]).log_contour()
            scores[real[rows]] = found.to(scores.dtype)
        return _lone_rows_unjudged(scores, support)
    fold_of = assign_folds(support)
    for fold in range(FOLDS):
        held = (fold_of == fold) & (labels >= 0)
        if not held.any() or not (labels.masked_fill(held, -1) >= 0).any(-1).all():
            continue
        with withheld():
            state = head.learn(support.relabelled(labels.masked_fill(held, -1)))
        if labels.ndim == 1:
            scores[held] = head.weigh(features[held], state).log_contour().to(scores.dtype)
        else:
            scores = head.weigh(features, state).log_contour().where(held[..., None], scores)
    return _lone_rows_unjudged(scores, support)


def _lone_rows_unjudged(scores: Tensor, support: Support) -> Tensor:
    """The only row of a class has no other to vouch for it, which is no evidence against it."""
    alone = support.counts.gather(-1, support.labels.clamp_min(0)) == 1
    return scores.masked_fill(alone[..., None], 0)
