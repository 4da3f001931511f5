"""Choose a tuned fusion's numbers of Gaussians and its weights, from out-of-fold evidence."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import NamedTuple

import torch
from torch import Tensor

from belieftorch.heads.attribute_fusion import Densities
from belieftorch.heads.tuned.attributes import (
    attribute_evidence,
    cross_validate_attributes,
    rows_at_once,
)
from belieftorch.heads.tuned.pruning import worth_keeping
from belieftorch.heads.tuned.view import LARGE_TABLE, SOURCES, VIEWS, View
from belieftorch.mass import ProductMass
from belieftorch.runtime.chunks import in_chunks
from belieftorch.selection.folds import BatchOfFolds
from belieftorch.selection.temperature import search_temperature
from belieftorch.selection.weights import fit_weights
from belieftorch.sources.prior import prior_evidence
from belieftorch.sources.sampling import sample
from belieftorch.support import Support
from belieftorch.transforms.table import TableVectors, varying

# The prior on the weight of a source that is scaled to unit spread: see `fit_weights`.
_PRIOR_WEIGHT = 0.1
_PRIOR_STRENGTH = 3.0
_LEAST_SPREAD = 0.01
# The attributes share one weight. With enough held-out rows each adds its own, held firmly near 0.
_OWN_PRIOR_STRENGTH = 30.0
_ROWS_PER_OWN_WEIGHT = 10
_MOST_OWN_WEIGHTS = 256
_MOST_CELLS = 2**23


class Found(NamedTuple):
    """What cross-validation fits on the way, and the final fit need not fit again.

    Attributes:
        densities: The attributes' densities on all the rows, unless the rows were sampled.
        vectors: For each view, its `embedding`.
    """

    densities: Densities | None = None
    vectors: Mapping[str, TableVectors] = MappingProxyType({})


class Choices(NamedTuple):
    """What tuning decides.

    Attributes:
        components: `(D,)`: the number of Gaussians for each attribute.
        weights: The weights of the D attributes, of the prior, and of each view's `SOURCES`.
    """

    components: Tensor
    weights: Tensor
    found: Found = Found()


class FoldEvidence(NamedTuple):
    """What the sources said about n rows that they were not fitted on.

    Attributes:
        evidence: `(S, C, n)`. The sources are the attributes in `own`, the sum of all the
            attributes, the prior, and then each view's sources.
        rows: Those rows.
        own: The attributes that get a weight of their own.
        varying: `(D,)`: whether each attribute takes more than one value.
        components: `(D,)`: the number of Gaussians for each attribute.
    """

    evidence: Tensor
    rows: Support
    own: Tensor
    varying: Tensor
    components: Tensor
    found: Found


def search(table: Support, max_components: int, categorical: Sequence[int]) -> Choices:
    """Cross-validate every source on shuffled rows, and weigh them by their held-out evidence."""
    if (held := hold_out(table, max_components, categorical)) is None:
        width = table.features.shape[1]
        weights = table.features.new_ones(width + 1 + len(VIEWS) * len(SOURCES))
        return Choices(table.labels.new_ones(width), weights)
    weights = weigh(held, len(sample(table).labels)).to(table.features.dtype)
    return Choices(held.components, weights, held.found)


def hold_out(
    table: Support, max_components: int, categorical: Sequence[int]
) -> FoldEvidence | None:
    """What each source says of each fold that it was fitted without, if there are any folds."""
    rows = sample(table)
    if (folds := BatchOfFolds.of(rows)) is None:
        return None
    scored = len(folds.scored)
    varies = varying(rows.features)
    own = varies.nonzero()[:, 0]
    # With more attributes than rows, mixtures would be most of the work, and fit mostly noise.
    most = max_components if len(own) <= len(rows.labels) else 1
    components, by_fold, whole = cross_validate_attributes(rows, folds, most, categorical)
    affordable = _MOST_CELLS // (scored * rows.num_classes)
    if len(own) > min(scored // _ROWS_PER_OWN_WEIGHT, affordable, _MOST_OWN_WEIGHTS):
        own = own[:0]
    prior = prior_evidence(table.totals.float())[:, None]

    def single(held: Tensor) -> Tensor:
        each = attribute_evidence(by_fold, rows.features[held]).float()
        shared = each.sum(1, keepdim=True)
        return torch.cat([each.index_select(1, own), shared, prior.expand_as(shared)], 1)

    parts = [in_chunks(single, folds.held, rows_at_once(rows, folds), -1, dim=1)]
    with rows.labels.device:
        views = {name: View(name, categorical=categorical) for name in VIEWS}
    for view in views.values():
        parts.append(view.fit(rows, train=folds.train).itemized(rows.features[folds.held]).float())
    # A fold that was cut short may lack a class, and then has no evidence about it.
    evidence = folds.joined(torch.cat(parts, 1)).nan_to_num(neginf=0)
    found = Found(whole if rows is table else None, {n: v.embedding for n, v in views.items()})
    return FoldEvidence(
        evidence, rows.take(folds.joined(folds.held)), own, varies, components, found
    )


def weigh(held: FoldEvidence, num_rows: int) -> Tensor:
    """The weights of the D attributes, of the prior, and of every view's sources."""
    labels, counted, own = held.rows.labels, held.rows.weights, len(held.own)
    spread = held.evidence.var(1, correction=0).mean(1).sqrt().clamp_min(_LEAST_SPREAD)
    # The attributes and the prior are in nats already, so weak evidence is not scaled up.
    spread[: own + 2].clamp_min_(1)
    evidence = held.evidence / spread[:, None, None]
    prior_weights = torch.full_like(spread, _PRIOR_WEIGHT)
    prior_strength = torch.full_like(spread, _PRIOR_STRENGTH)
    prior_weights[:own], prior_strength[:own] = 0, _OWN_PRIOR_STRENGTH
    weights = fit_weights(evidence.permute(2, 0, 1), labels, prior_weights, prior_strength, counted)
    if num_rows > LARGE_TABLE:
        shape = num_rows, len(held.varying)
        kept = worth_keeping(evidence, labels, weights, prior_strength, shape)
        evidence = evidence * kept[:, None, None]
        weights = fit_weights(
            evidence.permute(2, 0, 1), labels, prior_weights * kept, prior_strength, counted
        )
    # The weights were fitted to a softmax. Pignistic probabilities can be up to twice as steep.
    fused = ProductMass((weights[:, None, None] * evidence).sum(0).mT, validate_args=False)
    found = search_temperature(fused, labels, counted, low=-0.7, high=0.7, step=0.05, tolerance=0.1)
    weights = weights / (spread * found.temperature.to(spread.dtype))
    attributes = weights[own] * held.varying
    attributes[held.own] += weights[:own]
    return torch.cat([attributes, weights[own + 1 :]])
