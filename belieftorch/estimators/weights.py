"""scikit-learn's `sample_weight` and `class_weight`, in the form that the heads take."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array
from torch import Tensor

# Whole weights are repeats as long as the table grows by no more than this, or stays small.
_MOST_GROWTH = 20
_SMALL = 100_000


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


def repeated_rows(weights: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The positions of the rows, each as many times as its weight says.

    Whole weights are taken as they are. Others are scaled so that the positive ones average 1, and
    rounded by systematic sampling within each class. Every row then occurs within one time of its
    weight, and so does every class.
    """
    whole = (weights == weights.round()).all()
    if whole and weights.sum() <= max(_MOST_GROWTH * len(weights), _SMALL):
        return np.repeat(np.arange(len(weights)), weights.astype(np.int64))
    weights = weights / weights.max()
    scaled = pd.Series(weights * np.count_nonzero(weights) / weights.sum())
    # Rounding up keeps a row of every class that has any weight.
    totals = scaled.groupby(codes).cumsum()
    reached = np.ceil(totals - 1e-6).clip(lower=(totals > 0).astype(float))
    counts = reached - reached.groupby(codes).shift(fill_value=0)
    return np.repeat(np.arange(len(weights)), counts.to_numpy(np.int64))


def class_weights(class_weight: Any, classes: np.ndarray, codes: np.ndarray) -> list[float] | None:
    """A weight for each class, from None, `"balanced"` or a dict by label."""
    if class_weight is None:
        return None
    if isinstance(class_weight, str) and class_weight == "balanced":
        counts = np.bincount(codes, minlength=len(classes))
        return (len(codes) / np.count_nonzero(counts) / counts.clip(1)).tolist()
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
