"""What the attribute-fusion head refuses or warns of, in its options and in its tables."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from belieftorch.runtime.notices import warn


class MissingAttributeWarning(UserWarning):
    """Some classes have no value for an attribute. ``pairs`` lists them as (column, class)."""

    pairs: Sequence[tuple[int, int]] = ()


def column_indices(categorical: Any) -> tuple[int, ...]:
    """The option ``categorical``, given as indices or as a mask, as sorted indices."""
    given = categorical.tolist() if hasattr(categorical, "tolist") else categorical
    given = list(given) if isinstance(given, Iterable) else [given]
    if all(isinstance(column, bool) for column in given):
        return tuple(column for column, marked in enumerate(given) if marked)
    if not all(hasattr(column, "__index__") and column >= 0 for column in given):
        raise ValueError(f"categorical must be column indices from 0, or a mask, not {given!r}.")
    return tuple(sorted({int(column) for column in given}))


def warn_of_gaps(known: Tensor, present: Tensor) -> None:
    """Warn where a ``(*batch, C)`` present class lacks a ``(*batch, A, C)`` known density."""
    lacking = ~known & known.any(-1, keepdim=True) & present[..., None, :]
    pairs = [(a, c) for a, c in lacking.reshape(-1, *known.shape[-2:]).any(0).nonzero().tolist()]
    if pairs:
        column, label = pairs[0]
        warn(gap_warning(pairs, f"Column {column}", label))


def gap_warning(
    pairs: Sequence[tuple[int, int]], column: str, label: object
) -> MissingAttributeWarning:
    """The warning about ``pairs``, which calls the first of them ``column`` and ``label``."""
    more = f" ({len(pairs) - 1} more such pairs)" if len(pairs) > 1 else ""
    warning = MissingAttributeWarning(
        f"{column} is missing throughout class {label!r}{more}. There the class takes the mean "
        "of the other classes' densities."
    )
    warning.pairs = pairs
    return warning
