"""Make a `Support` from features and labels, in any of the forms that a head takes."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.runtime.tracing import is_transforming, unwrapped_array
from belieftorch.support.base import Support
from belieftorch.support.checks import common_batch
from belieftorch.support.soft_labels import as_plausibility, first_guess


def as_support(features: Tensor, labels: Any, num_classes: int | None) -> Support:
    """Check a head's training input. With labels this reads from the device once.

    Args:
        features: ``(*batch, N, D)``, or ``(*batch, C, shot, D)`` without labels.
        labels: `(N,)` or `(*batch, N)`; a boolean mask `(*batch, N, C)`; a mass function of batch
            shape `(*batch, N)`; or None.
        num_classes: C, when it is not one more than the largest label.
    """
    if not isinstance(features, Tensor):
        raise TypeError(
            f"The support must be a tensor, not {type(features).__name__}. Use torch.as_tensor, "
            "or an estimator such as BEKNNClassifier, which takes arrays."
        )
    if labels is None:
        return _from_episode(features, num_classes)
    if (plausibility := as_plausibility(labels, features)) is not None:
        return soft_support(features, plausibility, num_classes)
    labels = _as_labels(labels, features)
    # One transfer brings the labels to the host, where they are checked and counted.
    known = _on_host(labels)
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
    sizes = _largest_sizes(known.reshape(-1, known.shape[-1]), num_classes or highest + 1)
    batch = common_batch(features.shape[:-2], labels.shape[:-1])
    features = features.expand(*batch, *features.shape[-2:])
    in_order = min(sizes) == max(sizes) and sum(sizes) == known.shape[-1]
    shot = sizes[0] if in_order and (known == np.arange(sum(sizes)) // sizes[0]).all() else None
    return Support(features, labels.expand(*batch, -1), sizes, shot, padded=lowest < 0)


def soft_support(features: Tensor, plausibility: Tensor, num_classes: int | None) -> Support:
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


def with_labels(support: Support, labels: Tensor) -> Support:
    """The same rows and classes with other integer labels."""
    relabelled = as_support(support.features, labels, support.num_classes)
    return replace(relabelled, groups=support.groups, widths=support.widths)


def grouped(support: Support, groups: Tensor | None) -> Support:
    """The support with its rows' groups, if there are any, after checking them."""
    if groups is None:
        return support
    groups = torch.as_tensor(groups, device=support.labels.device)
    if groups.is_floating_point() or groups.ndim != 1 or groups.shape != support.labels.shape:
        raise ValueError(
            f"groups must be one integer for each row of a support (N, D), but they are "
            f"{groups.dtype} of shape {tuple(groups.shape)}, for {tuple(support.features.shape)}."
        )
    return replace(support, groups=groups.long())


def _on_host(labels: Tensor) -> np.ndarray:
    if not is_transforming():
        return labels.cpu().numpy()
    # Labels carry no derivative, so it is safe to look under torch.func's wrappers.
    known = unwrapped_array(labels)
    if known.shape != labels.shape:
        raise ValueError(
            "Labels set the shapes, so torch.vmap cannot map over them. Share them between the "
            "episodes, or give a support (classes, shot, D) without labels."
        )
    return known


def _largest_sizes(labels: np.ndarray, num_classes: int) -> tuple[int, ...]:
    slots = labels + 1 + (num_classes + 1) * np.arange(len(labels))[:, None]
    counts = np.bincount(slots.ravel(), minlength=len(labels) * (num_classes + 1))
    return tuple(counts.reshape(len(labels), -1)[:, 1:].max(0).tolist())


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
