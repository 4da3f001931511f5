"""A support made ready for queries: transformed, and passed through a head's `learn`."""

import copy
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.sources.absent import Present, compacted
from belieftorch.support import Support, as_support, as_working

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
    """

    state: State
    width: int
    num_classes: int
    device: torch.device
    batch: tuple[int, ...] = ()
    itemsize: int = 8
    transform: Any = None
    present: Present | None = None


def learned(head: Any, support: Support, transform: Any) -> Fitted[Any]:
    """Learn from a support, differentiably and without changing the head or the transform."""
    raw, present = support.features, None
    if raw.numel() == 0:
        # An empty batch of episodes has no answers, but they need a shape. One of zeros gives it.
        labels = torch.arange(raw.shape[-2], device=raw.device) % support.num_classes
        support = as_support(raw.new_zeros(raw.shape[-2:]), labels, support.num_classes)
    if head.keeps_support:
        features = as_working(support).features
        if not getattr(transform, "is_fitted", True):
            transform = copy.deepcopy(transform).fit(features, support.labels)
        support = replace(support, features=transformed(features, transform))
        many = support.sizes.count(0) > _MANY_EMPTY
        if many and head.skips_empty_classes and support.shards is None:
            support, present = compacted(support)
    shapes = raw.shape[-1], support.num_classes, raw.device, tuple(raw.shape[:-2])
    return Fitted(head.learn(support), *shapes, raw.element_size(), transform, present)


def transformed(features: Tensor, transform: Any) -> Tensor:
    """The features through the transform, if there is one, in float32 or float64."""
    features = features.to(working_dtype(features))
    if transform is None:
        return features
    # A module that was cast to another precision takes its input in that precision.
    weight = next((p for p in transform.parameters() if p.is_floating_point()), features)
    result = transform(features.to(weight.dtype))
    return result.to(working_dtype(result))
