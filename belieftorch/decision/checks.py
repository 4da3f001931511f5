"""Refuse the rows that a head has no meaningful answer for."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from belieftorch.runtime.tracing import has_values


def refuse_infinity(features: Any) -> None:
    """Raise if a row holds infinity, which some heads answer with numbers that mean nothing."""
    if isinstance(features, Mapping):
        for part in features.values():
            refuse_infinity(part)
    elif isinstance(features, Tensor) and has_values(features) and features.isinf().any():
        raise ValueError(
            "Some rows hold infinity. Remove them, or replace it with a number, or with NaN if "
            "the value is missing and the head takes missing values."
        )


def refuse_nan(answers: Tensor, what: str) -> None:
    """Raise if the answers about `what`, such as `"queries"`, hold NaN."""
    if has_values(answers) and answers.isnan().any():
        raise ValueError(
            f"Some of the {what} hold NaN or infinity, and this head has no answer for them. "
            "Remove those rows, or fill them in."
        )
