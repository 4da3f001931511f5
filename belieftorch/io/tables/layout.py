"""From the rows of a text file or a sheet to columns, without titles, comments and totals."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from statistics import multimode
from typing import Any, TypeVar

import numpy as np

from belieftorch.io.tables.cells import as_text, is_number, trim
from belieftorch.io.tables.file import NO_ROWS, Part, Record, TableFile
from belieftorch.io.tables.header import TableHints, find_start, has_row_names
from belieftorch.io.tables.orange import with_orange_header
from belieftorch.io.tables.records import Dialect, check_shape, count, quote

T = TypeVar("T")

_SAMPLE_ROWS = 1000
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?|summe:?", re.IGNORECASE)


def take_sample(items: Iterator[T], size: Callable[[T], int], budget: int) -> list[T]:
    """The first items, from which a layout is inferred. They are fewer if they are large."""
    taken = []
    for item in islice(items, _SAMPLE_ROWS):
        taken.append(item)
        budget -= size(item)
        if budget < 0 and len(taken) >= 4:
            break
    return taken


def lay_out(
    file: TableFile, dialect: Dialect, hints: TableHints, notify: Callable[[str], None]
) -> TableFile:
    """Find the header in the first rows, and give each row below it a cell for every column."""
    if not file.header and dialect.header is not False:
        file = with_orange_header(file)
    is_sheet, inferred = file.unit == "sheet row", not file.header
    rows: Iterator[Record] = (record for record in file.rows or () if record[1] or is_sheet)
    sample = take_sample(rows, lambda record: len(record[1]), 2**18)
    widest = max((len(cells) for _, cells in sample), default=0)
    check_shape(1, widest)
    top = [[*map(as_text, row), *[""] * (widest - len(row)) * is_sheet] for _, row in sample]

    found, first = find_start(top, dialect, hints) if inferred else (None, 0)
    header, body, where = list(file.header), top[first:], ", no header" * inferred
    skipped = [" ".join(filter(None, top[i])) for i in range(first) if i != found and any(top[i])]
    rows = chain(sample[first:], rows)
    if found is not None:
        header, where = top[found], f", header on {file.unit} {sample[found][0]}"
        header[0] = re.sub(r"^#\s+(?=\S)", "", header[0])  # As numpy.savetxt writes it.
        if has_row_names(header, body):
            where += ", row names left out"
            body = [row[1:] for row in body]
            rows = ((line, cells[1:] or cells) for line, cells in rows)
    if not body or not (header or any(map(any, body))):
        raise ValueError(NO_ROWS if header else "the file is empty.")

    names = list(map(trim, header)) or [""] * max(multimode(map(len, body)))
    width = used = len(names)
    while used > 1 and not names[used - 1]:
        if any(any(row[used - 1 : used]) for row in body if len(row) <= width):
            break
        used -= 1
    file = replace(file, header=names, named=bool(header), inferred=inferred, spare=width - used)
    # "Total" is a value like any other if it is a known one, or starts several rows.
    totals = sum(bool(_TOTAL.fullmatch(row[0])) for row in body if row)
    is_value = totals > 1 or hints.prose or any(map(_TOTAL.fullmatch, hints.values))
    rows = _without_footer(_aligned(rows, file, notify), file, inferred and not is_value, notify)
    return replace(
        file,
        description=file.description + where,
        parts=lambda size: by_column(rows, size),
        sample=(cell for _, row in sample[first:] for cell in row[:200]),
        skipped=skipped,
    )


def by_column(rows: Iterator[Record], size: int) -> Iterator[Part]:
    """Rows of one length, ``size`` at a time."""
    while batch := list(islice(rows, size)):
        lines, cells = zip(*batch, strict=True)
        flat = np.fromiter(chain.from_iterable(cells), object, len(cells) * len(cells[0]))
        yield lines, flat.reshape(len(cells), -1).T


def _aligned(
    rows: Iterable[Record], file: TableFile, notify: Callable[[str], None]
) -> Iterator[Record]:
    """Skip comments, and pad or cut a row of the wrong length if that is unambiguous."""
    width, is_text = len(file.header), file.unit == "line"
    least = width - file.spare if is_text else 0  # A sheet omits the empty cells that end a row.
    has_hashes, comments, first_comment = False, 0, 0
    for line, cells in rows:
        if len(cells) == width:
            if is_text and not has_hashes and cells[0].startswith("#"):
                has_hashes = True
                if first_comment:
                    raise ValueError(
                        f"line {first_comment} may be a comment or an incomplete row, since the "
                        f"row on line {line} starts with # too. Complete or remove it."
                    )
            yield line, cells
        elif is_text and cells[0].startswith("```"):
            comments += 1
        elif is_text and cells[0].startswith("#") and not has_hashes:
            comments, first_comment = comments + 1, first_comment or line
        elif is_text and not any(map(trim, cells)):
            continue
        elif len(cells) >= least and not any(map(as_text, cells[width:])):
            yield line, cells[:width] + [""] * (width - len(cells))
        elif file.separator == "\t" and len(filled := [*filter(trim, cells)]) == width:
            yield line, filled  # Tabs were doubled to align the row.
        else:
            advice = (
                "Put quotes around a value that holds the separator"
                if len(cells) > width
                else "Complete or remove the row"
            )
            raise ValueError(
                f"{file.unit} {line} has {count(len(cells), 'cell')}, but the "
                f"{'header' if file.named else 'table'} has {width}: "
                f"{quote(' | '.join(map(str, cells)))}. {advice}, or correct the layout with "
                "--separator or --skip-rows."
            )
    if comments:
        notify(f"Skipped {count(comments, 'comment line')} among the data.")


def _without_footer(
    rows: Iterable[Record], file: TableFile, may_total: bool, notify: Callable[[str], None]
) -> Iterator[Record]:
    """Drop a last row of totals, and the empty rows that a spreadsheet leaves at the end.

    An empty row among the data is a row whose values are all missing, and so is a single one at the
    end of a text file, which is how programs write such a row.
    """
    empty: list[int] = []
    held: list[Record] = []
    blank, all_empty = [""] * len(file.header), True
    for record in rows:
        cells = record[1]
        if cells == blank:
            empty.append(record[0])
            continue
        all_empty = False
        if held or empty:
            yield from chain(held, ((line, blank) for line in empty))
            held, empty = [], []
        if may_total and str(cells[0])[:1] in "GgTtSs" and is_total(cells):
            held = [record]
        else:
            yield record
    if held:
        notify(f"Skipped the last row, {quote(held[0][1][0])}, as a row of totals.")
    elif all_empty or not file.inferred or (len(empty) == 1 and file.unit == "line"):
        yield from ((line, blank) for line in empty)
    elif empty and file.unit == "line":
        notify(f"Skipped {count(len(empty), 'empty row')} at the end.")


def is_total(cells: list[Any]) -> bool:
    """Whether a row has a word like ``Total``, and then only numbers."""
    others = filter(None, map(as_text, cells[1:]))
    return bool(cells and _TOTAL.fullmatch(as_text(cells[0]))) and all(map(is_number, others))
