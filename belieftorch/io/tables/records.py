"""What every format is reduced to: numbered rows of text."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

MAX_COLUMNS = 100_000
MAX_CELLS = 10**8

Record = tuple[int, list[str]]
"""The line on which a row starts, and its cells."""


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """How a table is written. Whatever is None is inferred from the file.

    Attributes:
        separator: One character. A space stands for any run of spaces and tabs.
        decimal: ``"."`` or ``","``.
        encoding: The name of a text encoding.
        header: Whether the table starts with the columns' names.
        skip_rows: How many lines stand above the table.
        sheet: The name of a workbook's sheet.
        missing: What marks a missing value besides an empty cell, in place of the usual marks.

    Example:
        >>> Dialect(separator=";", missing=("-999",)).decimal is None
        True
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    sheet: str | None = None
    missing: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(
                f"The separator must be one character, and no quote or line end: {self.separator!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"The decimal mark must be '.' or ',', not {self.decimal!r}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise ValueError(f"The number of lines to skip cannot be {self.skip_rows}.")


@dataclass
class Records:
    """A file's rows, and what its format declares about them.

    Attributes:
        rows: In the file's order. An empty line has no cells.
        description: The format, in words.
        unit: What the rows' numbers count, or None where they only count the rows.
        names: The columns' names, where the format keeps them apart from the rows.
        is_text: For the columns of a declared type, by position: whether they hold categories.
        target: The declared column of labels.
        missing: The format's own marks for a missing value.
        separator: That of delimited text.
        named: False if the reader made ``names`` up. Columns are then matched by position.
        unused: The positions of the columns that the file marks as not being attributes.
        length: The number of rows, if it is known before they are read.
        omits: The names of the columns that the format leaves out when they hold only zeros.
    """

    rows: Iterator[Record]
    description: str
    unit: str | None = "line"
    names: list[str] | None = None
    is_text: dict[int, bool] = field(default_factory=dict)
    target: str | None = None
    missing: tuple[str, ...] | None = None
    separator: str | None = None
    named: bool = True
    unused: set[int] = field(default_factory=set)
    length: int = 0
    omits: re.Pattern[str] | None = None


def check_shape(rows: int, columns: int) -> None:
    """Refuse a table that is too large to hold in memory."""
    if columns > MAX_COLUMNS:
        raise ValueError(f"there are more columns than the limit of {MAX_COLUMNS:,}.")
    if rows * columns > MAX_CELLS:
        raise ValueError(f"a table that is read whole is limited to {MAX_CELLS:,} cells.")


def quote(text: str) -> str:
    """A cell as a message shows it: short, and with control characters spelled out."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def quote_some(texts: list[str], limit: int = 8) -> str:
    """The first few cells, and how many more there are."""
    more = f" and {len(texts) - limit:,} more" if len(texts) > limit else ""
    return ", ".join(map(quote, texts[:limit])) + more


def count(number: int, noun: str) -> str:
    """``1 row``, ``2 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 'es' if noun.endswith('s') else 's'}"
