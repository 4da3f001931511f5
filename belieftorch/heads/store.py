"""The labelled rows that a head keeps, and the edits that can be made to them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import zip_longest

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from belieftorch.heads.labels import given_plausibility
from belieftorch.support import Support, as_support, soft_support

# Room for more rows, as a share of those that are there.
_SPARE = 1 / 8
# A cast may move a feature's values by this share of their standard deviation.
_TOLERATED_ROUNDING = 0.05


@dataclass
class _Room:
    """Memory whose first `used` rows are taken. Copies of a head share it until one adds rows."""

    features: Tensor
    used: int


@dataclass(frozen=True)
class SupportStore:
    """A head's own copy of its support. An edit returns a new store and leaves this one intact."""

    rows: Support
    room: _Room | None = None

    @classmethod
    def of(cls, support: Support) -> "SupportStore":
        """Keep a detached copy, so that later changes to the caller's tensors do not matter."""
        features, labels = (
            given.detach().clone(memory_format=torch.contiguous_format)
            for given in (support.features, support.labels)
        )
        soft = None if support.plausibility is None else support.plausibility.clone()
        return cls(replace(support, features=features, labels=labels, plausibility=soft))

    def adding(self, new: Support) -> "SupportStore":
        """With `new` rows at the end. Most calls copy only those rows."""
        known = self._editable()
        if new.features.ndim != 2:
            raise ValueError(f"Add samples of shape (n, D), not {tuple(new.features.shape)}.")
        start, stop = len(known.labels), len(known.labels) + len(new.labels)
        dtype = torch.promote_types(known.features.dtype, new.features.dtype)
        room = self.room
        if not (room and room.used == start <= stop <= len(room.features)) or (
            room.features.dtype != dtype
        ):
            shape = (stop + int(stop * _SPARE), known.features.shape[1])
            room = _Room(known.features.new_zeros(shape, dtype=dtype), start)
            room.features[:start] = known.features
        # Through .data, so that autograd does not take the earlier rows for modified.
        room.features.data[start:stop] = new.features.detach()
        room.used = stop
        if known.plausibility is not None or new.plausibility is not None:
            count = max(known.num_classes, new.num_classes)
            parts = [
                pad(given_plausibility(s).float(), (0, count - s.num_classes)) for s in (known, new)
            ]
            return SupportStore(soft_support(room.features[:stop], torch.cat(parts), count), room)
        rows = Support(
            room.features[:stop],
            torch.cat([known.labels, new.labels]),
            tuple(map(sum, zip_longest(known.sizes, new.sizes, fillvalue=0))),
            padded=known.padded or new.padded,
        )
        return SupportStore(rows, room)

    def removing(self, classes: Iterable[int] | None, rows: Iterable[int] | None) -> "SupportStore":
        """Without these classes' rows and without these rows. The classes keep their numbers."""
        known = self._editable()
        labels = known.labels
        gone = _positions("class", classes, known.num_classes, labels)
        keep = ~torch.isin(labels, gone)
        if known.plausibility is not None:  # a row stays while its label names another class
            keep = (known.plausibility.index_fill(1, gone, 0) == 1).any(-1)
        keep[_positions("row", rows, len(keep), labels)] = False
        if not (labels[keep] >= 0).any():
            raise ValueError("That would remove every sample. Fit the head on new ones instead.")
        if known.plausibility is not None:
            plausibility = known.plausibility.index_fill(1, gone, 0)[keep]
            plausibility /= plausibility.amax(-1, keepdim=True).clamp_min(1e-20)
            return SupportStore(soft_support(known.features[keep], plausibility, None))
        return SupportStore(as_support(known.features[keep], labels[keep], known.num_classes))

    def survives(self, dtype: torch.dtype) -> bool:
        """Whether rounding the features to `dtype` is small beside the differences between rows."""
        features = self.rows.features
        if dtype.itemsize >= features.dtype.itemsize or features.shape[-2] == 1:
            return True
        features = features.where((self.rows.labels >= 0)[..., None], torch.nan)
        error = (features.to(dtype).to(features.dtype) - features).abs().nanmean(-2)
        spread = (features - features.nanmean(-2, keepdim=True)).abs().nanmean(-2)
        # A constant feature's error is compared with the widest feature's spread.
        spread = spread.where(spread > 0, spread.amax(-1, keepdim=True))
        return not (error > _TOLERATED_ROUNDING * spread).any()

    def _editable(self) -> Support:
        if self.rows.shards is not None:
            raise ValueError("A sharded head cannot be edited. Fit one on the samples in question.")
        if self.rows.features.ndim != 2:
            raise ValueError("A batch of supports cannot be edited. Fit the head again instead.")
        return self.rows


def _positions(kind: str, numbers: Iterable[int] | None, count: int, like: Tensor) -> Tensor:
    listed = numbers.tolist() if isinstance(numbers, Tensor) else numbers
    wanted = np.array(
        [*listed] if isinstance(listed, Iterable) else [] if listed is None else [listed]
    )
    if len(wanted) and (wanted.dtype.kind not in "iu" or wanted.min() < 0 or wanted.max() >= count):
        raise ValueError(f"Each {kind} must be a number in 0..{count - 1}, but got {numbers}.")
    return torch.as_tensor(wanted.astype(np.int64), device=like.device)
