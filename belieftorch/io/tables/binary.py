"""Parquet and xlsx, through pyarrow and openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

from belieftorch.io.tables.cells import STORED
from belieftorch.io.tables.records import Record, Records, quote, quote_some
from belieftorch.runtime.optional import require

MAX_WORKBOOK_BYTES = 2**31
_SHEET_ROWS = 2**20  # The format's own limit.


@contextmanager
def reading(what: str) -> Iterator[None]:
    """A damaged file makes these readers raise errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the {what} is damaged or cut off ({error}).") from None


def _guarded(items: Iterator[Any], what: str) -> Iterator[Any]:
    while True:
        with reading(what):
            item = next(items, None)
        if item is None:
            return
        yield item


def read_parquet(path: Path, stack: ExitStack) -> Records:
    """The file's columns, without those in which pandas kept a nameless index."""
    parquet = require("pyarrow.parquet", extra="formats", purpose="Reading Parquet")
    from pyarrow import types

    stream = stack.enter_context(path.open("rb"))
    with reading("Parquet file"):
        file = parquet.ParquetFile(stream, buffer_size=2**20)
        fields = [f for f in file.schema_arrow if not f.name.startswith("__index_level_")]
    if nested := [field.name for field in fields if types.is_nested(field.type)]:
        raise ValueError(f"a table has one value a cell, but {quote_some(nested)} holds several.")
    names = [field.name for field in fields]

    def batches() -> Iterator[list[list[str]]]:
        for batch in file.iter_batches(max(1, 2**17 // max(1, len(names))), columns=names):
            yield [_strings(column) for column in batch.columns]

    rows = chain.from_iterable(
        zip(*columns, strict=True) for columns in _guarded(batches(), "Parquet file")
    )
    is_text = {i: True for i, field in enumerate(fields) if types.is_dictionary(field.type)}
    return Records(enumerate(map(list, rows), 1), "Parquet", None, names, is_text=is_text)


def _strings(column: Any) -> list[str]:
    strings = column.cast("string").fill_null("").to_numpy(zero_copy_only=False).tolist()
    if column.type in ("float", "double"):
        return [text and text + STORED for text in strings]
    # Arrow writes booleans in lower case, and pandas, whose CSV files are their twins, does not.
    return [text.title() for text in strings] if column.type == "bool" else strings


def read_workbook(path: Path, stack: ExitStack, *, sheet: str | None, skip: int) -> Records:
    """The named sheet, or the first visible one that holds a table."""
    with reading("zip archive or workbook"), zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    if not any(member.filename.startswith("xl/workbook.xml") for member in members):
        raise ValueError("this archive is not an xlsx workbook. Unpack it, or save it as CSV.")
    if (size := sum(member.file_size for member in members)) > MAX_WORKBOOK_BYTES:
        raise ValueError(
            f"the workbook unpacks to {size:,} bytes, past the limit of {MAX_WORKBOOK_BYTES:,}. "
            "Save it as CSV."
        )
    openpyxl = require("openpyxl", extra="formats", purpose="Reading xlsx")
    stream = stack.enter_context(path.open("rb"))  # Given a name, openpyxl trusts its suffix.
    with reading("workbook"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
    titles = [page.title for page in book.worksheets]
    for page in book.worksheets:
        if page.title.casefold() == sheet.casefold() if sheet else page.sheet_state == "visible":
            page.reset_dimensions()  # Some programs write a wrong size.
            if sheet or len(titles) == 1 or _holds_table(page):
                others = f" of {quote_some(titles)}" if len(titles) > 1 else ""
                description = f"xlsx, sheet {quote(page.title)}{others}"
                return Records(_sheet_rows(page, skip), description, "sheet row")
    if sheet:
        raise ValueError(f"there is no sheet {quote(sheet)}. The sheets are {quote_some(titles)}.")
    raise ValueError(f"none of {quote_some(titles)} looks like a table. Name one with --sheet.")


def _holds_table(page: Any) -> bool:
    """Whether two rows have several values each, as notes and a cover page do not."""
    wide = (cells for _, cells in _sheet_rows(page, 0) if sum(map(bool, cells)) > 1)
    return len(list(islice(wide, 2))) == 2


def _sheet_rows(page: Any, skip: int) -> Iterator[Record]:
    rows = ([_shown(cell) for cell in row] for row in page.iter_rows(min_row=skip + 1))
    for number, cells in enumerate(_guarded(rows, "workbook"), skip + 1):
        if number > _SHEET_ROWS:
            raise ValueError(f"the sheet claims more than the {_SHEET_ROWS:,} rows of a workbook.")
        yield number, cells


def _shown(cell: Any) -> str:
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return str(value) + STORED
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)
