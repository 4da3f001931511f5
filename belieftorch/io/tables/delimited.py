"""CSV and its relatives: cells between separators, or aligned with spaces."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain

from belieftorch.io.tables.cells import is_number
from belieftorch.io.tables.file import Record, TableFile

# In order of preference: a comma may be decimal, and spaces turn up in any text.
_SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_END = "\ud800"  # No decoded text holds a lone surrogate.


def read_delimited(
    head: list[str],
    rest: Iterator[str],
    *,
    separator: str | None,
    skip: int,
    encoding: str,
    prose: bool,
) -> TableFile:
    """Split lines into cells.

    Args:
        head: The first lines, from which the separator is inferred.
        rest: The others.
        separator: None to infer it.
        skip: How many lines came before ``head``.
        encoding: For the description.
        prose: Whether cells are sentences. A line of one may then look like a row by chance.
    """
    if head and (declared := re.fullmatch(r'"?sep=([^"\n])"?\1*\s*', head[0], re.IGNORECASE)):
        separator, head, skip = separator or declared[1], head[1:], skip + 1
    separator = separator or max(_SEPARATORS, key=lambda candidate: _score(head, candidate, prose))
    return TableFile(
        rows=_split(head, rest, separator, skip, prose),
        description=f"{encoding} text separated by {_SEPARATORS.get(separator, repr(separator))}",
        separator=separator,
    )


def _score(lines: list[str], separator: str, prose: bool) -> float:
    """High when the separator cuts the lines into equally many cells, and those are numbers."""
    if prose and separator == " ":
        return 0.0
    rows: list[list[str]] = []
    with suppress(ValueError):
        rows.extend(cells for _, cells in _split(lines, (), separator, 0, prose) if cells)
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda w: (widths[w], w), default=1)
    if width == 1:
        # The file may have one column. Call it comma-separated then, unless a better split exists.
        return 0.1 if separator == "," else 0.0
    regular = [row for row in rows if len(row) == width]
    cells = [cell for row in regular[-20:] for cell in row[:100]]
    numeric = sum(map(is_number, cells)) / len(cells)
    # A one-cell line just above the regular rows is likely a header with another separator.
    above = rows[: rows.index(regular[0])]
    uncut = bool(above) and len(above[-1]) == 1
    return len(regular) / len(rows) + numeric - 0.3 * (separator == " ") - 0.1 * uncut


def _split(
    head: list[str], rest: Iterable[str], separator: str, skip: int, prose: bool
) -> Iterator[Record]:
    lines: Iterable[str] = chain(head, rest)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    quote = None if separator == "\t" and _has_plain_quotes(head) else '"'
    # csv's strict mode would refuse a space after a closing quote. To detect an unclosed quote
    # without it, append a marker line: it ends up inside a cell only if a quote is still open.
    reader = csv.reader(
        chain(lines, [_END]), delimiter=separator, skipinitialspace=True, quotechar=quote
    )
    line = skip + 1
    try:
        for cells in reader:
            following = skip + reader.line_num + 1
            if following > line + 1 and _swallows_rows(cells, separator, prose):
                raise ValueError(
                    f'line {line} opens a quote (") and does not close it. Close it or remove it.'
                )
            if cells and cells[-1] == _END:
                return
            yield line, cells
            line = following
    except csv.Error as error:
        raise ValueError(
            f'line {line} has an unclosed quote (") or a huge cell: {error}.'
        ) from None


def _has_plain_quotes(lines: list[str]) -> bool:
    """Whether each line is a whole row of tabs, although a cell opens a quote that stays open.

    Corpora of sentences are written so, with no quoting at all.
    """
    rows = [line.rstrip("\r\n").split("\t") for line in lines if line.strip()]
    opened = (cell.startswith('"') and cell.count('"') % 2 for row in rows for cell in row)
    return len(set(map(len, rows))) == 1 and any(opened)


def _swallows_rows(cells: list[str], separator: str, prose: bool) -> bool:
    """Whether a cell of several lines runs to the file's end, or holds what look like rows."""
    if cells[-1].endswith(_END):
        return True
    if len(cells) < 2 or separator == " ":
        return False
    if prose:  # A sentence's own commas have a space after them.
        lines = filter(str.strip, separator.join(cells).replace(", ", "").split("\n"))
        counts = [line.count(separator) for line in lines]
        return len(counts) > 1 and min(counts) >= len(cells) - 1
    inner = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(separator) == len(cells) - 1 for line in inner)
