"""xlsx workbooks, through openpyxl."""

import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import Any

from belieftorch.io.tables.binary import guarded, reading
from belieftorch.io.tables.file import Record, TableFile
from belieftorch.io.tables.layout import is_total
from belieftorch.io.tables.records import quote, quote_some
from belieftorch.runtime.optional import require

MAX_WORKBOOK_BYTES = 2**31
_SHEET_ROWS = 2**20  # The format's own limit.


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
                rows = _completed(_sheet_rows(page, skip), path, page)
                return TableFile(description=description, rows=rows, unit="sheet row")
    if sheet:
        raise ValueError(f"there is no sheet {quote(sheet)}. The sheets are {quote_some(titles)}.")
    raise ValueError(f"none of {quote_some(titles)} looks like a table. Name one with --sheet.")


def _holds_table(page: Any) -> bool:
    """Whether two rows have several values each, as notes and a cover page do not."""
    wide = (cells for _, cells in _sheet_rows(page, 0) if len(cells) - cells.count("") > 1)
    return len(list(islice(wide, 2))) == 2


def _sheet_rows(page: Any, skip: int) -> Iterator[Record]:
    rows = ([_shown(cell) for cell in row] for row in page.iter_rows(min_row=skip + 1))
    for number, cells in enumerate(guarded(rows, "workbook"), skip + 1):
        if number > _SHEET_ROWS:
            raise ValueError(f"the sheet claims more than the {_SHEET_ROWS:,} rows of a workbook.")
        yield number, cells


def _completed(rows: Iterator[Record], path: Path, page: Any) -> Iterator[Record]:
    """Repeat a merged cell in each row that it covers, and refuse a formula without a value."""
    with reading("workbook"), zipfile.ZipFile(path) as archive:
        merged, unsaved = _merges_and_formulas(archive, page._worksheet_path)
    running: dict[int, tuple[int, Any]] = {}  # By column: the last row, and the value.
    for number, cells in rows:
        if number in unsaved and not is_total(cells):
            raise ValueError(
                f"the formula in cell {unsaved[number]} has no saved value. Open the workbook in a "
                "spreadsheet program, and save it again."
            )
        for column, last in merged.get(number, ()):
            running[column] = last, cells[column] if column < len(cells) else ""
        for column, (last, value) in running.items():
            if number <= last and column < len(cells):
                cells[column] = value
            elif number <= last:
                cells += [""] * (column - len(cells)) + [value]
        yield number, cells


def _merges_and_formulas(
    archive: zipfile.ZipFile, sheet: str
) -> tuple[dict[int, list[tuple[int, int]]], dict[int, str]]:
    """What openpyxl's streaming reader does not tell, by row.

    Returns:
        The column and last row of each merged cell that starts there, and the name of a cell whose
        formula was never calculated.
    """
    from openpyxl.utils.cell import range_boundaries
    from openpyxl.xml.functions import iterparse

    merged, unsaved, zeros, number, calculated = defaultdict(list), {}, {}, 0, False
    with archive.open(sheet) as stream:
        for _, element in iterparse(stream):
            if element.tag.endswith("}mergeCell"):
                left, top, _, bottom = range_boundaries(element.get("ref"))
                merged[top].append((left - 1, bottom))
            elif element.tag.endswith("}row"):
                number = int(element.get("r", number + 1))
                for cell in element.iterfind("{*}c[{*}f]"):
                    if (value := cell.findtext("{*}v")) == "0":
                        zeros[number] = cell.get("r")
                    elif value or cell.get("t") == "str":
                        calculated = True
                    else:
                        unsaved[number] = cell.get("r")
                element.clear()
    # XlsxWriter, which pandas uses, stores 0 for every formula and asks for a calculation.
    if zeros and not calculated and b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml"):
        unsaved |= zeros
    return merged, unsaved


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
