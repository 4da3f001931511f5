"""Where a table starts, and whether its first row names the columns."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise
from statistics import multimode

from belieftorch.io.tables.cells import is_missing, is_number, to_number
from belieftorch.io.tables.records import Dialect
from belieftorch.io.tables.schema import name_key

_TOP = 50  # How far down a header is looked for.
_LABEL_NAMES = frozenset(["class", "label", "target", "category", "species"])


@dataclass(frozen=True)
class TableHints:
    """What is known about a table before it is read.

    Attributes:
        names: Names that its header may hold.
        values: Texts that its rows may hold.
        decimal: The likely decimal mark.
        prose: Whether its cells are sentences, which may run over several lines.
        lines: Whether it may have no columns, but one sentence a line.
        booleans: Whether ``True`` and ``False`` among numbers are 1 and 0.
        is_data: Whether a cell, such as the name of an image file, cannot be part of a header.
    """

    names: Collection[str] = ()
    values: Collection[str] = ()
    decimal: str | None = None
    prose: bool = False
    lines: bool = False
    booleans: bool = False
    is_data: Callable[[str], bool] = lambda cell: False


def find_start(
    rows: list[list[str]], dialect: Dialect, hints: TableHints
) -> tuple[int | None, int]:
    """Tell titles, the header and a row of units from the data, in a file's first trimmed rows.

    Returns:
        The position of the header, or None if there is none, and that of the first row of data.
    """
    header, search = dialect.header, dialect.skip_rows is None
    filled = [i for i, row in enumerate(rows) if any(row)]
    if not filled:
        return None, 0
    sample = _FirstRows([rows[i] for i in filled], hints.values, dialect.missing or ())
    top = min(_TOP, len(filled)) if search else 1
    first = next((i for i in range(top) if not sample.is_title(i)), 0)
    found = None
    if header is not False:
        found = sample.row_with_names(hints.names, top)
        if found is None:
            found = sample.row_with_words(top)
        if found is None and (header or sample.differs_from_data(first)):
            found = first
    if found is None or (not header and any(map(hints.is_data, sample.rows[found]))):
        return None, filled[first] if first else 0
    last = found + 1 if search and sample.holds_units(found + 1) else found
    return filled[found], filled[last] + 1


def has_row_names(header: list[str], rows: list[list[str]]) -> bool:
    """Whether each row starts with a name that has no header cell, as R's ``write.table`` writes.

    Row names are distinct, and are whole numbers or text. A first column of other numbers means
    that the header lacks a name, and rows that all end in an empty cell have a spare separator.
    """
    rows = [row for row in rows if any(row)]
    longer = [row for row in rows if len(row) == len(header) + 1]
    names = {row[0] for row in longer} - {""}
    if not (len(names) == len(longer) > len(rows) / 2 and any(row[-1] for row in longer)):
        return False
    # R numbers the repeats of row 7 as 7.1, 7.2 and so on.
    return all(n.isdecimal() or not is_number(n) or n.rpartition(".")[0] in names for n in names)


class _FirstRows:
    """The first rows that are not empty. Their second half is taken to be typical data."""

    def __init__(
        self, rows: list[list[str]], values: Collection[str], missing: Collection[str]
    ) -> None:
        self.rows, self.values, self.missing = rows, values, missing
        self.body = rows[len(rows) // 2 :]
        self.width = max(multimode(map(len, self.body)))
        self.numeric = []
        for column in range(self.width):
            cells = [cell for cell in _column(self.body[:40], column) if not is_missing(cell)]
            if cells and 2 * sum(map(is_number, cells)) >= len(cells):
                self.numeric.append(column)

    def is_title(self, i: int) -> bool:
        """Whether row i is a comment, or has only a few words where the table has many cells."""
        row = self.rows[i]
        if row[0].startswith(("#", "%", "```")) and len(row) != self.width:
            return True
        if is_number(row[0]) or self._only_gaps(row) or self._recurring(i):
            return False
        if 2 * len(row) <= self.width:
            return True
        alone = _filled(row) == 1 < self.width and bool(row[0])
        return alone and (0 in self.numeric or all(_filled(other) > 1 for other in self.body))

    def row_with_names(self, expected: Collection[str], top: int) -> int | None:
        """The first row that holds the most expected names. Names that are numbers do not count."""
        keys = {name_key(name) for name in expected if not is_number(name)} - {""}
        hits = [len(keys.intersection(map(name_key, row))) for row in self.rows[:top]]
        best = hits.index(max(hits))
        # A single match may be a data value that happens to equal a column's name.
        if hits[best] > 1 or (hits[best] and self._is_fullest(best) and not self._recurring(best)):
            return best
        return None

    def row_with_words(self, top: int) -> int | None:
        """The row with words above the numeric columns and more cells than any row before it."""
        found = None
        for i in range(top):
            row = self.rows[i]
            words = self._words(row)
            stray = words == 1 and self._recurring(i)
            if 2 * words > len(self.numeric) and not stray and not self.is_title(i):
                if self._is_fullest(i):
                    found = i
            elif found is not None and 2 * _filled(row) > self.width:
                break
        return found

    def differs_from_data(self, i: int) -> bool:
        """Whether a row is a header although it has no words above numbers."""
        row, below = self.rows[i], self.rows[i + 1 :]
        width = self.width
        # A separator at the end of every line makes a last column that is empty throughout.
        if below and not any(_column(self.rows[i:], width - 1)):
            width -= 1
        if any(map(is_missing, row[1:width])) or self._only_gaps(row):
            return False
        texts = [c for c, cell in enumerate(row) if cell and not is_number(cell)]
        recurring = self._recurring(i)
        if len(texts) == _filled(row):
            return not self.numeric and 2 * recurring < len(texts)
        if recurring or not below:
            return False
        if any(name_key(row[c]) in _LABEL_NAMES for c in texts):
            return True
        # Columns that are numbered, or named after wavelengths or years.
        numbers = [cell for cell in row if is_number(cell)]
        start = int(numbers[:1] == ["1"] and bool(texts) and len(below) > 3)
        if len(numbers) >= 3 and numbers == [str(start + n) for n in range(len(numbers))]:
            return any("." in cell or "," in cell for other in below for cell in other)
        return len(below) >= 5 and _ascends(row) and not any(map(_ascends, below))

    def holds_units(self, i: int) -> bool:
        """Whether a row has only words, and has them above several columns of numbers."""
        if i + 1 >= len(self.rows):
            return False
        row = self.rows[i]
        has_number = any(re.match(r"[-+.,]?\d", cell) for cell in row)
        is_error = any(cell.startswith("#") for cell in row)
        return self._words(row) > 1 and not (has_number or is_error or self._recurring(i))

    def _words(self, row: list[str]) -> int:
        """How many words the row has in numeric columns. 0 if they all mean a missing value."""
        cells = (row[column] for column in self.numeric if column < len(row))
        words = [cell for cell in cells if not is_missing(cell) and not is_number(cell)]
        return 0 if self._only_gaps(words) else len(words)

    def _only_gaps(self, cells: list[str]) -> bool:
        return all(c in self.missing or is_missing(c, among_numbers=True) for c in cells)

    def _is_fullest(self, i: int) -> bool:
        above = (j for j in range(i) if not self.is_title(j))
        return all(_filled(self.rows[j]) < _filled(self.rows[i]) for j in above)

    def _recurring(self, i: int) -> int:
        """How many of a row's words are known values, or turn up again in their column."""
        numeric, below = set(self.numeric), self.rows[i + 1 :]
        return sum(
            cell in self.values or cell in _column(below, column)
            for column, cell in enumerate(self.rows[i])
            if column not in numeric and not is_missing(cell)
        )


def _column(rows: list[list[str]], column: int) -> list[str]:
    return [row[column] for row in rows if column < len(row)]


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _ascends(row: list[str]) -> bool:
    numbers = [number for cell in row if (number := to_number(cell, ".")) is not None]
    return len(numbers) >= 10 and all(a < b for a, b in pairwise(numbers))
