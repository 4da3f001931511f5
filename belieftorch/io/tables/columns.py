"""What a column is: numbers, categories, or nothing to learn from.

The readers of files and the estimators, which take data frames, share these rules. A column is an
array of cells, each of which is text or a number that was stored as one.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from belieftorch.io.tables.cells import (
    BOOLEANS,
    MISSING,
    as_text,
    is_missing,
    is_number,
    likeness,
    to_number,
    trim,
)
from belieftorch.io.tables.schema import name_key

_PLAIN_NAMES = frozenset(["", "#", "id", "index", "row", "rowid", "unnamed:0"])
_LAST_WORD = re.compile(r"((?i:(^|[\W_])(id|no|nr|num|number|idx|key))|[a-z](ID|Id|No)|#)\.?$")
#: In fewer rows than this, measurements may count up or all differ by chance.
_LEAST_ROWS = 10
_MOST_LEVELS = 12
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{4}))([ T]\d\d?:\d\d.*)?")
_CODE = re.compile(r"(?m)^ *0\d+ *$")
_REGION = re.compile("[A-Z]{2}|APAC|EMEA|LATAM")
_QUANTITY = re.compile(r"([-+]?[$€£¥]?) ?[-+]?\d[\d.,]*+ ?([^\d\s]{0,6})")

#: Why a column is left out.
EMPTY, ROW_NUMBERS, DISTINCT = "no values", "row numbers", "a different text in every row"
DATES = "dates"


@dataclass(frozen=True)
class Notation:
    """How one table writes its values.

    Attributes:
        decimal: None if unknown: points are then read as decimal, and commas are not read.
        missing: The marks of a missing value, or None for the usual ones.
        booleans: Whether ``True`` and ``False`` among numbers are 1 and 0.
        typed: Whether the table stores a missing value as such, as Parquet and data frames do.
            Among categories, the text ``NA`` is then a value like any other.
    """

    decimal: str | None = None
    missing: tuple[str, ...] | None = None
    booleans: bool = False
    typed: bool = False

    def numbers(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' values, NaN where there is none, and a mask of those that cannot be read.

        A number that can be read in two ways is among the latter.
        """
        is_word = np.zeros(len(column), bool)
        if column.dtype.kind in "biuf":
            values = column if column.dtype.kind == "f" else column.astype(np.float64)
        else:
            values = self._parse(cells := column.tolist())
            for row in np.flatnonzero(np.isnan(values)).tolist():
                is_word[row] = not is_missing(as_text(cells[row]), self.missing, among_numbers=True)
            if self.decimal is None:
                is_word[_thousands_points(cells)] = True
        marks = [to_number(mark, self.decimal or ".") for mark in self.missing or ()]
        if marks := [mark for mark in marks if mark is not None]:
            values = np.where(np.isin(values, np.array(marks, values.dtype)), np.nan, values)
        return values.astype(np.float64, copy=False), is_word

    def texts(self, column: np.ndarray) -> np.ndarray:
        """The cells as trimmed strings, and None where missing."""
        cells = list(column)  # tolist would give the float32 0.1 more digits.
        texts = {cell: as_text(cell) for cell in set(cells)}
        marks = self.missing
        if marks is None and (self.typed or is_na_a_code(texts.values())):
            marks = () if self.typed else tuple(MISSING - {"NA"})
        known = {cell: None if is_missing(text, marks) else text for cell, text in texts.items()}
        return np.fromiter(map(known.__getitem__, cells), object, len(cells))

    def _parse(self, cells: list[Any]) -> np.ndarray:
        """Python's ``float`` is many times quicker, so it reads the columns that it gets right."""
        text = _joined(cells)
        if "_" not in text and not (self.decimal == "," and "." in text):
            plain = cells
            if self.decimal == "," and "," in text:
                plain = [str(cell).replace(",", ".") for cell in cells]
            for attempt in plain, ("nan" if cell in MISSING else cell for cell in plain):
                with suppress(ValueError):
                    return np.fromiter(map(float, attempt), np.float64, len(cells))
        known = {cell: self._number(cell) for cell in set(cells)}
        return np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))

    def _number(self, cell: Any) -> float:
        if not isinstance(cell, str):
            return float(cell)
        if self.booleans:
            cell = BOOLEANS.get(trim(cell).lower(), cell)
        unknown = self.decimal is None and "," in cell
        value = None if unknown else to_number(cell, self.decimal or ".")
        return math.nan if value is None else value


class Spellings:
    """Finds a text among a column's categories: exactly, or as the only one that looks like it."""

    def __init__(self, categories: Sequence[str]) -> None:
        self._exact = {text: code for code, text in enumerate(categories)}
        self._alike: dict[str | float, list[int]] = {}
        for code, key in enumerate(map(likeness, categories)):
            self._alike.setdefault(key, []).append(code)

    def alike(self, text: str) -> list[int]:
        """The positions of all the categories that look like ``text``."""
        return self._alike.get(likeness(text), [])

    def find(self, text: str) -> int:
        """The position of the category that ``text`` means, or -1."""
        for spelling in text, trim(text):
            if spelling in self._exact:
                return self._exact[spelling]
        alike = self.alike(text)
        return alike[0] if len(alike) == 1 else -1


def is_na_a_code(texts: Iterable[str]) -> bool:
    """Whether ``NA`` stands beside values like ``EU`` or ``APAC``, and so may be one of them."""
    values = set(texts)
    return "NA" in values and any(map(_REGION.fullmatch, values - {"NA", "NO"}))


def holds_text(column: np.ndarray, values: np.ndarray, is_word: np.ndarray, *, typed: bool) -> bool:
    """Whether a column is categorical: most of its values are no number under either decimal mark.

    So is one of a few levels, such as ``2``, ``3`` and ``5more``, whose words are too common to be
    slips. ``values`` and ``is_word`` are what `Notation.numbers` gives for it. If the table is
    ``typed``, and so could have stored a number, text such as ``01234`` marks a column of codes.
    """
    if typed and column.dtype == object and _CODE.search(_joined(column.tolist())):
        return True
    words = Counter(column[is_word].tolist())
    plain = sum(times for word, times in words.items() if not is_number(word))
    count = (is_word | ~np.isnan(values)).sum()
    levels = len(words) + len(np.unique(values[~np.isnan(values)])) if plain else math.inf
    is_level = levels <= _MOST_LEVELS and min(words.values()) >= max(3, count / 50)
    return 2 * plain > count or is_level


def are_quantities(words: np.ndarray) -> bool:
    """Whether most words are numbers with the same unit: ``41 mm``, but not ``1st`` and ``2nd``."""
    distinct = set(map(trim, set(words.tolist())))
    matches = filter(None, map(_QUANTITY.fullmatch, distinct))
    units = Counter(match[1].lstrip("+-") + match[2] for match in matches)
    del units[""]
    return max(units.values(), default=0) > max(5, len(distinct) // 2)


def _thousands_points(cells: list[Any]) -> list[int]:
    """The rows in which a point may separate thousands, as in ``3.750`` beside ``980``.

    A program that writes three fixed decimals would have written ``980.000``.
    """
    text = _joined(cells)
    if "." not in text or not re.search(r"(?m)^[1-9]\d{0,2}\.\d\d0$", text):
        return []
    if not re.search(r"(?m)^\d+$", text):
        return []
    dotted = ((row, c) for row, c in enumerate(cells) if isinstance(c, str) and "." in c)
    return [row for row, cell in dotted if to_number(cell, ",") is not None]


def is_identifier(name: str, values: np.ndarray) -> bool:
    """Whether a column is named like ``id`` or ``sample_no`` and holds distinct whole numbers."""
    named = name_key(name) in _PLAIN_NAMES or (
        len(values) >= _LEAST_ROWS and bool(_LAST_WORD.search(name))
    )
    return named and bool((values == values.round()).all()) and _distinct(values)


def why_useless(name: str | None, values: np.ndarray, *rows: np.ndarray) -> str | None:
    """The reason to leave a column out, or None if it may help to classify new rows.

    Args:
        name: As the header has it, or None without a header.
        values: ``(n,)``: floats, or strings and None.
        rows: ``(n,)``: each value's row in the table, in any number of ways to count them.
    """
    if values.dtype != object:
        numbered = (name is not None and is_identifier(name, values)) or _counts_rows(values, rows)
        return EMPTY if np.isnan(values).all() else ROW_NUMBERS if numbered else None
    present = values[values.astype(bool)]
    if not (distinct := set(present)):
        return EMPTY
    if len(distinct) == len(present) > len(values) / 2:
        return DISTINCT
    return DATES if all(map(_DATE.fullmatch, distinct)) else None


def may_leave_out(reasons: Sequence[str], columns: int, rows: int) -> bool:
    """Whether to act on these reasons from `why_useless`: not if no column would remain."""
    if len(reasons) == columns and rows >= _LEAST_ROWS and DISTINCT in reasons:
        raise ValueError(
            f"The only column to learn from has {DISTINCT}. Sentences and the paths of images need "
            "a backbone, as in FewShotClassifier('minilm') or --backbone resnet18."
        )
    return len(reasons) < columns


def _counts_rows(values: np.ndarray, rows: Sequence[np.ndarray]) -> bool:
    """Whether the values step by one with ``rows``, or are 1 to n or 0 to n - 1 in any order."""
    if len(values) < _LEAST_ROWS or not (values == values.round()).all():
        return False
    shuffled = values.min() in (0, 1) and np.ptp(values) == len(values) - 1
    steps = any(np.ptp(values - row) == 0 or np.ptp(values + row) == 0 for row in rows)
    return bool(shuffled or steps) and _distinct(values)


def _distinct(values: np.ndarray) -> bool:
    return len(np.unique(values)) == len(values)


def _joined(cells: list[Any]) -> str:
    """The cells that are text, one a line."""
    try:
        return "\n".join(cells)
    except TypeError:
        return "\n".join(cell for cell in cells if isinstance(cell, str))
