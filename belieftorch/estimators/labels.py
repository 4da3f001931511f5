"""Labels of any type, to and from the heads' ``0..C-1``."""

from collections.abc import Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.multiclass import type_of_target
from sklearn.utils.validation import column_or_1d
from torch import Tensor

_COLLECTIONS = (Set, Mapping, list, np.ndarray)


def learn_labels(y: Any, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The classes, sorted and in the type that they came in, and each label's position in them."""
    labels = _as_labels(y, rows)
    if labels.dtype.kind != "O":
        classes, codes = np.unique(labels, return_inverse=True)
    else:
        _refuse_collections(labels)
        codes, classes = pd.factorize(labels)
        try:
            order = classes.argsort()
        except TypeError:
            order = np.argsort([repr(label) for label in classes])
        classes, codes = classes[order], order.argsort()[codes]
    if pd.api.types.infer_dtype(classes) in ("floating", "mixed-integer-float"):
        numbers = classes.astype(float)
        if np.isinf(numbers).any():
            raise ValueError("Input y contains infinity, which is not a class.")
        if type_of_target(numbers) == "continuous":
            raise ValueError(
                "Unknown label type: continuous. These labels look like measurements. If they are "
                "classes, give them as text."
            )
    return classes, codes.astype(np.int64, copy=False)


def encode_labels(y: Any, rows: int, classes: np.ndarray) -> np.ndarray:
    """Each label's position in ``classes``."""
    found, codes = learn_labels(y, rows)
    position = {label: i for i, label in enumerate(classes)}
    for label, shown in zip(found, found.tolist(), strict=True):
        if label not in position:
            raise ValueError(
                f"The label {shown!r} was not among those given to fit, such as "
                f"{classes[:5].tolist()}. Leave its rows out, or fit with it."
            )
    return np.array([position[label] for label in found], np.int64)[codes]


def _refuse_collections(labels: np.ndarray) -> None:
    """A set of classes is no class, although a frozenset would pass for one."""
    if any(issubclass(kind, _COLLECTIONS) for kind in set(map(type, labels))):
        row = next(i for i, label in enumerate(labels) if isinstance(label, _COLLECTIONS))
        raise ValueError(
            f"The label in row {row} is the {type(labels[row]).__name__} {labels[row]!r}. Give "
            "each row one class, such as a number or a text. To say 'one of these classes' to a "
            "table estimator, give y as a boolean mask (n, C)."
        )


def _as_labels(y: Any, rows: int) -> np.ndarray:
    if y is None:
        raise ValueError("This classifier requires y to be passed, but the target y is None.")
    if isinstance(y, Tensor):
        y = (y.cpu().double() if y.is_floating_point() else y).numpy(force=True)
    labels = np.asarray(y)
    if not labels.dtype.isnative:
        labels = labels.astype(labels.dtype.newbyteorder("="))
    if labels.dtype.kind == "U" and isinstance(y, list | tuple):
        # NumPy turns the numbers of a mixed list into text.
        given = np.array(y, object)
        labels = labels if (given == labels).all() else given
    if labels.ndim != 1 or labels.dtype.kind == "c":
        labels = column_or_1d(labels, warn=True)
    if len(labels) != rows:
        raise ValueError(
            f"X and y have inconsistent numbers of samples: {rows} rows and {len(labels)} labels."
        )
    if (missing := pd.isna(labels)).any():
        raise ValueError(
            f"Input y contains NaN or another missing label, first in row {missing.argmax()}. "
            "Leave out the rows that have no label."
        )
    return labels
