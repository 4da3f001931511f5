"""Checks of the features that a user passes in, with errors that say what to do."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.runtime.tracing import has_values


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
