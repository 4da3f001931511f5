"""A file of any format, opened as named columns of text."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from belieftorch.io.tables import arff, binary, delimited, libsvm, matrices, text
from belieftorch.io.tables.cells import Notation, infer_decimal, is_number, trim
from belieftorch.io.tables.header import Expected, find_start, has_row_names
from belieftorch.io.tables.orange import with_orange_header
from belieftorch.io.tables.records import Dialect, Record, Records, check_shape, count, quote
from belieftorch.io.tables.schema import unique_names

T = TypeVar("T")

_SAMPLE_ROWS = 1000
_BLOCK_CELLS = 2**17
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?", re.IGNORECASE)
_FOREIGN = {
    r"<(!doctype|html|\?xml|table)": "a web page or XML",
    r'\[\s*[\[{]|\{\s*"': "JSON",
    r"version https://git-lfs": "a Git LFS pointer",
    r"%PDF-": "a PDF document",
}


@dataclass(frozen=True)
class Block:
    """Consecutive rows, by column.

    Attributes:
        rows: Each row's number among the rows of data, from 1.
        lines: Where each stands in the file.
        columns: The cells.
    """

    rows: np.ndarray
    lines: np.ndarray
    columns: Sequence[Any]


@contextmanager
def open_source(
    path: Path, dialect: Dialect, expected: Expected, notify: Callable[[str], None]
) -> Iterator["Source"]:
    """Open a table. A ValueError raised inside is given the file's name."""
    if path.exists() and not path.is_file():
        kind = "a folder" if path.is_dir() else "a pipe or device"
        raise ValueError(f"{path} is {kind}, and a table must be a file.")
    try:
        with ExitStack() as stack:
            records = _read_records(path, dialect, stack, prose=expected.prose)
            if records.names is None and dialect.header is not False:
                records = with_orange_header(records)
            if dialect.sheet and records.unit != "sheet row":
                notify("--sheet does not apply: this is not a workbook.")
            yield Source(records, dialect, expected, notify)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _read_records(path: Path, dialect: Dialect, stack: ExitStack, *, prose: bool) -> Records:
    with path.open("rb") as file:
        magic = file.read(20)
    skip = dialect.skip_rows or 0
    if magic.startswith(b"PAR1\x15"):
        return binary.read_parquet(path, stack)
    if magic.startswith(b"PK\x03\x04"):
        if matrices.holds_views(path):
            return matrices.read_views(path)
        return binary.read_workbook(path, stack, sheet=dialect.sheet, skip=skip)
    if re.match(rb"MATLAB \d\.\d MAT-file", magic):
        return matrices.read_matlab(path)
    if magic.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an xls or password-protected workbook. Save it as xlsx or CSV.")
    encoding = dialect.encoding or text.detect_encoding(path)
    lines = stack.enter_context(closing(text.read_lines(path, encoding)))  # type: ignore[type-var]
    rest = islice(lines, skip, None)
    head = _sample(rest, len, 2**22)
    if arff.is_arff(head):
        return arff.read_arff(chain(head, rest), encoding=encoding)
    if dialect.separator is None and libsvm.is_libsvm(head):
        return libsvm.read_libsvm(chain(head, rest), skip=skip)
    for pattern, what in _FOREIGN.items():
        if re.match(pattern, "".join(head[:5]).lstrip(), re.IGNORECASE):
            raise ValueError(f"this is {what}, not a table. Save the data as CSV.")
    return delimited.read_delimited(
        head, rest, separator=dialect.separator, skip=skip, encoding=encoding, prose=prose
    )


def _sample(items: Iterator[T], size: Callable[[T], int], budget: int) -> list[T]:
    taken = []
    for item in islice(items, _SAMPLE_ROWS):
        taken.append(item)
        budget -= size(item)
        if budget < 0 and len(taken) >= 4:
            break
    return taken


class Source:
    """The rows below a table's header.

    Attributes:
        records: What the format declares.
        header: The names as written, blank where there is none.
        names: A different name for each column.
        named: Whether the file has names.
        used: The number of columns, less the unnamed ones at the end whose first rows are empty.
        notation: How the values are written.
    """

    def __init__(
        self,
        records: Records,
        dialect: Dialect,
        expected: Expected,
        notify: Callable[[str], None],
    ) -> None:
        self.records, self._notify = records, notify
        self._is_sheet = records.unit == "sheet row"
        filled = (record for record in records.rows if record[1] or self._is_sheet)
        sample = _sample(filled, lambda record: len(record[1]), 2**18)
        check_shape(1, max((len(cells) for _, cells in sample), default=0))
        rows = [[trim(cell) for cell in cells] for _, cells in sample]
        if self._is_sheet:
            width = max(map(len, rows), default=0)
            rows = [row + [""] * (width - len(row)) for row in rows]

        missing = records.missing if dialect.missing is None else dialect.missing
        header, first, where = records.names, 0, ""
        if header is None:
            start = find_start(
                rows,
                header=dialect.header,
                search=dialect.skip_rows is None,
                expected=expected,
                missing=missing or (),
            )
            first, where = start.data, ", no header"
            if start.header is not None:
                header = rows[start.header]
                header[0] = re.sub(r"^#\s+(?=\S)", "", header[0])  # As numpy.savetxt writes it.
                where = f", header on {records.unit} {sample[start.header][0]}"
            skipped = [i for i in range(first) if i != start.header and any(rows[i])]
        else:
            skipped = []
        body = rows[first:]
        if not body or not (header or any(map(any, body))):
            raise ValueError("there are no rows of data." if header else "the file is empty.")

        self._rows: Iterator[Record] = chain(sample[first:], filled)
        if header and records.names is None and has_row_names(header, body):
            where += ", row names left out"
            body = [row[1:] for row in body]
            self._rows = ((line, cells[1:] or cells) for line, cells in self._rows)

        self.named = header is not None and records.named
        lengths = [len(row) for row in body]
        width = len(header) if header else max(set(lengths), key=lambda n: (lengths.count(n), n))
        self.header = [trim(name) for name in header] if header else [""] * width
        self.names = unique_names(self.header)
        self.used = width
        while self.used > 1 and not self.header[self.used - 1]:
            if any(any(row[self.used - 1 : self.used]) for row in body if len(row) <= width):
                break
            self.used -= 1
        decimal = dialect.decimal or infer_decimal(
            c for _, row in sample[first:] for c in row[:200]
        )
        mark = ", decimal commas" * (decimal == ",")
        # A format that declares its columns has its own way to write numbers.
        if decimal is None and expected.decimal and records.names is None:
            decimal = expected.decimal
            mark = ", decimal commas as in training" * (decimal == ",")
        self.notation = Notation(decimal, missing)
        # "Total" is a value like any other if it is a known one, or starts several rows.
        totals = sum(bool(_TOTAL.fullmatch(row[0])) for row in body if row)
        is_value = totals > 1 or expected.prose or any(map(_TOTAL.fullmatch, expected.values))
        self._may_total = records.names is None and not is_value
        self._has_hashes = any(len(row) == width and row[0].startswith("#") for row in body)

        notify(f"Format: {records.description}{where}{mark}.")
        if skipped:
            notify(
                f"Skipped {count(len(skipped), records.unit or 'row')} above the data, starting "
                f"with {quote(' '.join(filter(None, rows[skipped[0]])))} (see --skip-rows)."
            )

    def blocks(self) -> Iterator[Block]:
        """All the rows of data, a bounded number at a time."""
        size, done = max(1, _BLOCK_CELLS // len(self.names)), 0
        rows = self._without_footer(self._aligned())
        while batch := list(islice(rows, size)):
            lines, cells = zip(*batch, strict=True)
            numbers = np.arange(done + 1, done + len(batch) + 1)
            yield Block(numbers, np.array(lines), list(zip(*cells, strict=True)))
            done += len(batch)
        if not done:
            raise ValueError("there are no rows of data.")

    def locate(self, block: Block, row: int, column: int) -> str:
        """A cell's place, in words."""
        line = f" ({self.records.unit} {block.lines[row]})" if self.records.unit else ""
        return f"row {block.rows[row]}{line}, column {quote(self.names[column])}"

    def _aligned(self) -> Iterator[Record]:
        width, comments, first_comment = len(self.names), 0, 0
        for line, cells in self._rows:
            if len(cells) == width:
                if not self._has_hashes and cells[0].startswith("#"):
                    self._has_hashes = True
                    if first_comment:
                        raise ValueError(
                            f"line {first_comment} may be a comment or an incomplete row, since "
                            f"the row on line {line} starts with # too. Complete or remove it."
                        )
                yield line, cells
            elif self._is_sheet:
                yield line, self._align(line, cells)
            elif cells[0].startswith("```"):
                comments += 1
            elif cells[0].startswith("#") and not self._has_hashes:
                comments, first_comment = comments + 1, first_comment or line
            elif any(map(trim, cells)):
                yield line, self._align(line, cells)
        if comments:
            self._notify(f"Skipped {count(comments, 'comment line')} among the data.")

    def _align(self, line: int, cells: list[str]) -> list[str]:
        """Pad or cut a row of the wrong length if that is unambiguous, and refuse it otherwise."""
        width = len(self.names)
        filled = [cell for cell in cells if trim(cell)]
        if len(cells) < width and (self._is_sheet or len(cells) >= self.used):
            return cells + [""] * (width - len(cells))
        if len(cells) > width and not any(map(trim, cells[width:])):
            return cells[:width]
        if self.records.separator == "\t" and len(filled) == width:  # Tabs doubled to align.
            return filled
        advice = (
            "Put quotes around a value that holds the separator"
            if len(cells) > width
            else "Complete or remove the row"
        )
        raise ValueError(
            f"{self.records.unit} {line} has {count(len(cells), 'cell')}, but the "
            f"{'header' if self.named else 'table'} has {width}: {quote(' | '.join(cells))}. "
            f"{advice}, or correct the layout with --separator or --skip-rows."
        )

    def _without_footer(self, rows: Iterable[Record]) -> Iterator[Record]:
        """Drop a last row of totals, and the empty rows that a spreadsheet leaves at the end.

        An empty row among the data is a row whose values are all missing, and so is a single one
        at the end of a text file, which is how programs write such a row.
        """
        empty: list[int] = []
        held: list[Record] = []
        all_empty = True
        blank = [""] * len(self.names)
        for record in rows:
            cells = record[1]
            if not cells[0] and not any(cells):
                empty.append(record[0])
                continue
            all_empty = False
            if held or empty:
                yield from chain(held, ((line, blank) for line in empty))
                held, empty = [], []
            if cells[0][:1] in "GgTtSs" and self._is_total(cells):
                held = [record]
            else:
                yield record
        if held:
            self._notify(f"Skipped the last row, {quote(held[0][1][0])}, as a row of totals.")
        elif all_empty or self.records.names or (len(empty) == 1 and not self._is_sheet):
            yield from ((line, blank) for line in empty)
        elif empty and not self._is_sheet:
            self._notify(f"Skipped {count(len(empty), 'empty row')} at the end.")

    def _is_total(self, cells: list[str]) -> bool:
        if not (self._may_total and _TOTAL.fullmatch(trim(cells[0]))):
            return False
        return all(is_number(cell) or not trim(cell) for cell in cells[1:])

    def numbers(self, block: Block, column: int, cells: Sequence[str], advice: str) -> np.ndarray:
        """A numeric column's values. A word or an infinity is an error that says where it is."""
        values, is_word = self.notation.numbers(cells)
        wrong = np.flatnonzero(is_word | np.isinf(values))
        if not len(wrong):
            return values
        row = int(wrong[0])
        cell = trim(cells[row])
        if not is_word[row]:
            problem = "is infinite. Correct it, or empty the cell"
        elif is_number(cell):
            problem = (
                "does not follow the other numbers' decimal mark. Correct it, or set --decimal"
                if self.notation.decimal
                else "may have a decimal or a thousands mark. Pass --decimal ',' or '.'"
            )
        elif block.rows[row] == 1 and not (self.named or self.records.names):
            problem = "is not a number. If that row names the columns, pass --header"
        else:
            problem = f"is not a number. Correct it, or name it with --missing{advice}"
        others = f" The column has {len(wrong) - 1:,} more like it." * (len(wrong) > 1)
        raise ValueError(f"{self.locate(block, row, column)}: {quote(cell)} {problem}.{others}")
