"""The samples that a head learns from, with their class counts and class means."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from belieftorch.runtime.precision import full_precision, working_dtype
from belieftorch.runtime.streaming import moved
from belieftorch.runtime.sums import sum_by_index
from belieftorch.runtime.tracing import is_transforming, unwrapped_array

# The fields that have an entry for each row.
_BY_ROW = ("features", "labels", "plausibility", "posterior", "groups", "weights")


@dataclass(frozen=True)
class Support:
    """The samples that a head learns from, with all that is known about each.

    Rows are chosen, relabelled and moved through its methods, which lose none of its fields.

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
        weights: `(N,)`, above 0 and typically 1: how many rows each row counts as.
        widths: For features that were joined from one tensor for each source, each one's width.
        reviewed: Whether the labels are corrected already, so that a head need not doubt them.
        for_audit: Whether a review of the labels is for a person to check, and not to learn from.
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
    weights: Tensor | None = None
    widths: tuple[int, ...] = ()
    reviewed: bool = False
    for_audit: bool = False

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

    @property
    def totals(self) -> Tensor:
        """`(*batch, C)`: the weight of each class, which without `weights` is its count."""
        if self.weights is None:
            return self.counts
        return sum_by_index(self.weights, self.labels + 1, self.num_classes + 1, -1)[..., 1:]

    def weighted(self, values: Tensor, power: float = 1) -> Tensor:
        """Values `(*batch, N, m)`, each times that power of its row's weight."""
        if self.weights is None:
            return values
        return values * self.weights.to(values.dtype)[..., None] ** power

    def membership(self, dtype: torch.dtype) -> Tensor:
        """``(*batch, N, C)``: one-hot labels, all 0 for padding."""
        return one_hot(self.labels + 1, self.num_classes + 1)[..., 1:].to(dtype)

    def stated(self, dtype: torch.dtype) -> Tensor:
        """`(*batch, N, C)`: how plausible the labels leave each class, and all 0 for padding."""
        return self.membership(dtype) if self.plausibility is None else self.plausibility.to(dtype)

    def take(self, rows: Tensor | int | slice | tuple[slice, ...]) -> "Support":
        """Some rows of one table, by position, mask or slice. The classes keep their numbers.

        Positions `(F, n)` give a batch of F supports.
        """
        part = self._map(lambda field: field[rows])
        return replace(part, **layout(on_host(part.labels), self.num_classes))

    def only(self, rows: Tensor) -> "Support":
        """The rows where a mask `(*batch, N)` is true. In a batch, the others become padding."""
        if self.labels.ndim == 1:
            return self.take(rows)
        return self.relabelled(self.labels.where(rows, -1))

    def without_padding(self) -> "Support":
        """One table's real rows. A batch keeps its padding."""
        return self.only(self.labels >= 0) if self.padded else self

    def leaving_out(self, rows: Tensor) -> "Support":
        """The rows where a mask `(*batch, N)` is true become padding, so no row is renumbered."""
        soft = None if self.plausibility is None else self.plausibility * ~rows[..., None]
        return replace(self.relabelled(self.labels.masked_fill(rows, -1)), plausibility=soft)

    def relabelled(self, labels: Tensor) -> "Support":
        """The same rows and classes with other integer labels, in place of any soft ones."""
        known = layout(on_host(labels), self.num_classes)
        return replace(self, labels=labels, plausibility=None, posterior=None, **known)

    def to(self, device: torch.device) -> "Support":
        """The rows on that device."""
        return self._map(lambda field: moved(field, device))

    def clone(self) -> "Support":
        """A detached copy, which later changes to these tensors do not reach."""
        return self._map(lambda field: field.detach().clone(memory_format=torch.contiguous_format))

    def _map(self, change: Callable[[Tensor], Tensor]) -> "Support":
        fields: Any = {n: change(t) for n in _BY_ROW if (t := getattr(self, n)) is not None}
        return replace(self, **fields)


def on_host(labels: Tensor) -> np.ndarray:
    """The labels as an array, in one transfer from the device."""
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


def layout(labels: np.ndarray, num_classes: int) -> dict[str, Any]:
    """The fields `sizes`, `shot` and `padded` of a support with these labels."""
    rows = labels.reshape(math.prod(labels.shape[:-1]), labels.shape[-1])
    slots = rows + 1 + (num_classes + 1) * np.arange(len(rows))[:, None]
    counts = np.bincount(slots.ravel(), minlength=len(rows) * (num_classes + 1))
    padding, *sizes = counts.reshape(len(rows), -1).max(0).tolist()
    even = 0 < min(sizes) == max(sizes) and sum(sizes) == rows.shape[-1]
    in_order = even and (rows == np.arange(sum(sizes)) // sizes[0]).all()
    return {"sizes": tuple(sizes), "shot": sizes[0] if in_order else None, "padded": padding > 0}


def class_counts(labels: Tensor, num_classes: int) -> Tensor:
    """Count ``(*batch, N)`` labels into ``(*batch, C)``, leaving out the padding."""
    counts = labels.new_zeros(*labels.shape[:-1], num_classes + 1)
    return counts.scatter_add_(-1, labels + 1, torch.ones_like(labels))[..., 1:]


def class_means(support: Support) -> Tensor:
    """``(*batch, C, D)``, and 0 for an empty class. Padding must be finite."""
    features, count = support.features, support.num_classes
    if (weights := support.posterior) is not None:
        with full_precision(features.device):
            weights = support.weighted(weights)
            return (weights / weights.sum(-2, keepdim=True).clamp_min(1e-20)).mT @ features
    if support.shot is not None and support.weights is None:
        return features.unflatten(-2, (count, support.shot)).mean(-2)
    slots, totals = (support.labels + 1)[..., None], support.totals[..., None]
    sums = sum_by_index(support.weighted(features), slots, count + 1, -2)[..., 1:, :]
    return sums / totals.where(totals > 0, 1).to(sums.dtype)


def as_working(support: Support) -> Support:
    """The support in float32 or float64, with a real row in place of each row of padding."""
    features = support.features.to(working_dtype(support.features))
    if support.padded:
        real = (support.labels >= 0)[..., None]
        first = real.to(torch.uint8).argmax(-2, keepdim=True)
        features = features.where(real, features.take_along_dim(first, -2))
    return replace(support, features=features)
