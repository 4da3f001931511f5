"""What the readers of all formats share: the user's options, limits and wording."""

from dataclasses import dataclass

MAX_COLUMNS = 100_000
MAX_CELLS = 10**8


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
