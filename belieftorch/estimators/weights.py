"""scikit-learn's `sample_weight` and `class_weight`, in the form that the heads take."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils import check_array
from torch import Tensor

# Whole weights are repeats as long as the table grows by no more than this, or stays small.
_MOST_GROWTH = 20
_SMALL = 100_000
# A weight is kept within this factor of the median, so that sums of weights stay exact.
_WIDEST_RATIO = 1e6


def as_sample_weight(sample_weight: Any, rows: int) -> np.ndarray | None:
    """`(rows,)` in float64, finite, at least 0 and not all 0."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Tensor):
        sample_weight = sample_weight.detach().cpu().double().numpy()
    if isinstance(sample_weight, Real):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has the shape {weights.shape}, but there are {rows} rows.")
    if weights.min() < 0 or not weights.any():
        raise ValueError("Sample weights must be at least 0, and at least one must be non-zero.")
    return weights


def unit_of(weights: np.ndarray | None) -> float:
    """The weight that counts as one row: 1 for whole weights, and otherwise their median."""
    return 1.0 if weights is None or _are_whole(weights) else float(np.median(weights[weights > 0]))


def as_repeats(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the rows to give the head, and a weight for each.

    Whole weights become repeats of the row. A row of weight 0 keeps its place.
    """
    if _are_whole(weights):
        rows = np.repeat(np.arange(len(weights)), weights.clip(1).astype(np.int64))
        return rows, weights[rows].clip(max=1)
    return np.arange(len(weights)), weights.clip(1 / _WIDEST_RATIO, _WIDEST_RATIO) * (weights > 0)


def _are_whole(weights: np.ndarray) -> bool:
    small = weights.sum() <= max(_MOST_GROWTH * len(weights), _SMALL)
    return bool(small and (weights == weights.round()).all())


def class_weights(class_weight: Any, classes: np.ndarray, totals: Tensor) -> list[float] | None:
    """A weight for each class, from None, `"balanced"` or a dict, given the classes' `totals`."""
    if class_weight is None:
        return None
    if isinstance(class_weight, str) and class_weight == "balanced":
        sizes = totals.cpu().double()
        return (sizes.sum() / sizes.count_nonzero() / sizes.where(sizes > 0, 1)).tolist()
    if not isinstance(class_weight, Mapping):
        raise ValueError(
            f"class_weight must be None, 'balanced' or a dict from labels to numbers, not "
            f"{class_weight!r}."
        )
    labels = classes.tolist()
    unknown = [label for label in class_weight if label not in labels]
    # As in scikit-learn, extra keys are fine if no class is left out: a fold may lack a class.
    if unknown and any(label not in class_weight for label in labels):
        raise ValueError(
            f"class_weight names {unknown[0]!r}, which is not one of the labels, such as "
            f"{labels[:5]}."
        )
    return [class_weight.get(label, 1.0) for label in labels]
