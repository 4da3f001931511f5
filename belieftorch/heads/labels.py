"""Doubtful and set-valued labels: a head's review of them, and the list of those that it doubts."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.geometry import default_weight
from belieftorch.runtime.precision import working_dtype
from belieftorch.selection.copies import groups_of, independent_weights
from belieftorch.selection.folds import FOLDS, cross_fitted, folds_for
from belieftorch.selection.labels import calibrated_posterior, soft_posterior
from belieftorch.sources.judge import Judge
from belieftorch.sources.soft_means import gram_if_faster, soft_mean_cosines
from belieftorch.support import Support
from belieftorch.transforms import Center, Compose, Sphere
from belieftorch.transforms.base import row_mean

# Larger classes may be more than one cluster, which a mean cannot describe.
_LARGE_CLASS = 20
# The judge learns from a group of up to this many rows as from one, which may be mislabelled.
_MOST_REPEATS = 4
# Cosines with soft means are multiplied by this share of the weights' sum, chosen on val classes.
_REVIEW_SHARE = 0.5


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


def cross_validated_review(support: Support, categorical: Sequence[int], *, trust: bool) -> Tensor:
    """Each row's posterior, from its label and a `Judge` that was fitted on the other folds.

    A batch is reviewed one table at a time. The label of a row stands if the other folds lack its
    class, since that is no evidence against it.
    """
    given = support.stated(working_dtype(support.features))
    if support.labels.ndim > 1:
        tables = (cross_validated_review(t, categorical, trust=trust) for t in _tables(support))
        return torch.stack([*tables])
    real, named = (support.labels >= 0).nonzero()[:, 0], given.any(0).nonzero()[:, 0]
    rows, posterior = support.take(real), given / given.sum(-1, keepdim=True).clamp_min(1)
    count, judge = folds_for(rows), Judge(rows, categorical)
    groups, estimates = groups_of(rows, count), torch.zeros_like(given[real])
    judged = torch.zeros_like(real, dtype=torch.bool)
    _, members, sizes = groups.unique(return_inverse=True, return_counts=True)
    shares = 1 / sizes.clamp_max(_MOST_REPEATS)[members, None].float()
    thinned = replace(rows, weights=rows.weighted(shares)[:, 0])
    for fitted, held in cross_fitted(judge, thinned, count, most=len(real), groups=groups):
        estimates[held] = fitted(rows.features[held]).to(given.dtype)
        judged[held] = (given[real[held]] * fitted.knows).any(-1)
    if judged.any():
        cells, rows = (real[judged, None], named), replace(rows, groups=groups).take(judged)
        estimates, stated = estimates[judged][:, named], given[cells]
        counted = independent_weights((estimates * stated).sum(-1), rows.weights, rows.groups)
        counted = torch.ones_like(stated[:, 0]) if counted is None else counted.to(stated)
        posterior[cells] = calibrated_posterior(
            estimates, stated, counted, trust=trust, confusions=support.for_audit
        )
    return posterior


def is_few_shot(support: Support) -> bool:
    """Whether the classes' soft means may judge the labels.

    The classes must be small, and no row may have a group or a copy to vouch for its label. An
    audit never uses them, since its doubts must be probabilities.
    """
    if support.groups is not None or support.for_audit:
        return False
    if sum(support.sizes) >= _LARGE_CLASS * sum(size > 0 for size in support.sizes):
        return False
    if support.labels.ndim > 1:
        return True
    rows = support.without_padding()
    return len(groups_of(rows, FOLDS).unique()) == len(rows.labels)


def soft_mean_review(support: Support, weight: Tensor | None, *, trust: bool) -> Tensor:
    """Each row's posterior, from its cosine with each class's soft mean without the row.

    It takes a whole batch of few-shot episodes at once. So few rows cannot show how far to believe
    the cosines, and the result is too sure where they deserve less.

    Args:
        support: Embeddings.
        weight: For rows that an adapted `BestHead` has transformed, the sum of its weights.
        trust: Take the labels to be reliable.
    """
    given, rows = support.stated(support.features.dtype).mT, support.features
    if weight is None:
        rows = Compose([Sphere(), Center(), Sphere()]).fit(rows, support.labels)(rows)
        weight = default_weight((support.labels >= 0).sum(-1)[..., None, None].to(rows))
    gram = gram_if_faster(rows)
    # The only row of a class has no other to vouch for it, which is no evidence against it.
    judged = support.counts.gather(-1, support.labels.clamp_min(0))[..., None, :] > 1
    empty = torch.zeros_like(given[..., :1]).masked_fill(~given.any(-1, keepdim=True), -math.inf)
    # With few features the rows fill a small part of the sphere, and all cosines are near 1.
    spread = 1 - row_mean(rows, support.labels).square().sum(-1, keepdim=True)
    scale = _REVIEW_SHARE * weight * judged / spread.clamp_min(1e-3)

    def logits(shares: Tensor) -> Tensor:
        cosines = soft_mean_cosines(support.weighted(shares.mT).mT, rows, gram)
        return torch.addcmul(empty, scale, cosines)

    return soft_posterior(logits, given, trust=trust).mT


def audit_of(support: Support, posterior: Tensor, classes: Tensor | None) -> Audit:
    """Every labelled row of one table, ranked. `classes` renumbers the classes, if it is given."""
    stated = support.stated(posterior.dtype) == 1
    doubt = posterior.masked_fill(stated, 0).sum(-1).masked_fill(support.labels < 0, -1)
    rows = doubt.argsort(descending=True, stable=True)[: int((support.labels >= 0).sum())]
    labels = [posterior.masked_fill(out, -1).argmax(-1)[rows] for out in (~stated, stated)]
    given, suggested = (own if classes is None else classes[own] for own in labels)
    return Audit(rows, given, suggested, doubt[rows].clamp_max(1))


def _tables(batch: Support) -> list[Support]:
    """The supports along a batch's first dimension."""
    weights = None if batch.weights is None else batch.weights.expand(batch.labels.shape)
    whole = replace(batch, groups=None, weights=weights)
    return [replace(whole.take(i), groups=batch.groups) for i in range(len(batch.labels))]
