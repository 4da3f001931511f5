"""What the user says about each row, in any form: its label, its group and its weight."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from belieftorch.estimators.categories import plain
from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.mass import Mass, ProductMass, SingletonMass
from belieftorch.runtime.streaming import constant
from belieftorch.support import Support, as_support


class LabelledRows(NamedTuple):
    """The labels and groups of n rows, until it is known which of them a head gets.

    Attributes:
        classes: `(C,)`: the labels, sorted.
        codes: `(n,)`: each row's position in `classes`; of a soft label, its most plausible class.
        plausibility: `(n, C)`, for set-valued or soft labels.
        groups: `(n,)` integers, if there are groups.
        weights: `(n,)`, at least 0, if there are weights.
    """

    classes: np.ndarray
    codes: np.ndarray
    plausibility: Tensor | None
    groups: np.ndarray | None
    weights: np.ndarray | None = None

    @classmethod
    def of(cls, y: Any, groups: Any, count: int, classes: np.ndarray | None) -> Self:
        """Read `y` and `groups` for `count` rows. Without `classes`, those are found in `y`."""
        soft, y = None, _from_probabilities(y)
        if _is_soft(y):
            classes, soft = _soft_labels(y, count, classes)
            codes = soft.argmax(1).numpy()
        elif classes is None:
            classes, codes = learn_labels(y, count)
        else:
            codes = encode_labels(y, count, classes)
        return cls(classes, codes, soft, group_codes(groups, count))

    def take(self, rows: np.ndarray) -> Self:
        """The rows at these positions."""
        fields: Any = (None if field is None else field[rows] for field in self[1:])
        return type(self)(self.classes, *fields)

    def support(self, features: Tensor) -> Support:
        """These rows with their features `(n, D)`, on the features' device."""
        labels: Tensor | Mass = torch.from_numpy(self.codes)
        if self.plausibility is not None:
            logs = self.plausibility.float().log().to(features.device)
            labels = ProductMass(logs, validate_args=False)
        rows = as_support(features, labels, len(self.classes), groups=self.groups)
        if self.weights is None:
            return rows
        weights = constant(self.weights, torch.float32, features.device)
        if not np.isin(self.weights, (0, 1)).all():
            rows = replace(rows, weights=weights.where(weights > 0, 1))
        return rows.leaving_out(weights == 0)


def _from_probabilities(y: Any) -> Any:
    """A data frame of class probabilities as a mass function, and any other `y` as it is."""
    is_table = isinstance(y, pd.DataFrame) and y.shape[1] > 1
    if not is_table or not all(dtype.kind in "iuf" for dtype in y.dtypes):
        return y
    values = y.to_numpy(np.float64, na_value=np.nan)
    if not np.allclose(values.sum(1), 1, atol=0.02):  # Two decimals leave this much rounding.
        raise ValueError(
            f"y has {y.shape[1]} columns of numbers whose rows do not sum to 1. Give one label for "
            "each row, each class's probability, or booleans for 'one of these classes'."
        )
    return SingletonMass.from_weights(values, frame=y.columns)


def _is_soft(y: Any) -> bool:
    """Whether `y` is a `Mass`, or a boolean table with a column for each class."""
    if isinstance(y, Mass):
        return True
    if isinstance(y, list) and y and isinstance(y[0], list):
        y = np.array(y, object)
        return y.ndim == 2 and y.shape[1] > 1 and all(type(cell) is bool for cell in y.flat)
    if len(getattr(y, "shape", ())) != 2 or y.shape[1] < 2:
        return False
    dtypes = y.dtypes if isinstance(y, pd.DataFrame) else [getattr(y, "dtype", None)]
    return all(str(dtype) in ("bool", "torch.bool") for dtype in dtypes)


def _soft_labels(y: Any, rows: int, classes: np.ndarray | None) -> tuple[np.ndarray, Tensor]:
    """The sorted classes, and their plausibilities `(rows, C)`, whose largest in each row is 1.

    Args:
        y: Labels for which `_is_soft` holds. The columns of a data frame, or the frame of a mass
            function, name the classes. Without names they are `classes`, or else `0..C-1`.
        rows: The number of rows of X.
        classes: Those of an earlier fit, if there was one.
    """
    names: Any = y.frame if isinstance(y, Mass) else getattr(y, "columns", None)
    if isinstance(y, Mass):
        table = y.contour().detach().cpu()
    else:
        table = (y.cpu() if isinstance(y, Tensor) else torch.tensor(np.array(y))).float()
    if table.ndim != 2 or len(table) != rows:
        raise ValueError(
            f"X has {rows} rows, so y needs that many sets or mass functions, but its shape is "
            f"{tuple(table.shape[:-1])}."
        )
    if not (some := table.any(1)).all():
        raise ValueError(
            f"The label of row {int(some.byte().argmin())} allows no class. Allow all of them if "
            "its class is unknown."
        )
    count = table.shape[1]
    if names is None:
        names = classes if classes is not None and len(classes) == count else np.arange(count)
    names = np.asarray(names) if hasattr(names, "dtype") else pd.Series(list(names)).to_numpy()
    classes = learn_labels(names, count)[0] if classes is None else classes
    places = encode_labels(names, count, classes)
    if len(set(places.tolist())) < count:
        raise ValueError("y has several columns for one class. Give each class one.")
    whole = table.new_zeros(rows, len(classes))
    whole[:, torch.from_numpy(places)] = table / table.amax(1, keepdim=True)
    return classes, whole


def group_codes(groups: Any, rows: int) -> np.ndarray | None:
    """`(rows,)` integers, from group names of any type. A name always gets the same one.

    Such an integer is its own name, so old groups can be given again beside new ones.
    """
    if groups is None:
        return None
    groups = groups.numpy(force=True) if isinstance(groups, Tensor) else np.asarray(groups)
    if groups.shape != (rows,):
        raise ValueError(f"groups has the shape {groups.shape}, but there are {rows} rows.")
    codes, names = pd.factorize(groups)
    if codes.min() < 0:
        raise ValueError(f"Row {codes.argmin()} has no group. Give it one of its own.")
    names = [plain(name) for name in names]
    hashes = pd.util.hash_array(np.array([*map(str, names)], object)) >> 1
    own = (n if type(n) is int and 2**32 <= abs(n) < 2**63 else 0 for n in names)
    kept = np.fromiter(own, np.int64, len(names))
    return np.where(kept != 0, kept, hashes.astype(np.int64))[codes]
