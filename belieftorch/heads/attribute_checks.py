"""What the attribute-fusion head refuses or warns of, in its options and in its tables."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from belieftorch.runtime.precision import working_dtype
from belieftorch.support import Support

# Or four times the rows, which lets a fold keep its table's codes. More is a raw identifier.
_MOST_CATEGORIES = 2**12


class MissingAttributeWarning(UserWarning):
    """Some classes have no value for an attribute. ``pairs`` lists them as (column, class)."""

    pairs: Sequence[tuple[int, int]] = ()


def refuse_infinity(columns: Tensor) -> None:
    """Raise if ``(*batch, A, N)`` columns hold an infinity."""
    infinite = columns.isinf().any(-1).nonzero()
    if len(infinite):
        raise ValueError(
            f"Column {int(infinite[0, -1])} holds infinity. Replace it with a number, or with NaN "
            "if the value is missing."
        )


def one_of(name: str, value: str, choices: Sequence[str]) -> str:
    """The option ``name``, if it is one of the choices."""
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def column_indices(categorical: Any) -> tuple[int, ...]:
    """The option ``categorical``, given as indices or as a mask, as sorted indices."""
    given = categorical.tolist() if hasattr(categorical, "tolist") else categorical
    given = list(given) if isinstance(given, Iterable) else [given]
    if all(isinstance(column, bool) for column in given):
        return tuple(column for column, marked in enumerate(given) if marked)
    if not all(hasattr(column, "__index__") and column >= 0 for column in given):
        raise ValueError(f"categorical must be column indices from 0, or a mask, not {given!r}.")
    return tuple(sorted({int(column) for column in given}))


def count_categories(support: Support, categorical: Sequence[int]) -> int:
    """One more than the largest code, after checking that all of them are codes."""
    if not categorical:
        return 1
    features, labelled = support.features.detach(), support.labels >= 0
    # A table that the batch shares is looked at once.
    for dim in range(features.ndim - 2):
        if features.stride(dim) == 0:
            features, labelled = features.narrow(dim, 0, 1), labelled.any(dim, keepdim=True)
    codes = features[..., list(categorical)].to(working_dtype(features))
    codes = codes.where(labelled[..., None] & ~codes.isnan(), 0)
    limit = max(4 * features.shape[-2], _MOST_CATEGORIES)
    wrong = ((codes < 0) | (codes >= limit) | (codes != codes.floor())).nonzero()
    if len(wrong):
        place = wrong[0].tolist()
        raise ValueError(
            f"Column {categorical[place[-1]]} is categorical but holds {codes[tuple(place)]:g}. "
            f"Number its categories 0, 1, ... below {limit}, with NaN for a missing value."
        )
    return int(codes.max()) + 1


def warn_of_gaps(known: Tensor, present: Tensor) -> None:
    """Warn where a ``(*batch, C)`` present class lacks a ``(*batch, A, C)`` known density."""
    lacking = ~known & known.any(-1, keepdim=True) & present[..., None, :]
    pairs = [(a, c) for a, c in lacking.reshape(-1, *known.shape[-2:]).any(0).nonzero().tolist()]
    if pairs:
        column, label = pairs[0]
        warnings.warn(gap_warning(pairs, f"Column {column}", label), stacklevel=5)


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
