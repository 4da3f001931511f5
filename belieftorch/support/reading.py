"""Make a `Support` from features and labels, in any of the forms that a head takes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.support.base import Support, layout, on_host
from belieftorch.support.checks import common_batch
from belieftorch.support.soft_labels import as_plausibility, first_guess

_MOST_COPIES = 100


def as_support(
    features: Tensor | Support, labels: Any, num_classes: int | None, *, groups: Any = None
) -> Support:
    """Check a head's training input. With labels this reads from the device once.

    Args:
        features: ``(*batch, N, D)``, or ``(*batch, C, shot, D)`` without labels. A `Support` is
            taken as it is.
        labels: `(N,)` or `(*batch, N)`; a boolean mask `(*batch, N, C)`; a mass function of batch
            shape `(*batch, N)`; or None.
        num_classes: C, when it is not one more than the largest label.
        groups: `(N,)` integers: rows of one group must share a fold.
    """
    if groups is not None:
        return _grouped(as_support(features, labels, num_classes), groups)
    if isinstance(features, Support):
        if labels is not None:
            raise ValueError("A Support holds its own labels. Pass it alone.")
        if num_classes in (None, features.num_classes):
            return features
        return restored(features, num_classes)
    if not isinstance(features, Tensor):
        raise TypeError(
            f"The support must be a tensor, not {type(features).__name__}. Use torch.as_tensor, "
            "or an estimator such as BEKNNClassifier, which takes arrays."
        )
    if labels is None:
        return _from_episode(features, num_classes)
    if (plausibility := as_plausibility(labels, features)) is not None:
        return _soft_support(features, plausibility, num_classes)
    labels = _as_labels(labels, features)
    # One transfer brings the labels to the host, where they are checked and counted.
    known = on_host(labels)
    lowest, highest = int(known.min()), int(known.max())
    if lowest < -1 or highest < 0:
        raise ValueError(
            f"Labels must be 0..C-1, with -1 for padding, but they run from {lowest} to {highest}."
        )
    if num_classes is not None and highest >= num_classes:
        raise ValueError(f"The label {highest} is too large for num_classes={num_classes}.")
    if num_classes is None and highest >= max(known.shape[-1], 2**20):
        raise ValueError(
            f"The label {highest} would make that many classes. Number the classes 0..C-1, with "
            "torch.unique(labels, return_inverse=True)."
        )
    batch = common_batch(features.shape[:-2], labels.shape[:-1])
    features, labels = features.expand(*batch, *features.shape[-2:]), labels.expand(*batch, -1)
    return Support(features, labels, **layout(known, num_classes or highest + 1))


def _soft_support(features: Tensor, plausibility: Tensor, num_classes: int | None) -> Support:
    """A support whose labels leave each class plausible to the degree `(*batch, N, C)`."""
    count = plausibility.shape[-1]
    if num_classes is not None and num_classes < count:
        raise ValueError(
            f"The labels are over {count} classes, more than num_classes={num_classes}."
        )
    plausibility = pad(plausibility, (0, (num_classes or count) - count))
    # A class counts as empty unless some label ranks it first, ahead of another class. Otherwise
    # rows whose label allows every class would fill it.
    named = ((plausibility == 1) & (plausibility[..., :count] < 1).any(-1, True)).any(-2, True)
    plausibility = plausibility * (named | ~named.any(-1, True))
    support = as_support(features, first_guess(plausibility), num_classes or count)
    if not ((plausibility > 0).sum(-1) > 1).any():
        return support
    return replace(support, plausibility=plausibility.expand(*support.labels.shape, -1))


def restored(rows: Support, num_classes: int | None) -> Support:
    """The support with its classes counted anew, after its labels or plausibilities were edited."""
    if rows.plausibility is None:
        found = as_support(rows.features, rows.labels, num_classes)
    else:
        found = _soft_support(rows.features, rows.plausibility, num_classes)
    return replace(found, groups=rows.groups, weights=rows.weights, shards=rows.shards)


def joined(first: Support, second: Support) -> Support:
    """The rows of two tables. Beside rows that have groups or weights, one without is its own
    group, and has the weight 1."""
    if second.features.ndim != 2:
        raise ValueError(f"Add samples of shape (n, D), not {tuple(second.features.shape)}.")
    parts, count = (first, second), max(first.num_classes, second.num_classes)

    def field(name: str, default: Callable[[Support, Tensor], Tensor] | None = None) -> Any:
        given = [getattr(part, name) for part in parts]
        if (known := next((g for g in given if g is not None), None)) is None:
            return None
        pairs = zip(parts, given, strict=True)
        return torch.cat([default(p, known) if default and g is None else g for p, g in pairs])

    def own_groups(part: Support, known: Tensor) -> Tensor:
        # Below all the others, where a group that is added later is least likely to be.
        return known.min().clamp_max(0) - 1 - torch.arange(len(part.labels), device=known.device)

    rows = Support(field("features"), field("labels"), (), groups=field("groups", own_groups))
    rows = replace(rows, weights=field("weights", lambda p, known: known.new_ones(len(p.labels))))
    if first.plausibility is not None or second.plausibility is not None:
        soft = torch.cat([pad(p.stated(torch.float32), (0, count - p.num_classes)) for p in parts])
        rows = replace(rows, plausibility=soft)
    return restored(rows, count)


def repeated(rows: Support) -> Support:
    """One table with whole copies of its rows in place of their weights, for a model without any.

    Each row's rounding error is carried to the next row of its class, which keeps at least one.
    """
    if rows.weights is None:
        return rows
    wanted = rows.weighted(rows.membership(torch.float32)).cpu().clamp_max(_MOST_COPIES).cumsum(0)
    reached = pad(wanted.round().maximum(wanted.sign()), (0, 0, 1, 0))
    copies = torch.repeat_interleave(reached.diff(dim=0).sum(1).long()).to(rows.labels.device)
    return replace(rows, weights=None).take(copies)


def _grouped(support: Support, groups: Any) -> Support:
    groups = torch.as_tensor(groups, device=support.labels.device)
    if groups.is_floating_point() or groups.ndim != 1 or groups.shape != support.labels.shape:
        raise ValueError(
            f"groups must be one integer for each row of a support (N, D), but they are "
            f"{groups.dtype} of shape {tuple(groups.shape)}, for {tuple(support.features.shape)}."
        )
    return replace(support, groups=groups.long())


def _from_episode(features: Tensor, num_classes: int | None) -> Support:
    if features.ndim < 3 or 0 in features.shape[-3:]:
        raise ValueError(
            f"Without labels the support must be (*batch, classes, shot, D), but it is "
            f"{tuple(features.shape)}. Pass labels with a support of shape (*batch, N, D)."
        )
    way, shot = features.shape[-3:-1]
    if num_classes is not None and num_classes < way:
        raise ValueError(f"The support has {way} classes, more than num_classes={num_classes}.")
    labels = torch.arange(way * shot, device=features.device) // shot
    empty = (num_classes or way) - way
    return Support(
        features.flatten(-3, -2),
        labels.expand(*features.shape[:-3], -1),
        (shot,) * way + (0,) * empty,
        None if empty else shot,
        padded=False,
    )


def _as_labels(labels: Tensor, features: Tensor) -> Tensor:
    if not isinstance(labels, Tensor):
        labels = torch.as_tensor(labels)
    if labels.is_floating_point():
        raise ValueError(
            f"Labels must be integers, not {labels.dtype}. Use labels.long(), or for soft labels "
            "SingletonMass.from_probabilities(labels)."
        )
    if features.ndim < 2 or 0 in features.shape:
        raise ValueError(
            f"The support must be (*batch, N, D) and not empty, but it is {tuple(features.shape)}."
        )
    if labels.shape[-1:] != features.shape[-2:-1]:
        raise ValueError(
            f"Labels of shape {tuple(labels.shape)} do not match a support of shape "
            f"{tuple(features.shape)}: each of its {features.shape[-2]} samples needs one label."
        )
    return labels.to(features.device, torch.int64)
