"""Check the rows, answers and names that a decision is made from."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from belieftorch.runtime.tracing import has_values
from belieftorch.support.checks import refuse_non_finite


def refuse_infinity(features: Any) -> None:
    """Raise if a row holds infinity, which some heads answer with numbers that mean nothing."""
    for part in features.values() if isinstance(features, Mapping) else [features]:
        if isinstance(part, Tensor):
            refuse_non_finite(torch.atleast_2d(part), "query", allow_nan=True)


def refuse_nan(answers: Tensor, what: str) -> None:
    """Raise if the answers about `what`, such as `"queries"`, hold NaN."""
    if has_values(answers) and answers.isnan().any():
        raise ValueError(
            f"Some of the {what} hold NaN or infinity, and this head has no answer for them. "
            "Remove those rows, or fill them in."
        )


def class_names(names: Iterable[Any] | None, count: int) -> list[Any]:
    """The names of `count` classes, which by default are their positions."""
    return _counted(range(count) if names is None else names, count, "classes")


def attribute_names(names: Iterable[str] | None, count: int) -> list[str]:
    """The names of `count` attributes, which by default are `"attribute 0"` and so on."""
    default = (f"attribute {j}" for j in range(count))
    return _counted(default if names is None else names, count, "attributes")


def as_array(values: Any) -> np.ndarray:
    """A tensor on any device, or anything else, as an array. NumPy has no bfloat16."""
    if not isinstance(values, Tensor):
        return np.asarray(values)
    return (values.float() if values.dtype == torch.bfloat16 else values).numpy(force=True)


def _counted(names: Any, count: int, what: str) -> list[Any]:
    names = list(names.tolist() if hasattr(names, "tolist") else names)
    if len(names) != count:
        raise ValueError(f"There are {count} {what}, but {len(names)} names for them.")
    return names
