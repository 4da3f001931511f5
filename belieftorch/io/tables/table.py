"""A labelled table, read whole."""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from belieftorch.io.tables.cells import is_number, likeness, trim
from belieftorch.io.tables.header import Expected
from belieftorch.io.tables.identifiers import counts_rows, is_identifier
from belieftorch.io.tables.records import Dialect, check_shape, count, quote, quote_some
from belieftorch.io.tables.schema import Schema, find_column, find_columns
from belieftorch.io.tables.source import Block, Source, open_source

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_COLUMNS = 3
_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3(\d\d|\d{4}))([ T]\d\d?:\d\d.*)?")
_QUANTITY = re.compile(r"([-+]?[$€£¥]?) ?[-+]?\d[\d.,]*+ ?([^\d\s]{0,6})")


@dataclass(frozen=True)
class Table:
    r"""The labelled rows of a file.

    Attributes:
        features: ``(n, attributes)``: float64 columns with NaN for a missing value, and
            categorical columns of strings. The index is each row's number in the file, from 1.
        labels: ``(n,)``: strings, as they were typed.
        schema: The columns, for reading more rows like these.
        notes: What was inferred and what was left out, in sentences.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "t.csv").write_text("size;kind\n1,5;01\n2,5;02\n")
        ...     table = read_table(Path(folder, "t.csv"))
        >>> table.features["size"].tolist(), table.labels.tolist()
        ([1.5, 2.5], ['01', '02'])
    """

    features: "pd.DataFrame"
    labels: np.ndarray
    schema: Schema
    notes: tuple[str, ...]


def read_table(
    path: str | os.PathLike[str],
    *,
    target: str | int | None = None,
    ignore: Sequence[str | int] = (),
    categorical: Sequence[str | int] = (),
    numeric: Sequence[str | int] = (),
    dialect: Dialect | None = None,
) -> Table:
    """Read a table of labelled rows, whose format is told from its content.

    A column is given by its name, or by its number: 1 is the first and -1 the last.

    Args:
        path: Delimited text (R's and Orange's too), ARFF, KEEL, libsvm, Parquet, xlsx or MATLAB.
        target: The column of labels. By default the one that the file declares, else the last.
        ignore: Columns to leave out.
        categorical: Columns to read as categories, whatever they look like.
        numeric: Columns to read as numbers, whatever they look like.
        dialect: Overrides what is inferred about the file.

    Raises:
        ValueError: The file cannot be read without guessing. The message says where and why.
    """
    import pandas as pd

    notes: list[str] = []
    expected = Expected(
        [c for c in (target, *ignore, *categorical, *numeric) if isinstance(c, str)]
    )
    with open_source(Path(path), dialect or Dialect(), expected, notes.append) as source:
        block = gather(source)
        names = source.names[: len(block.columns)]
        ignored = set(find_columns(ignore, names))
        asked = dict.fromkeys(find_columns(categorical, names), True)
        asked |= dict.fromkeys(find_columns(numeric, names), False)
        is_text = source.records.is_text | asked
        unused = source.records.unused - asked.keys() - ignored

        chosen = source.records.target if target is None else target
        last = max(set(range(len(names))) - ignored - unused, default=0)
        label_column = last if chosen is None else find_column(chosen, names)
        why = " (the last column; see --target)" if chosen is None else ""
        notes.append(f"Target: {quote(names[label_column])}{why}.")
        block, labels = labelled_rows(source, block, label_column, notes)

        columns, left_out, marked = {}, defaultdict(list), []
        for position, name in enumerate(names):
            if position == label_column or position in ignored:
                continue
            if position in unused:
                marked.append(name)
                continue
            columns[name] = values = _read_column(source, block, position, is_text.get(position))
            # A format may declare a column of row numbers to be numeric, like any other.
            inferred = position not in asked and not is_text.get(position)
            if inferred and (reason := _useless(source, block, position, values)):
                left_out[reason].append(name)
        if marked:
            notes.append(
                f"Left out {quote_some(marked)}: not an attribute in this file (--numeric or "
                "--categorical keeps a column)."
            )
        if not columns:
            raise ValueError(
                f"there is no column besides the target {quote(names[label_column])}. "
                "If the columns were not told apart, pass --separator."
            )
        # In a tiny table every column may look useless. They are all kept then.
        if sum(map(len, left_out.values())) < len(columns):
            for reason, useless in left_out.items():
                notes.append(f"Left out {quote_some(useless)}: {reason}.")
                for name in useless:
                    del columns[name]

    categories, near_misses = {}, list[str]()
    for name, values in columns.items():
        if values.dtype == object:
            columns[name] = coded = pd.Categorical(_one_spelling(values, name, near_misses))
            categories[name] = list(coded.categories)
    notes += near_misses[:_SHOWN_COLUMNS]
    if (more := len(near_misses) - _SHOWN_COLUMNS) > 0:
        notes.append(f"Values look alike in {count(more, 'more column')}.")
    kinds = [f"{len(columns) - len(categories):,} numeric"] * (len(columns) > len(categories))
    kinds += [f"{len(categories):,} categorical ({quote_some([*categories])})"] * bool(categories)
    notes.append(f"Attributes: {', '.join(kinds)}.")
    decimal = source.notation.decimal
    schema = Schema(names, names[label_column], list(columns), categories, source.named, decimal)
    return Table(pd.DataFrame(columns, index=block.rows), labels, schema, tuple(notes))


def gather(source: Source) -> Block:
    """All rows as one block of compact strings, without the empty nameless columns at the end."""
    rows, lines, cells = [], [], []
    for block in source.blocks():
        check_shape(max(block.rows[-1], source.records.length), len(block.columns))
        rows.append(block.rows)
        lines.append(block.lines)
        cells.append(np.array(block.columns, dtype=np.dtypes.StringDType()))
    columns = list(np.concatenate(cells, axis=1))
    while len(columns) > source.used and not any(map(trim, columns[-1].tolist())):
        columns.pop()
    return Block(np.concatenate(rows), np.concatenate(lines), columns)


def labelled_rows(
    source: Source, block: Block, column: int, notes: list[str]
) -> tuple[Block, np.ndarray]:
    """The rows that have a label, and their labels."""
    name, cells = source.names[column], block.columns[column]
    labels = source.notation.texts(cells.tolist())
    keep = labels.astype(bool)
    if not keep.any():
        raise ValueError(
            f"the target {quote(name)} is empty. Name the labels' column with --target."
        )
    if not keep.all():
        marks = sorted(set(map(trim, cells[~keep].tolist())) - {""})
        marked = f" ({quote_some(marks)} counts as none; see --missing)" if marks else ""
        notes.append(f"Left out {count(int((~keep).sum()), 'row')} without a label{marked}.")
        block = Block(block.rows[keep], block.lines[keep], [c[keep] for c in block.columns])
    return block, _one_spelling(labels[keep], name, notes)


def _read_column(source: Source, block: Block, column: int, is_text: bool | None) -> np.ndarray:
    """Floats if at least half of the values are numbers, else strings."""
    cells = block.columns[column].tolist()
    if is_text is None:
        values, is_word = source.notation.numbers(cells)
        words = Counter(trim(cells[row]) for row in np.flatnonzero(is_word).tolist())
        if not words and not np.isinf(values).any():
            return values
        plain_words = sum(times for word, times in words.items() if not is_number(word))
        is_text = 2 * plain_words > words.total() + int((~np.isnan(values)).sum())
        if is_text and _are_quantities(list(words)):
            row = int(is_word.argmax())
            raise ValueError(
                f"{source.locate(block, row, column)}: {quote(cells[row])} is a number with a "
                "unit. Remove the units, or pass the column to --categorical or --ignore."
            )
    if is_text:
        return source.notation.texts(cells)
    return source.numbers(block, column, cells, "; or pass the column to --categorical or --ignore")


def _are_quantities(words: list[str]) -> bool:
    """Whether most words are numbers with the same unit: ``41 mm``, but not ``1st`` and ``2nd``."""
    matches = filter(None, map(_QUANTITY.fullmatch, words))
    units = Counter(match[1].lstrip("+-") + match[2] for match in matches)
    del units[""]
    return max(units.values(), default=0) > max(5, len(words) // 2)


def _useless(source: Source, block: Block, column: int, values: np.ndarray) -> str | None:
    """The reason to leave a column out, or None if it may help to classify new rows."""
    if values.dtype != object:
        if np.isnan(values).all():
            return "no values"
        named = source.named and is_identifier(source.header[column], values)
        if named or counts_rows(values, block.rows):
            return "row numbers (--numeric keeps a column)"
        return None
    present = values[values.astype(bool)]
    distinct = set(present)
    if len(distinct) == len(present) > len(values) / 2:
        return "a different text in every row (--categorical keeps a column)"
    if all(map(_DATE.fullmatch, distinct)):
        return "dates (--categorical keeps a column)"
    return None


def _one_spelling(values: np.ndarray, name: str, notes: list[str]) -> np.ndarray:
    """Join texts that differ only in how accents are encoded, and point out other near misses."""
    spellings: dict[str, str] = {}
    chosen = {
        text: spellings.setdefault(unicodedata.normalize("NFC", text), text)
        for text, _ in Counter(filter(None, values)).most_common()
    }
    alike = defaultdict(list)
    for text in spellings.values():
        alike[likeness(text)].append(text)
    if group := next((texts for texts in alike.values() if len(texts) > 1), None):
        notes.append(f"In {quote(name)}, {quote_some(group)} look alike but count as different.")
    return np.fromiter(map(chosen.get, values), object, len(values))
