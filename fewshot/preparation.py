"""What a head learns from the base and validation classes before it sees an episode."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from belieftorch.heads import KNN, BestHead, Head, NeighborHead
from belieftorch.runtime import moved
from belieftorch.support import labelled_rows

Split = tuple[Tensor, Tensor]

# Real data sets hold a few photos twice. Past this share of rows, two splits overlap by mistake.
_CHANCE_OVERLAP = 0.01
_CHANCE_VOTE = (
    "where k (by default 3 × way) is at least way × shot, the whole support votes and all classes "
    "tie, so the accuracy is chance. Lower k."
)


class Prepared(NamedTuple):
    """A head, the features that its episodes are drawn from, and a record of what was fitted."""

    head: Any
    features: Tensor
    resolved: dict[str, Any]


class BestTransform(nn.Module):
    """The transform that `BestHead` learns from the base and validation classes, for any head.

    Give it to `evaluate` as `transform=` to compare other methods with ours on equal features.

    Example:
        >>> labels = torch.arange(80) // 10
        >>> base = (torch.randn(80, 6) + labels[:, None], labels)
        >>> BestTransform().adapt(base=base, way=2, shot=1)(torch.randn(3, 6)).norm(dim=-1)
        tensor([1.0000, 1.0000, 1.0000])
    """

    def __init__(self) -> None:
        super().__init__()
        self.learned: nn.Module | None = None

    def adapt(self, base: Any = None, val: Any = None, *, way: int = 5, shot: int = 5) -> Self:
        """Learn the transform. The arguments are those of `BestHead.adapt`."""
        self.learned = BestHead().adapt(base, val, way=way, shot=shot).transform
        if self.learned is None:
            raise ValueError(
                "BestHead's transform is learned from base or val features with at least 4 "
                "classes, and there are none. Provide them, or choose another transform."
            )
        return self

    def forward(self, features: Tensor) -> Tensor:
        """Transform features `(..., D)`."""
        if self.learned is None:
            raise RuntimeError("This BestTransform has learned nothing yet. Call adapt first.")
        return self.learned(features)


def learns_beforehand(head: Any) -> bool:
    """Whether the head, or transform, has a use for the base and validation classes."""
    transform = getattr(head, "transform", head)
    adapts = hasattr(head, "adapt") or hasattr(transform, "adapt")
    return adapts or not getattr(transform, "is_fitted", True)


def checked_splits(
    novel: Sequence[Any], others: Mapping[str, Sequence[Any] | None], device: torch.device
) -> tuple[Tensor, list[int], dict[str, Split]]:
    """The features to evaluate on, their classes' sizes, and the other splits, on the device.

    Each split comes as a pair of features `(N, D)` and labels `(N,)`.
    """
    pool, classes = labelled_rows("features", novel[0], novel[1])
    splits = {}
    for name, pair in others.items():
        if pair is not None:
            features, labels = labelled_rows(f"{name} features", pair[0], pair[1], padded=True)
            _refuse_shared_rows(name, features, pool)
            splits[name] = moved(features, device), torch.from_numpy(labels).to(device)
    return moved(pool, device), np.bincount(classes).tolist(), splits


def _refuse_shared_rows(name: str, features: Tensor, pool: Tensor) -> None:
    both = [rows.cpu().float() for rows in (pool, features)]
    if any(
        rows.half().float().equal(rows) for rows in both
    ):  # One may have been stored as float16.
        both = [rows.half() for rows in both]
    ours, theirs = (set(map(bytes, rows.numpy())) for rows in both)
    shared = len(ours & theirs)
    if shared > _CHANCE_OVERLAP * min(len(ours), len(theirs)):
        raise ValueError(
            f"{shared} rows of {name} are also among the features to evaluate on, so a head that "
            f"learns from {name} would have seen its queries. Give {name} other classes."
        )


@contextmanager
def evaluation_mode(candidates: Iterable[Any]) -> Iterator[None]:
    """Switch off dropout and batch statistics in those that are modules, and then restore them."""
    modules = [module for module in candidates if isinstance(module, nn.Module)]
    modes = {part: part.training for module in modules for part in module.modules()}
    try:
        for module in modules:
            module.eval()
        yield
    finally:
        for part, training in modes.items():
            part.training = training


class Preparation:
    """Fits what can be fitted once. The heads that are passed in keep their own state.

    A fitted transform treats every sample alike, so it is applied here to all the features, once
    for all the heads that have it, and they go without. Heads and transforms get only copies of
    the data, so one that works in place reaches neither another head nor the caller.

    Args:
        features: `(N, D)`: what the episodes are drawn from.
        splits: `base` and `val`, where they exist.
    """

    def __init__(self, features: Tensor, splits: Mapping[str, Split], way: int, shot: int) -> None:
        self.features, self.splits, self.way, self.shot = features, splits, way, shot
        self._applied: dict[nn.Module, tuple[Any, Tensor | None, dict[str, Any]]] = {}

    def __call__(self, head: Any, transform: nn.Module | None) -> Prepared:
        """Prepare a head. `transform` replaces the head's own if it can, else it goes first."""
        features, splits = self.features, self.splits
        resolved: dict[str, Any] = {}
        if transform is not None and isinstance(head, NeighborHead) and not hasattr(head, "adapt"):
            head = _with_transform(head, transform)
        elif transform is not None:
            fitted, transformed, resolved = self.apply(transform)
            if transformed is None:
                raise ValueError(
                    f"{type(head).__name__} cannot fit a transform in each episode, and there are "
                    "no base or val features to fit it on. Provide them, or drop the transform."
                )
            features = transformed
            if hasattr(head, "own_transform"):
                head = copy.deepcopy(head)
                head.own_transform = False
            if learns_beforehand(head):
                splits = {name: (fitted(x.clone()), y) for name, (x, y) in splits.items()}
        if hasattr(head, "adapt"):
            head = copy.deepcopy(head)
            head.adapt(**_copies(splits), way=self.way, shot=self.shot)
            resolved = {**resolved, **getattr(head, "resolved", {})}
        if isinstance(head, Head) and head.keeps_support and head.transform is not None:
            untouched = features is self.features
            source = self if untouched else Preparation(features, splits, self.way, self.shot)
            _, transformed, record = source.apply(head.transform)
            resolved = {**resolved, **record}
            if transformed is not None:
                head, features = _with_transform(head, None), transformed
        if _all_vote_alike(head, self.way, self.shot):
            resolved = {**resolved, "note": _CHANCE_VOTE}
        return Prepared(head, features, resolved)

    def apply(self, transform: Any) -> tuple[Any, Tensor | None, dict[str, Any]]:
        """The transform fitted, the features through it if it can be fitted here, and a record."""
        if not isinstance(transform, nn.Module):
            raise ValueError(
                f"transform must be a module such as Center(), not {transform!r}. Names work only "
                "on the command line: simpleshot is Compose([Center(), UnitLength()])."
            )
        if transform not in self._applied:
            fitted: Any = copy.deepcopy(transform).to(self.features.device)
            record = {}
            if hasattr(fitted, "adapt"):
                fitted.adapt(**_copies(self.splits), way=self.way, shot=self.shot)
                record["transform_fitted_on"] = " and ".join(self.splits)
            elif not getattr(fitted, "is_fitted", True):
                split = next((name for name in fitted.fitted_on if name in self.splits), None)
                record["transform_fitted_on"] = split or "support"
                fitted = None if split is None else fitted.fit(*_copy(self.splits[split]))
            features = None if fitted is None else fitted(self.features.clone())
            self._applied[transform] = fitted, features, record
        return self._applied[transform]


def _copy(split: Split) -> Split:
    return split[0].clone(), split[1].clone()


def _copies(splits: Mapping[str, Split]) -> dict[str, Split | None]:
    return {name: _copy(splits[name]) if name in splits else None for name in ("base", "val")}


def _all_vote_alike(head: Any, way: int, shot: int) -> bool:
    plain = type(head) is KNN and not head.weighted and head.trust_labels
    return plain and head.table_options(way)["overall"] >= way * shot


def _with_transform(head: Any, transform: nn.Module | None) -> Any:
    head = copy.deepcopy(head)
    head.transform = transform
    return head
