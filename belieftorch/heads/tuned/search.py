"""Choose a tuned fusion's numbers of Gaussians and its weights, from out-of-fold evidence."""

from itertools import compress
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.tuned.attributes import (
    attribute_evidence,
    cross_validate_attributes,
    rows_at_once,
)
from belieftorch.heads.tuned.pruning import worth_keeping
from belieftorch.heads.tuned.sources import NOVELTY_VIEW, Choices, Table
from belieftorch.heads.tuned.view import LARGE_TABLE, SOURCES, VIEWS, View
from belieftorch.mass import ProductMass
from belieftorch.runtime.chunks import in_chunks
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.selection.temperature import search_temperature
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.points.ridge import CENTRES
from belieftorch.sources.points.rows import varying
from belieftorch.sources.prior import prior_evidence

# The prior on the weight of a source that is scaled to unit spread: see `fit_weights`.
_USUAL = 0.1
_STIFFNESS = 3.0
_LEAST_SPREAD = 0.01
# The attributes share one weight. With enough held-out rows each adds its own, held firmly near 0.
_OWN_STIFFNESS = 30.0
_ROWS_PER_OWN_WEIGHT = 10
_MOST_OWN_WEIGHTS = 256
_MOST_CELLS = 2**23


class HeldOut(NamedTuple):
    """What the sources said about n rows that they were not fitted on.

    Attributes:
        evidence: `(S, C, n)`. The sources are the attributes in `own`, the sum of all the
            attributes, the prior, and then each view's sources.
        labels: `(n,)`.
        own: The attributes that get a weight of their own.
        varying: `(D,)`: whether each attribute takes more than one value.
        components: `(D,)`: the number of Gaussians for each attribute.
    """

    evidence: Tensor
    labels: Tensor
    own: Tensor
    varying: Tensor
    components: Tensor


def search(table: Table, max_components: int) -> Choices:
    """Cross-validate every source, and weigh the sources by their evidence on held-out rows."""
    rows, width = table.sample, table.rows.features.shape[1]
    if (folds := BatchOfFolds.of(rows.support())) is None:
        weights = rows.features.new_ones(width + 1 + len(VIEWS) * len(SOURCES))
        return Choices(rows.labels.new_ones(width), weights, (*VIEWS,))
    held = hold_out(table, folds, max_components)
    weights = weigh(held, len(rows.labels)).to(rows.features.dtype)
    single, joint = weights[: width + 1], weights[width + 1 :].view(len(VIEWS), -1)
    # A view without any weight is neither fitted nor stored.
    used = [any(w) or name == NOVELTY_VIEW for name, w in zip(VIEWS, joint.tolist(), strict=True)]
    weights = torch.cat([single, *compress(joint, used)])
    return Choices(held.components, weights, (*compress(VIEWS, used),))


def hold_out(table: Table, folds: BatchOfFolds, max_components: int) -> HeldOut:
    """Fit every source without each fold, and record its evidence on that fold."""
    rows, scored = table.sample, len(folds.scored)
    varies = varying(rows.features)
    own = varies.nonzero()[:, 0]
    # With more attributes than rows, mixtures would be most of the work, and fit mostly noise.
    most = max_components if len(own) <= len(rows.labels) else 1
    components, by_fold, whole = cross_validate_attributes(rows, folds, most, table.categorical)
    table.attributes = whole if len(rows.labels) == len(table.rows.labels) else None
    affordable = _MOST_CELLS // (scored * rows.num_classes)
    if len(own) > min(scored // _ROWS_PER_OWN_WEIGHT, affordable, _MOST_OWN_WEIGHTS):
        own = own[:0]
    prior = prior_evidence(table.rows.counts.float())[:, None]

    def single(held: Tensor) -> Tensor:
        each = attribute_evidence(by_fold, rows.features[held]).float()
        shared = each.sum(1, keepdim=True)
        return torch.cat([each.index_select(1, own), shared, prior.expand_as(shared)], 1)

    parts = [in_chunks(single, folds.held, rows_at_once(rows, folds), -1, dim=1)]
    # Half the centres take a quarter of the time, and are enough to judge the kernel by.
    centres = CENTRES if folds.train.shape[1] <= CENTRES else CENTRES // 2
    for name in VIEWS:
        view = View().fit(table.coordinates(name), name, centres, folds.train)
        parts.append(view(rows.features[folds.held]).float())
    # A fold that was cut short may lack a class, and then has no evidence about it.
    evidence = folds.joined(torch.cat(parts, 1)).nan_to_num(neginf=0)
    return HeldOut(evidence, folds.joined(rows.labels[folds.held]), own, varies, components)


def weigh(held: HeldOut, num_rows: int) -> Tensor:
    """The weights of the D attributes, of the prior, and of every view's sources."""
    labels, own = held.labels, len(held.own)
    spread = held.evidence.var(1, correction=0).mean(1).sqrt().clamp_min(_LEAST_SPREAD)
    # The attributes and the prior are in nats already, so weak evidence is not scaled up.
    spread[: own + 2].clamp_min_(1)
    evidence = held.evidence / spread[:, None, None]
    usual, stiffness = torch.full_like(spread, _USUAL), torch.full_like(spread, _STIFFNESS)
    usual[:own], stiffness[:own] = 0, _OWN_STIFFNESS
    weights = fit_weights(evidence.permute(2, 0, 1), labels, usual, stiffness)
    if num_rows > LARGE_TABLE:
        kept = worth_keeping(evidence, labels, weights, stiffness, (num_rows, len(held.varying)))
        evidence = evidence * kept[:, None, None]
        weights = fit_weights(evidence.permute(2, 0, 1), labels, usual * kept, stiffness)
    # The weights were fitted to a softmax. Pignistic probabilities can be up to twice as steep.
    fused = ProductMass((weights[:, None, None] * evidence).sum(0).mT, validate_args=False)
    found = search_temperature(fused, labels, low=-0.7, high=0.7, step=0.05, tolerance=0.1)
    weights = weights / (spread * found.temperature.to(spread.dtype))
    attributes = weights[own] * held.varying
    attributes[held.own] += weights[:own]
    return torch.cat([attributes, weights[own + 1 :]])
