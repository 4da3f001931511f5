"""An open table of any format: named columns, and their cells a block of rows at a time."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from belieftorch.io.tables.cells import as_text, is_number
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.records import check_shape, quote
from belieftorch.io.tables.schema import unique_names

_BLOCK_CELLS = 2**17
NO_ROWS = "there are no rows of data."

Record = tuple[int, list[Any]]
"""The line on which a row starts, and its cells: text, or in a sheet also floats."""
Part = tuple[Sequence[int] | None, Any]
"""Consecutive rows: the line of each, if the format has lines, and an array for each column."""


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows, by column.

    Attributes:
        rows: Each row's number among the rows of data, from 1.
        lines: Where each stands in the file.
        columns: The cells.
    """

    rows: np.ndarray
    lines: np.ndarray
    columns: Sequence[np.ndarray]


@dataclass(frozen=True, kw_only=True)
class TableFile:
    """An open table. Its reader gives either ``parts``, or ``rows`` that `lay_out` turns into them.

    Attributes:
        description: The format and the layout, in words.
        rows: Those of a text file or a sheet, titles and all. An empty line has no cells.
        parts: Reads the rows of data by column, at most the given number at a time.
        header: The columns' names as written, blank where there is none.
        named: Whether the names come from the file. If not, columns are matched by position.
        inferred: Whether the columns were found in the rows, since the format declares none.
        spare: How many columns at the end have no name, and nothing in their first rows.
        is_text: For the columns of a declared type, by position: whether they hold categories.
        target: The declared column of labels.
        unused: The positions of the columns that the file marks as not being attributes.
        omits: The names of the columns that the format leaves out when they hold only zeros.
        separator: That of delimited text.
        unit: What a row's place in the file counts, or None where that is only its number.
        length: The number of rows, if it is known before they are read.
        sample: Cells of the first rows, which may show the decimal mark.
        skipped: The text of each row above the data that is not the header.
        notation: How the values are written.
    """

    description: str
    rows: Iterator[Record] | None = None
    parts: Callable[[int], Iterable[Part]] = lambda size: ()
    header: Sequence[str] = ()
    named: bool = True
    inferred: bool = False
    spare: int = 0
    is_text: dict[int, bool] = field(default_factory=dict)
    target: str | None = None
    unused: set[int] = field(default_factory=set)
    omits: re.Pattern[str] | None = None
    separator: str | None = None
    unit: str | None = "line"
    length: int = 0
    sample: Iterable[Any] = ()
    skipped: Sequence[str] = ()
    notation: Notation = field(default_factory=Notation)

    @cached_property
    def names(self) -> list[str]:
        """A different name for each column."""
        return unique_names(self.header)

    def blocks(self, size: int = 0) -> Iterator[RowBlock]:
        """All the rows of data, ``size`` at a time, or else a bounded number of cells."""
        done = 0
        for lines, columns in self.parts(size or max(1, _BLOCK_CELLS // len(self.names))):
            length = len(columns[0] if lines is None else lines)
            rows = np.arange(done + 1, (done := done + length) + 1)
            yield RowBlock(rows, np.array(lines) if lines and self.unit else rows, columns)
        if not done:
            raise ValueError(NO_ROWS)

    def whole(self) -> RowBlock:
        """All the rows as one block, without the spare columns that are empty throughout."""
        check_shape(self.length, len(self.names))
        only_text = self.rows is not None and self.unit == "line"
        rows, lines, parts = [], [], []
        for block in self.blocks(self.length):
            check_shape(block.rows[-1], len(self.names))
            rows.append(block.rows)
            lines.append(block.lines)
            # NumPy's strings take a quarter of the memory of Python's.
            parts.append(np.array(block.columns, "T") if only_text else block.columns)
        if only_text:
            columns = list(np.concatenate(parts, axis=1))
        else:
            columns = list(map(np.concatenate, zip(*parts, strict=True)))
        while len(columns) > len(self.names) - self.spare and not any(map(as_text, columns[-1])):
            columns.pop()
        return RowBlock(np.concatenate(rows), np.concatenate(lines), columns)

    def numbers(self, block: RowBlock, column: int, cells: np.ndarray, advice: str) -> np.ndarray:
        """A numeric column's values. A word or an infinity is an error that says where it is."""
        values, is_word = self.notation.numbers(cells)
        wrong = np.flatnonzero(is_word | np.isinf(values))
        if not len(wrong):
            return values
        row = int(wrong[0])
        cell = as_text(cells[row])
        if not is_word[row]:
            problem = "is infinite. Correct it, or empty the cell"
        elif is_number(cell):
            problem = (
                "does not follow the other numbers' decimal mark. Correct it, or set --decimal"
                if self.notation.decimal
                else "may have a decimal or a thousands mark. Pass --decimal ',' or '.'"
            )
        elif block.rows[row] == 1 and self.inferred and not self.named:
            problem = "is not a number. If that row names the columns, pass --header"
        else:
            problem = f"is not a number. Correct it, or name it with --missing{advice}"
        others = f" The column has {len(wrong) - 1:,} more like it." * (len(wrong) > 1)
        raise ValueError(f"{self.locate(block, row, column)}: {quote(cell)} {problem}.{others}")

    def locate(self, block: RowBlock, row: int, column: int) -> str:
        """A cell's place, in words."""
        line = f" ({self.unit} {block.lines[row]})" if self.unit else ""
        return f"row {block.rows[row]}{line}, column {quote(self.names[column])}"


Blocks = Callable[[TableFile], Iterator[RowBlock]]
"""Reads an open table's blocks, as `TableFile.blocks` does, and may look at them on the way."""
