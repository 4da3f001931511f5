"""Decisions that name several classes: conformal ranks, interval dominance, and their scores."""

from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.decision.checks import as_array, class_names
from belieftorch.mass import Mass

# Equal rows can score a few roundings apart in batches of different shapes, and must stay tied.
_ROUNDINGS = 32


def as_rate(name: str, value: float) -> Fraction:
    """The option `name` as the decimal that was typed, so that ranks suffer no rounding."""
    if not isinstance(value, Real) or not 0 < value < 1:
        raise ValueError(f"{name} must be above 0 and below 1, such as 0.9 or 0.05, not {value!r}.")
    return Fraction(str(value))


def within(scores: Tensor, threshold: Tensor) -> Tensor:
    """Whether each score is at most the threshold, up to rounding. NaN is not."""
    eps = max(torch.finfo(scores.dtype).eps, torch.finfo(threshold.dtype).eps)
    return scores <= threshold + _ROUNDINGS * eps * threshold.abs().nan_to_num()


def undominated(mass: Mass) -> Tensor:
    """Interval dominance: `(..., C)`, the classes whose plausibility reaches every belief."""
    belief, plausibility = mass.intervals()
    # Rounding can leave a plausibility just under its own belief. NaN rules no class out.
    return ~(plausibility.maximum(belief) < belief.amax(-1, keepdim=True))


def u65(sets: Any, labels: Any, *, classes: Any = None) -> float:
    """The mean utility of set predictions, where a right set of two classes is worth 0.65.

    A set of k classes scores `1.6 / k - 0.6 / k²` if it holds the truth, and 0 if not (Zaffalon,
    Corani and Mauá, 2012). For sets of one class this is the accuracy.

    Args:
        sets: `(..., C)`, boolean, as `predict_set` returns them.
        labels: `(...)`: the true classes, as positions `0..C-1` unless `classes` is given.
        classes: The label of each column, such as an estimator's `classes_`.

    Example:
        >>> round(u65([[True, True], [True, False]], ["b", "a"], classes=["a", "b"]), 3)
        0.825
    """
    return _utility(sets, labels, classes, 1.6)


def u80(sets: Any, labels: Any, *, classes: Any = None) -> float:
    """As `u65`, but kinder to caution: a right set scores `2.2 / k - 1.2 / k²`, 0.8 for two."""
    return _utility(sets, labels, classes, 2.2)


def _utility(sets: Any, labels: Any, classes: Any, slope: float) -> float:
    sets, labels = as_array(sets), as_array(labels)
    if sets.dtype != bool or sets.size == 0 or sets.shape[:-1] != labels.shape:
        raise ValueError(
            f"sets must be a boolean (rows, classes) with one label for each row, but it is "
            f"{sets.dtype} {sets.shape} with labels {labels.shape}."
        )
    names = np.asarray(class_names(classes, sets.shape[-1]))
    truth = labels[..., None] == names
    if not (known := truth.any(-1)).all():
        raise ValueError(
            f"The label {labels[~known].tolist()[0]!r} is not one of the classes, such as "
            f"{names[:5].tolist()}. Pass classes=model.classes_."
        )
    share = (sets & truth).any(-1) / sets.sum(-1).clip(1)
    return float(np.mean(slope * share - (slope - 1) * share**2))
