"""Text with one sentence a line, whose commas separate nothing."""

import csv
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path

from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.file import TableFile
from belieftorch.io.tables.layout import by_column
from belieftorch.io.tables.records import Dialect
from belieftorch.io.tables.schema import name_key

_BLOCK_LINES = 8192


def read_sentence_lines(
    path: Path, head: list[str], rest: Iterator[str], dialect: Dialect, names: Collection[str]
) -> TableFile | None:
    """The lines as one column with the first of ``names``, or None if the text has columns."""
    if dialect.separator or not any(map(trim, head)):
        return None
    keys, is_csv = set(map(name_key, names)), ".csv" in path.suffixes
    headed = dialect.header is not False and name_key(head[0].replace('"', "")) in keys
    if not headed and (dialect.header or _has_columns(head[:100], keys, is_csv)):
        return None
    lines = islice(chain(head, rest), headed, None)
    texts = _unquoted(lines) if headed or is_csv else (line.rstrip("\r\n") for line in lines)
    rows = enumerate(([text] for text in texts), 1)
    return TableFile(
        description=f"text, one sentence a line{', below a header' * headed}",
        header=[*names][:1],
        parts=lambda size: by_column(rows, min(size, _BLOCK_LINES)),
    )


def _unquoted(lines: Iterator[str]) -> Iterator[str]:
    """The cells of a CSV file of one column, in which a comma needs no quotes."""
    try:
        yield from (",".join(cells) for cells in csv.reader(lines, strict=True) if cells)
    except csv.Error as error:
        raise ValueError(
            f'a quote (") does not enclose a whole sentence ({error}). Correct it, or save the '
            "sentences as a .txt file, one a line and with no header."
        ) from None


def _has_columns(head: list[str], keys: set[str], is_csv: bool) -> bool:
    """Whether a header names the sentences among other columns, or every line has a separator.

    A few sentences may well hold one comma each, so commas alone count only in a ``.csv`` file.
    """
    for separator in "\t;|,":
        rows: list[list[str]] = []
        with suppress(csv.Error):  # A cell past the size limit ends the sample.
            rows.extend(filter(None, csv.reader(head, delimiter=separator)))
        if any(len(row) > 1 and keys.intersection(map(name_key, row)) for row in rows[:5]):
            return True
        regular = 10 * sum(len(row) == len(rows[-1]) > 1 for row in rows) >= 9 * len(rows)
        if rows and regular and (separator == "\t" or is_csv):
            return True
    return head[0].lstrip().startswith(("@relation", "@RELATION", '{"', "[{"))
