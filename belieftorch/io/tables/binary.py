"""Parquet and xlsx, through pyarrow and openpyxl."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.file import Part, Record, TableFile
from belieftorch.io.tables.records import quote, quote_some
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


def read_parquet(path: Path, stack: ExitStack) -> TableFile:
    """The file's columns, without those in which pandas kept a nameless index."""
    parquet = require("pyarrow.parquet", extra="formats", purpose="Reading Parquet")
    from pyarrow import types

    stream = stack.enter_context(path.open("rb"))
    with reading("Parquet file"):
        file = parquet.ParquetFile(stream, buffer_size=2**20)
        fields = [f for f in file.schema_arrow if not f.name.startswith("__index_level_")]
    if nested := [field.name for field in fields if types.is_nested(field.type)]:
        raise ValueError(f"a table has one value a cell, but {quote_some(nested)} holds several.")
    if not (names := [field.name for field in fields]):
        raise ValueError("the file is empty.")

    def parts(size: int) -> Iterator[Part]:
        batches = (batch for batch in file.iter_batches(size, columns=names) if len(batch))
        return _guarded(((None, [*map(_cells, b.columns)]) for b in batches), "Parquet file")

    is_text = {i: True for i, field in enumerate(fields) if types.is_dictionary(field.type)}
    # Numbers that are stored as text may show a decimal mark.
    heads = (c for _, columns in islice(parts(1000), 1) for c in columns[:200] if c.dtype == object)
    return TableFile(
        description="Parquet",
        is_text=is_text,
        unit=None,
        header=list(map(trim, names)),
        parts=parts,
        sample=chain.from_iterable(heads),
        length=file.metadata.num_rows,
    )


def _cells(column: Any) -> np.ndarray:
    """Numbers as they are stored, and any other values as text."""
    from pyarrow import types

    # With NaN for its gaps, a column of integers would lose the last digits of long codes.
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy(zero_copy_only=False)
    coded = column.cast("string").fill_null("").dictionary_encode()
    # Arrow writes booleans in lower case, and pandas, whose CSV files are their twins, does not.
    texts = [t.title() if column.type == "bool" else t for t in coded.dictionary.to_pylist()]
    return np.array(texts, object)[coded.indices.to_numpy()]


def read_workbook(path: Path, stack: ExitStack, *, sheet: str | None, skip: int) -> TableFile:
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
                return TableFile(
                    description=description, rows=_sheet_rows(page, skip), unit="sheet row"
                )
    if sheet:
        raise ValueError(f"there is no sheet {quote(sheet)}. The sheets are {quote_some(titles)}.")
    raise ValueError(f"none of {quote_some(titles)} looks like a table. Name one with --sheet.")


def _holds_table(page: Any) -> bool:
    """Whether two rows have several values each, as notes and a cover page do not."""
    wide = (cells for _, cells in _sheet_rows(page, 0) if len(cells) - cells.count("") > 1)
    return len(list(islice(wide, 2))) == 2


def _sheet_rows(page: Any, skip: int) -> Iterator[Record]:
    rows = ([_shown(cell) for cell in row] for row in page.iter_rows(min_row=skip + 1))
    for number, cells in enumerate(_guarded(rows, "workbook"), skip + 1):
        if number > _SHEET_ROWS:
            raise ValueError(f"the sheet claims more than the {_SHEET_ROWS:,} rows of a workbook.")
        yield number, cells


def _shown(cell: Any) -> str | float:
    """A fraction as it is stored, and whatever may be a label as the sheet shows it."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return value
    if isinstance(value, int) and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)
