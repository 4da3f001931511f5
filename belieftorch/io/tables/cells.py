"""What a cell means: a number, a piece of text, or nothing."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterable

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
# \x1a is the end-of-file mark of old Windows programs.
_PADDING = " \t\r\n\f\v\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"


def trim(cell: str) -> str:
    """The cell without the spaces and invisible padding around it."""
    return cell.strip(_PADDING)


def as_text(cell: object) -> str:
    """A cell as trimmed text. A stored 1.0 is the label ``1``, and a stored NaN is empty."""
    if isinstance(cell, str):
        return cell.strip(_PADDING)
    return "" if cell != cell else str(cell).removesuffix(".0")


def is_missing(
    text: str, marks: Collection[str] | None = None, *, among_numbers: bool = False
) -> bool:
    """Whether a trimmed cell is empty or one of ``marks``, which are by default the usual ones."""
    if marks is not None:
        return not text or text in marks
    return text.lower() in _MISSING_NUMBER if among_numbers else text in MISSING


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


def infer_decimal(cells: Iterable[object]) -> str | None:
    """The decimal mark under which more cells are numbers. None for a tie, as with ``1,234``."""
    lead = sum(
        (to_number(cell, ".") is not None) - (to_number(cell, ",") is not None)
        for cell in cells
        if isinstance(cell, str) and ("." in cell or "," in cell)
    )
    return None if lead == 0 else "." if lead > 0 else ","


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
