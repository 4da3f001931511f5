"""The values of a categorical column, and their codes in later tables."""

from typing import Any

import numpy as np
import pandas as pd

from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.columns import Spellings
from belieftorch.runtime.notices import warn

Category = str | bool | int | float

#: Words that may be real categories, and that `pandas.read_csv` turns into NaN by default.
_LOST_BY_PANDAS = ("None", "NA", "N/A", "n/a", "NULL", "null")


def find_categories(column: pd.Series) -> list[Category]:
    """The column's distinct values, sorted, with numbers before text. Empty text is missing."""
    values = {plain(value) for value in column.dropna().unique()}
    values = {trim(value) if isinstance(value, str) else value for value in values} - {""}
    return sorted(values, key=lambda value: (isinstance(value, str), value))


def category_codes(column: pd.Series, categories: list[Category], name: str) -> np.ndarray:
    """Each value's position in ``categories``, or NaN if it is missing or not among them.

    One file gives different types to different readers: the cell ``TRUE`` is text to the command
    and ``True`` to pandas, and ``01`` becomes ``1``. So a value that equals no category is matched
    by its spelling. Where the reader has lost what would tell two categories apart, it is refused.

    Args:
        column: ``(n,)``.
        categories: From `find_categories`.
        name: The column, as a message names it.
    """
    rows, distinct = pd.factorize(column)
    values = [plain(value) for value in distinct]
    code = {value: i for i, value in enumerate(categories)}
    if unequal := [value for value in values if value not in code]:
        spellings = Spellings([str(category) for category in categories])
        found = {value: spellings.find(str(value)) for value in unequal}
        code |= {value: position for value, position in found.items() if position >= 0}
        parsed = (value for value in unequal if not isinstance(value, str))
        if (
            vague := next((v for v in parsed if len(spellings.alike(str(v))) > 1), None)
        ) is not None:
            alike = [categories[i] for i in spellings.alike(str(vague))]
            raise ValueError(
                f"The {name} holds {vague!r}, which could be any of the categories {alike}. Read "
                "the column as text, as pandas.read_csv(..., dtype=str) does."
            )
    lost = [word for word in _LOST_BY_PANDAS if word in code and word not in values]
    if lost and (rows < 0).any():
        warn(
            f"The {name} has missing values and never the category {lost[0]!r}. pandas reads that "
            "word as missing, unless it is given keep_default_na=False."
        )
    # A missing value is -1, which takes the last entry.
    return np.array([*(code.get(value, np.nan) for value in values), np.nan])[rows]


def plain(value: Any) -> Category:
    """The value in a type that a saved file can hold."""
    if isinstance(value, np.bool_ | np.integer | np.floating):
        value = value.item()
    if isinstance(value, float) and value.is_integer():
        # A column of integers turns to floats as soon as one is missing.
        return int(value)
    return value if type(value) in (bool, int, float) else str(value)
