"""The edits and casts that can be made to a head's stored support."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.notices import warn
from belieftorch.runtime.state import listed
from belieftorch.runtime.streaming import moved
from belieftorch.support import Support, restored

# A cast may move a feature's values by this share of their standard deviation.
_TOLERATED_ROUNDING = 0.05


def without(known: Support, classes: Iterable[int] | None, rows: Iterable[int] | None) -> Support:
    """One table without these classes' rows and these rows. The classes keep their numbers."""
    labels = known.labels
    gone = _positions("class", classes, known.num_classes, labels)
    keep = ~torch.isin(labels, gone)
    if known.plausibility is not None:  # a row stays while its label names another class
        keep = (known.plausibility.index_fill(1, gone, 0) == 1).any(-1)
    keep[_positions("row", rows, len(keep), labels)] = False
    if not (labels[keep] >= 0).any():
        raise ValueError("That would remove every sample. Fit the head on new ones instead.")
    left = known.take(keep)
    if left.plausibility is None:
        return left
    soft = left.plausibility.index_fill(1, gone, 0)
    soft /= soft.amax(-1, keepdim=True).clamp_min(1e-20)
    return restored(replace(left, plausibility=soft), None)


def converted(features: Tensor, labels: Tensor, fn: Callable[[Tensor], Tensor]) -> Tensor:
    """The features through `Module.to`'s function, but in their own dtype if that is too coarse."""
    features = moved(features, fn(features.new_empty(0, dtype=torch.float32)).device)
    dtype = fn(features.new_empty(0)).dtype
    narrower = dtype.itemsize < features.dtype.itemsize and features.shape[-2] > 1
    if narrower and _is_rounded_away(features, labels.to(features.device), dtype):
        warn(
            f"The support stays in {features.dtype}, since {dtype} would round away the "
            "differences between its rows. Centre the features to store them in less."
        )
        return features
    return fn(features)


def _is_rounded_away(features: Tensor, labels: Tensor, dtype: torch.dtype) -> bool:
    features = features.where((labels >= 0)[..., None], torch.nan)
    error = (features.to(dtype).to(features.dtype) - features).abs().nanmean(-2)
    spread = (features - features.nanmean(-2, keepdim=True)).abs().nanmean(-2)
    # A constant feature's error is compared with the widest feature's spread.
    spread = spread.where(spread > 0, spread.amax(-1, keepdim=True))
    return bool((error > _TOLERATED_ROUNDING * spread).any())


def _positions(kind: str, numbers: Iterable[int] | None, count: int, like: Tensor) -> Tensor:
    wanted = np.array(listed(numbers))
    if len(wanted) and (wanted.dtype.kind not in "iu" or wanted.min() < 0 or wanted.max() >= count):
        raise ValueError(f"Each {kind} must be a number in 0..{count - 1}, but got {numbers}.")
    return torch.as_tensor(wanted.astype(np.int64), device=like.device)
