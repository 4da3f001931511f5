"""A support made ready for queries: transformed, and passed through a head's `learn`."""

import copy
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from belieftorch.heads.labels import Audit, audit_of
from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.stamps import NO_STAMP, Stamp
from belieftorch.runtime.tracing import is_tracing
from belieftorch.selection.copies import row_hashes
from belieftorch.selection.folds import can_be_split
from belieftorch.sources.absent import Present, compacted, spread_logs
from belieftorch.support import Support, as_support, as_working, hardened

State = TypeVar("State")

# With fewer empty classes than this, leaving them out saves less than it costs.
_MANY_EMPTY = 32


class Fitted(NamedTuple, Generic[State]):
    """All that a head needs to answer queries.

    Attributes:
        state: What the head's `learn` returned.
        width: D, before the transform.
        num_classes: The classes that the state knows.
        device: Where the state is.
        batch: The support's batch shape.
        itemsize: The bytes of one of the support's values.
        transform: The fitted transform that the support went through, if any.
        present: Where the state's classes are among all of them, if empty ones were left out.
        audit: For a head that keeps no support, what its review of the labels found.
        rows: For a head that keeps its support, that support.
        stamp: What a stored fit depended on.
        posterior: `(*batch, N, C)`: the result of the review of the labels, if there was one.
        keys: For one table whose labels were doubted, a hash of each row.
    """

    state: State
    width: int
    num_classes: int
    device: torch.device
    batch: tuple[int, ...] = ()
    itemsize: int = 8
    transform: Any = None
    present: Present | None = None
    audit: Audit | None = None
    rows: Support | None = None
    stamp: Stamp = NO_STAMP
    posterior: Tensor | None = None
    keys: Tensor | None = None


def learned(
    head: Any, support: Support, transform: Any, posterior: Tensor | None = None
) -> Fitted[Any]:
    """Learn from a support, differentiably and without changing the head or the transform.

    The `posterior` of an earlier fit on these rows takes the place of a review.
    """
    given, raw, audit = support, support.features, None
    review: dict[str, Any] = {}
    support, transform, present = prepared(head, support, transform)
    if needs_review(head, support):
        if posterior is None:
            own = _reviewed(head, support, trust=head.trust_labels).contiguous()
        else:
            own = posterior if present is None else posterior[..., present.classes]
            own = own.to(support.features)
        review["posterior"] = spread_logs(own, present, 0)
        if not head.trust_labels and raw.ndim == 2:
            review["keys"] = _keys(given)
            if not head.keeps_support:
                audit = _audit(head, support, present)
        support = _relabelled(head, support, own)
    shapes = raw.shape[-1], support.num_classes, raw.device, tuple(raw.shape[:-2])
    found = transform, present, audit
    return Fitted(head.learn(support), *shapes, raw.element_size(), *found, **review)


def needs_review(head: Any, rows: Support) -> bool:
    """Whether the labels are soft, or the head doubts them."""
    return rows.plausibility is not None or not (head.trust_labels or rows.reviewed)


def posterior_of(head: Any, rows: Support, transform: Any) -> Tensor:
    """`(*batch, N, C)`: the head's review of rows as they were given, over all their classes."""
    rows, _, present = prepared(head, rows, transform)
    return spread_logs(_reviewed(head, rows, trust=head.trust_labels), present, 0)


def as_corrected(head: Any, rows: Support) -> Support:
    """One table with the labels that a fitted head would learn from, for copies to be fitted on.

    The copies then need no review of their own. Nor is there any here for the rows of the fit.
    """
    if head.trust_labels:
        return rows
    fitted = head._current_fit()
    known = fitted.keys is not None and fitted.posterior.shape[-1] == rows.num_classes
    known = known and torch.equal(fitted.keys, _keys(rows))
    posterior = fitted.posterior if known else posterior_of(head, rows, fitted.transform)
    return replace(_relabelled(head, rows, posterior), reviewed=True)


@torch.no_grad()
def audited(head: Any, rows: Support, transform: Any) -> Audit:
    """Every labelled row of one table, ranked by the head's review."""
    if rows.features.ndim != 2:
        raise ValueError("audit takes one support (N, D), not a batch of them.")
    if rows.groups is not None and not can_be_split(rows):
        raise ValueError("All the rows are in one group, so none judges another. Give no groups.")
    rows, _, present = prepared(head, rows, transform)
    return _audit(head, rows, present)


def _audit(head: Any, rows: Support, present: Present | None) -> Audit:
    posterior = _reviewed(head, replace(rows, for_audit=True), trust=False)
    return audit_of(rows, posterior, present and present.classes)


def prepared(head: Any, support: Support, transform: Any) -> tuple[Support, Any, Present | None]:
    """The support as the head's hooks take it, the fitted transform, and the present classes."""
    raw, present = support.features, None
    if raw.numel() == 0:
        # An empty batch of episodes gets an empty answer, shaped by a stand-in support.
        labels = torch.arange(raw.shape[-2], device=raw.device) % support.num_classes
        support = as_support(raw.new_zeros(raw.shape[-2:]), labels, support.num_classes)
    if head.keeps_support:
        features = as_working(support).features
        if not getattr(transform, "is_fitted", True):
            transform = copy.deepcopy(transform).fit(features, support.labels)
        support = replace(support, features=transformed(features, transform))
    many = support.sizes.count(0) > _MANY_EMPTY and support.plausibility is None
    if many and head.skips_empty_classes and support.shards is None:
        support, present = compacted(support)
    return support, transform, present


def _reviewed(head: Any, support: Support, *, trust: bool) -> Tensor:
    """The head's `review` of a prepared support, outside autograd."""
    if support.shards is not None or is_tracing():
        raise ValueError(
            "Doubtful and set-valued labels cannot be reviewed in a sharded head, a compiled graph "
            "or a torch.func transform. Fit a plain head first, or use the labels from its audit."
        )
    with torch.no_grad():
        return head.review(replace(support, features=support.features.detach()), trust=trust)


def _relabelled(head: Any, support: Support, posterior: Tensor) -> Support:
    """The support with each row's most probable class."""
    support = support.relabelled(hardened(posterior, support.stated(posterior.dtype)))
    # A Fusion hands the support on to its sources, which could not save the posterior.
    return replace(support, posterior=posterior if head.keeps_support else None)


def _keys(rows: Support) -> Tensor:
    return row_hashes(rows.features) + rows.labels


def transformed(features: Tensor, transform: Any) -> Tensor:
    """The features through the transform, if there is one, in float32 or float64."""
    features = features.to(working_dtype(features))
    if transform is None:
        return features
    # A module that was cast to another precision takes its input in that precision.
    weight = next((p for p in transform.parameters() if p.is_floating_point()), features)
    result = transform(features.to(weight.dtype))
    return result.to(working_dtype(result))
