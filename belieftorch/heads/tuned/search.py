"""Choose a fusion's component counts and weights from out-of-fold evidence."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.tuned.attributes import (
    attribute_evidence,
    cross_validate_attributes,
    in_parts,
)
from belieftorch.heads.tuned.rows import MOST_ROWS, Rows, varying
from belieftorch.heads.tuned.sources import NOVELTY_VIEW, VIEWS, Choices, prior_evidence
from belieftorch.heads.tuned.view import SOURCES, View
from belieftorch.mass import ProductMass
from belieftorch.selection.temperature import fit_temperature
from belieftorch.selection.weights import fit_weights

# For a source scaled to unit spread: its weight before any data, and how firmly it is held there.
_USUAL = 0.1
_STIFFNESS = 3.0
# An attribute's own weight is on top of one that all share, and is held near 0 more firmly.
_OWN_STIFFNESS = 30.0
_ROWS_PER_OWN_WEIGHT = 10
_MOST_CELLS = 2**23
_MOST_OWN_WEIGHTS = 256
_LEAST_SPREAD = 0.01


class HeldOut(NamedTuple):
    """What the sources said about n rows that they were not fitted on.

    Attributes:
        evidence: ``(n, S, classes that have rows)``, in float64: the attributes in ``own``, the sum
            of all the attributes, the prior, and then each view's sources.
        labels: ``(n,)``, numbering those classes.
        components: ``(D,)``: the attributes' component counts.
        varying: ``(D,)``: the attributes that are not constant.
        own: ``(D,)``: those that get a weight of their own: all of them if the rows suffice.
    """

    evidence: Tensor
    labels: Tensor
    components: Tensor
    varying: Tensor
    own: Tensor


def search(rows: Rows, max_components: int, categorical: Sequence[int]) -> Choices:
    """Cross-validate every source, and weigh them by what they said about the held-out rows."""
    counts, width, views = rows.counts, rows.features.shape[1], tuple(sorted(VIEWS))
    if counts.max() == 1 or counts.count_nonzero() == 1:
        weights = rows.features.new_ones(width + 1 + len(views) * len(SOURCES))
        return Choices(counts.new_ones(width), weights, views)
    held = hold_out(rows, max_components, categorical)
    weights = weigh(held).to(rows.features.dtype)
    # A view that is not needed is neither fitted nor stored.
    used = weights[width + 1 :].view(len(views), -1).any(1)
    used[views.index(NOVELTY_VIEW)] = True
    kept = torch.cat([used.new_ones(width + 1), used.repeat_interleave(len(SOURCES))])
    return Choices(held.components, weights[kept], tuple(compress(views, used.tolist())))


def hold_out(rows: Rows, max_components: int, categorical: Sequence[int]) -> HeldOut:
    """Fit everything, the scalings too, without each fold, and record its evidence on the fold."""
    prior, present = prior_evidence(rows.counts.double()), rows.counts > 0
    rows = rows.sample(MOST_ROWS)
    folds, varies = rows.folds(), varying(rows.features)
    labels = torch.cat([rows.labels[held] for _, held in folds])
    # With more attributes than rows, mixtures would be most of the work and fit mostly chance.
    largest = max_components if varies.sum() <= len(rows.labels) else 1
    components, heads = cross_validate_attributes(rows, folds, largest, categorical)
    affordable = _MOST_CELLS // (len(labels) * rows.num_classes)
    most = min(len(labels) // _ROWS_PER_OWN_WEIGHT, affordable, _MOST_OWN_WEIGHTS)
    own = varies & (varies.sum() <= most)
    single, joint = [], []
    for head, (train, held) in zip(heads, folds, strict=True):
        for part in in_parts(held, rows):
            each = attribute_evidence(head, rows.features[part], present)
            shared = each.sum(1, keepdim=True)
            single.append(torch.cat([each[:, own], shared, prior.expand_as(shared)], 1))
        known = rows.take(train)
        views = (View().fit(known, name, VIEWS[name], categorical) for name in sorted(VIEWS))
        joint.append(torch.cat([v(rows.features[held], present, torch.float32) for v in views], 1))
    evidence = torch.cat([torch.cat(single), torch.cat(joint)], 1)[..., present]
    return HeldOut(evidence, (present.cumsum(0) - 1)[labels], components, varies, own)


def weigh(held: HeldOut) -> Tensor:
    """The weights of all the attributes, the prior, and every view's sources."""
    evidence, labels, own = held.evidence, held.labels, int(held.own.sum())
    spread = evidence.var(2, correction=0).mean(0).sqrt().clamp_min(_LEAST_SPREAD)
    # These are in nats already, and weak evidence in nats should stay weak.
    spread[: own + 2].clamp_min_(1)
    usual, stiffness = torch.full_like(spread, _USUAL), torch.full_like(spread, _STIFFNESS)
    usual[:own], stiffness[:own] = 0, _OWN_STIFFNESS
    weights = fit_weights(evidence / spread[:, None], labels, usual, stiffness) / spread
    # Near a tie, pignistic probabilities are up to twice as steep as the softmax that was fitted.
    temperature = fit_temperature(ProductMass(weights @ evidence, validate_args=False), labels)
    weights /= min(max(temperature, 0.5), 2)
    attributes = weights[own] * held.varying
    attributes[held.own] += weights[:own]
    return torch.cat([attributes, weights[own + 1 :]])
