"""Set-valued and soft labels, as the plausibility of each class for each row."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from belieftorch.estimators.labels import encode_labels, learn_labels
from belieftorch.mass import Mass, ProductMass


def is_soft(y: Any) -> bool:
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


def soft_labels(y: Any, rows: int, classes: np.ndarray | None) -> tuple[np.ndarray, Tensor]:
    """The sorted classes, and their plausibilities `(rows, C)`, whose largest in each row is 1.

    Args:
        y: Labels for which `is_soft` holds. The columns of a data frame, or the frame of a mass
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


def as_evidence(plausibility: Tensor, device: torch.device) -> Mass:
    """The labels in a form that the heads take."""
    return ProductMass(plausibility.float().log().to(device), validate_args=False)
