"""Labelled samples in one checked form, from either of the two that the heads take."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import has_values, is_transforming

__all__ = ["Support", "as_support", "labelled_rows"]


@dataclass(frozen=True)
class Support:
    """The samples that a head learns from.

    Attributes:
        features: ``(*batch, N, D)``, in the dtype that they came in.
        labels: ``(*batch, N)`` in ``0..C-1``, with -1 for padding.
        sizes: For each class, the most samples that it has anywhere in the batch. These are known
            on the host, so shapes can depend on them.
        shot: The size of every class when the rows run class by class with no padding, else None.
        padded: Whether any label may be -1.
        shards: The processes that hold the rest of the samples, if any do.
        plausibility: `(*batch, N, C)`, for set-valued or soft labels: how plausible each label
            leaves each class, with 1 for the best. `labels` then holds a first guess.
        posterior: `(*batch, N, C)`: each row's class probabilities, once a head has reviewed the
            labels. `labels` then holds the most probable classes.
        groups: `(N,)` integers: rows of one group must share a fold.
        widths: For features that were joined from one tensor for each source, each one's width.
    """

    features: Tensor
    labels: Tensor
    sizes: tuple[int, ...]
    shot: int | None = None
    padded: bool = True
    shards: Any = None
    plausibility: Tensor | None = None
    posterior: Tensor | None = None
    groups: Tensor | None = None
    widths: tuple[int, ...] = ()

    @property
    def regular(self) -> bool:
        """Whether each class has all of its ``sizes`` everywhere in the batch."""
        return not self.padded and sum(self.sizes) == self.labels.shape[-1]

    @property
    def num_classes(self) -> int:
        return len(self.sizes)

    @property
    def has_empty_class(self) -> bool:
        """Whether some class may have no sample somewhere in the batch."""
        return min(self.sizes) == 0 or (self.labels.ndim > 1 and not self.regular)

    @property
    def counts(self) -> Tensor:
        """``(*batch, C)``: the number of samples of each class."""
        return class_counts(self.labels, self.num_classes)

    def membership(self, dtype: torch.dtype) -> Tensor:
        """``(*batch, N, C)``: one-hot labels, all 0 for padding."""
        return one_hot(self.labels + 1, self.num_classes + 1)[..., 1:].to(dtype)


def class_counts(labels: Tensor, num_classes: int) -> Tensor:
    """Count ``(*batch, N)`` labels into ``(*batch, C)``, leaving out the padding."""
    counts = labels.new_zeros(*labels.shape[:-1], num_classes + 1)
    return counts.scatter_add_(-1, labels + 1, torch.ones_like(labels))[..., 1:]


def class_means(support: Support) -> Tensor:
    """``(*batch, C, D)``, and 0 for an empty class. Padding must be finite."""
    features, count = support.features, support.num_classes
    if (weights := support.posterior) is not None:
        with full_precision(features.device):
            return (weights / weights.sum(-2, keepdim=True).clamp_min(1e-20)).mT @ features
    if support.shot is not None:
        return features.unflatten(-2, (count, support.shot)).mean(-2)
    sums = sum_by_index(features, (support.labels + 1)[..., None], count + 1, -2)[..., 1:, :]
    return sums / support.counts.clamp_min(1)[..., None]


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
    if (plausibility := _as_plausibility(labels, features)) is not None:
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
    # A class that no label prefers to another has no sample, so unlabelled rows cannot fill it.
    named = ((plausibility == 1) & (plausibility[..., :count] < 1).any(-1, True)).any(-2, True)
    plausibility = plausibility * (named | ~named.any(-1, True))
    generator = torch.Generator().manual_seed(0)
    draws = torch.rand(plausibility.shape[-2:], generator=generator, device="cpu")
    guess = hardened(plausibility * (1 + 1e-3 * draws.to(plausibility.device)), plausibility)
    support = as_support(features, guess, num_classes or count)
    if not ((plausibility > 0).sum(-1) > 1).any():
        return support
    return replace(support, plausibility=plausibility.expand(*support.labels.shape, -1))


def hardened(scores: Tensor, given: Tensor) -> Tensor:
    """`(*batch, N)`: each row's best class, or -1 where its label allows none.

    A class that some label names first keeps its best such row, so that it stays possible.
    """
    labels, count = scores.argmax(-1), scores.shape[-1]
    labels = labels.masked_fill(~given.any(-1), -1)
    named = given == 1
    lost = (class_counts(labels, count) == 0) & named.any(-2)
    rows = torch.arange(labels.shape[-1], device=labels.device)[:, None]
    rescued = (rows == scores.masked_fill(~named, -1).argmax(-2, keepdim=True)) & lost[..., None, :]
    return labels.where(~rescued.any(-1), rescued.to(torch.uint8).argmax(-1))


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


def as_working(support: Support) -> Support:
    """The support in float32 or float64, with a real row in place of each row of padding."""
    features = support.features.to(working_dtype(support.features))
    if support.padded:
        real = (support.labels >= 0)[..., None]
        first = real.to(torch.uint8).argmax(-2, keepdim=True)
        features = features.where(real, features.take_along_dim(first, -2))
    return replace(support, features=features)


def labelled_rows(
    name: str, features: Any, labels: Any, *, padded: bool = False
) -> tuple[Tensor, np.ndarray]:
    """Finite features ``(N, D)`` in working precision, and on the host their labels as ``0..C-1``.

    Args:
        name: What to call the features in errors.
        features: A tensor or an array.
        labels: ``(N,)``, of any type that can be sorted.
        padded: Leave out the rows whose label is -1.
    """
    if not isinstance(features, Tensor):
        array = np.asarray(features)
        features = torch.from_numpy(np.array(array, array.dtype.newbyteorder("=")))
    features = features.detach()
    labels = labels.cpu().numpy() if isinstance(labels, Tensor) else np.asarray(labels)
    if features.ndim != 2 or labels.shape != features.shape[:1] or features.numel() == 0:
        raise ValueError(
            f"The {name} must be (N, D) with labels (N,), but they are {tuple(features.shape)} "
            f"with {labels.shape}."
        )
    if padded and labels.dtype.kind == "i" and labels.min() == -1 < labels.max():
        features, labels = features[torch.from_numpy(labels >= 0)], labels[labels >= 0]
    features = features.to(working_dtype(features))
    if not features.sum().isfinite() and (bad := ~features.isfinite().all(-1)).any():
        raise ValueError(
            f"The {name} hold NaN or infinity in {int(bad.sum())} rows, first in row "
            f"{int(bad.nonzero()[0])}. Remove those rows, or extract them again."
        )
    return features, np.unique(labels, return_inverse=True)[1]


def check_query(query: Tensor, width: int) -> None:
    """Refuse a query that is not `(*batch, Q, width)`."""
    if not isinstance(query, Tensor):
        raise TypeError(
            f"The query must be a tensor, not {type(query).__name__}. Use torch.as_tensor."
        )
    if query.ndim < 2 or query.shape[-1] != width:
        raise ValueError(
            f"The support has {width} features a sample, so the query must be "
            f"(*batch, Q, {width}), but it is {tuple(query.shape)}. Embed both with the same "
            "backbone; pool a feature map, and give a single sample as query[None]."
        )


def refuse_non_finite(
    features: Tensor, name: str, labels: Tensor | None = None, *, allow_nan: bool = False
) -> None:
    """Refuse NaN and infinity outside the padding, which would otherwise pass for the first class.

    On a GPU this makes the host wait once.
    """
    if not has_values(features) or not features.is_floating_point():
        return
    features = features.detach()
    if np.isfinite(features.sum(dtype=working_dtype(features)).tolist()):
        return
    bad = features.isinf() if allow_nan else ~features.isfinite()
    bad = bad if labels is None else bad & (labels >= 0)[..., None]
    columns = np.flatnonzero(bad.flatten(0, -2).any(0).tolist())
    if len(columns) and allow_nan:
        raise ValueError(
            f"Column {columns[0]} holds infinity. Replace it with a number, or with NaN if the "
            "value is missing."
        )
    if len(columns):
        raise ValueError(
            f"The {name} holds NaN or infinity, first in column {columns[0]}. Remove or fill in "
            "those samples, or use a head that takes missing values, such as AttributeFusion."
        )


def common_batch(first: Sequence[int], second: Sequence[int]) -> tuple[int, ...]:
    """The shape that two batch shapes broadcast to. Unlike torch's, this imports no SymPy."""
    length = max(len(first), len(second))
    pairs = list(zip(*[[1] * (length - len(s)) + list(s) for s in (first, second)], strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            f"The batch shapes {tuple(first)} and {tuple(second)} do not match. Give the support, "
            "its labels and the queries the same leading dimensions."
        )
    return tuple([b if a == 1 else a for a, b in pairs])


def _on_host(labels: Tensor) -> np.ndarray:
    if not is_transforming():
        return labels.cpu().numpy()
    # Labels carry no derivative, so it is safe to look under torch.func's wrappers.
    with torch._C._DisableFuncTorch():
        known = torch.func.debug_unwrap(labels).cpu().numpy()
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


def _as_plausibility(labels: Any, features: Tensor) -> Tensor | None:
    """`(*batch, N, C)` for a mask or a mass function, and None for ordinary labels."""
    if hasattr(labels, "contour"):
        found = labels.contour().detach()
        found = found / found.amax(-1, keepdim=True)
        if found.ndim < 2 or found.shape[-2:-1] != features.shape[-2:-1]:
            raise ValueError(
                f"Labels of batch shape {tuple(found.shape[:-1])} do not match a support of shape "
                f"{tuple(features.shape)}: each sample needs one mass function."
            )
    else:
        found = torch.as_tensor(labels)
        rows = features.shape[-2:-1]
        if found.dtype != torch.bool or found.ndim < 2 or found.shape[-2:-1] != rows:
            return None
        if found.shape[-1:] == rows and found.ndim < features.ndim:  # a batch of two-class labels
            return None
    return found.float().to(features.device)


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
