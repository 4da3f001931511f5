"""What a cell means: a number, a piece of text, or nothing."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

MISSING = frozenset(
    ["", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "\\N"]
)
# "Na" and "none" are fine categories, so these count only among numbers.
_MISSING_NUMBER = frozenset(mark.lower() for mark in MISSING) | {"none", "n.a.", "-", "–", "."}

BOOLEANS = {"true": "1", "false": "0"}
_MIDNIGHT = re.compile(r"(?<=\d)[ t]00:00:00(\.0+)?$")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,'’ ])\d{3}(\1\d{3})*(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.'’ ])\d{3}(\1\d{3})*(,\d*)?"),
}
#: Appended to a number that the file stores in binary, as xlsx and Parquet do. It marks the point
#: as decimal even if text cells use decimal commas. It is whitespace, so ``float`` ignores it.
STORED = "\f"
# \x1a is the end-of-file mark of old Windows programs.
_PADDING = " \t\r\n\f\v\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"


def trim(cell: str) -> str:
    """The cell without the spaces and invisible padding around it."""
    return cell.strip(_PADDING)


def to_number(cell: str, decimal: str) -> float | None:
    """The number that ``cell`` spells with this decimal mark, if it spells one."""
    cell = trim(cell)
    if not cell.isascii():
        if any(c.isdigit() and not c.isdecimal() for c in cell):  # 10² is not 102.
            return None
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if "_" in cell or (decimal == "," and "." in cell):
        return None
    try:
        value = float(cell.replace(decimal, "."))
    except ValueError:
        return None
    return None if math.isnan(value) else value


def is_number(cell: str) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def infer_decimal(cells: Iterable[str]) -> str | None:
    """The decimal mark under which more cells are numbers. None for a tie, as with ``1,234``."""
    lead = sum(
        (to_number(cell, ".") is not None) - (to_number(cell, ",") is not None)
        for cell in cells
        if ("." in cell or "," in cell) and not cell.endswith(STORED)
    )
    return None if lead == 0 else "." if lead > 0 else ","


def _thousands_points(cells: Sequence[str]) -> list[int]:
    """The rows in which a point may separate thousands, as in ``3.750`` beside ``980``.

    A program that writes three fixed decimals would have written ``980.000``.
    """
    joined = "\n".join(cells)
    if "." not in joined or not re.search(r"(?m)^[1-9]\d{0,2}\.\d\d0$", joined):
        return []
    if not any(map(str.isdecimal, cells)):
        return []
    return [row for row, cell in enumerate(cells) if "." in cell and _GROUPED[","].fullmatch(cell)]


def likeness(text: str) -> str | float:
    """A key shared by spellings that probably mean one value.

    Examples are ``Dream`` and ``dream.``, ``01`` and ``1.0``, ``TRUE`` and ``1``, and a date with
    and without the time of midnight.
    """
    number = to_number(text, ".")
    if number is not None:
        return number
    key = " ".join(unicodedata.normalize("NFKC", trim(text)).casefold().rstrip(".").split())
    return float(BOOLEANS[key]) if key in BOOLEANS else _MIDNIGHT.sub("", key)


class Spellings:
    """Finds a text among a column's categories: exactly, or as the only one that looks like it.

    The command and the estimators both match categories with it, so they agree on a file.
    """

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


@dataclass(frozen=True)
class Notation:
    """How one table writes its values.

    Attributes:
        decimal: None if unknown: points are then read as decimal, and commas are not read.
        missing: The marks of a missing value, or None for the usual ones.
    """

    decimal: str | None = None
    missing: tuple[str, ...] | None = None

    def is_missing(self, cell: str, *, among_numbers: bool = False) -> bool:
        cell = trim(cell)
        if self.missing is not None:
            return not cell or cell in self.missing
        return cell.lower() in _MISSING_NUMBER if among_numbers else cell in MISSING

    def numbers(self, cells: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The cells' values, NaN where there is none, and a mask of those that cannot be read."""
        values = self._plain_numbers(cells)
        if values is None:
            known = {cell: self._number(cell) for cell in set(cells)}
            values = np.fromiter(map(known.__getitem__, cells), np.float64, len(cells))
        is_word = np.isnan(values)
        for row in np.flatnonzero(is_word).tolist():
            is_word[row] = not self.is_missing(cells[row], among_numbers=True)
        if self.decimal is None:
            is_word[_thousands_points(cells)] = True
        return values, is_word

    def texts(self, cells: Sequence[str]) -> np.ndarray:
        """The cells as trimmed strings, and None where missing."""
        known = {cell: None if self.is_missing(cell) else trim(cell) for cell in set(cells)}
        return np.fromiter(map(known.__getitem__, cells), object, len(cells))

    def _plain_numbers(self, cells: Sequence[str]) -> np.ndarray | None:
        """The fast path: the values if Python's ``float`` reads every cell correctly, else None."""
        joined = "".join(cells)
        if "_" in joined or self.missing or (self.decimal == "," and "." in joined):
            return None
        if self.decimal == "," and "," in joined:
            cells = [cell.replace(",", ".") for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            cells = ["nan" if cell in MISSING else cell for cell in cells]
        try:
            return np.fromiter(map(float, cells), np.float64, len(cells))
        except ValueError:
            return None

    def _number(self, cell: str) -> float:
        if self.is_missing(cell, among_numbers=True) or (self.decimal is None and "," in cell):
            return math.nan
        value = to_number(cell, "." if cell.endswith(STORED) else self.decimal or ".")
        return math.nan if value is None else value
