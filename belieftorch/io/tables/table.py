"""A labelled table, read whole."""

import os
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from belieftorch.io.tables.cells import as_text, likeness
from belieftorch.io.tables.columns import (
    EMPTY,
    are_quantities,
    holds_text,
    is_na_a_code,
    may_leave_out,
    why_useless,
)
from belieftorch.io.tables.file import RowBlock, TableFile
from belieftorch.io.tables.formats import open_table
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.records import Dialect, count, quote, quote_some
from belieftorch.io.tables.schema import Schema, find_column, find_columns

if TYPE_CHECKING:
    import pandas as pd

_SHOWN_COLUMNS = 3


@dataclass(frozen=True)
class Table:
    r"""The labelled rows of a file.

    Attributes:
        features: ``(n, attributes)``: float64 columns with NaN for a missing value, and
            categorical columns of strings. The index is each row's number in the file, from 1.
            An estimator takes all of its columns, since its ``attrs`` say ``keep_columns``.
        labels: ``(n,)``: strings, as they were typed.
        schema: The columns, for reading more rows like these.
        notes: What was inferred and what was left out, in sentences.
        groups: ``(n,)``: strings, if a column of groups was named.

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
    groups: np.ndarray | None = None


def read_table(
    path: str | os.PathLike[str],
    *,
    target: str | int | None = None,
    ignore: Sequence[str | int] = (),
    categorical: Sequence[str | int] = (),
    numeric: Sequence[str | int] = (),
    groups: str | int | None = None,
    dialect: Dialect | None = None,
) -> Table:
    """Read a table of labelled rows, whose format is told from its content.

    A column is given by its name, or by its number: 1 is the first and -1 the last. Without a
    header the names are ``column_1`` and so on, and a repeated ``x`` becomes ``x (2)``.

    In a MATLAB file, every matrix with a row or a column for each sample gives attributes. It may
    be sparse, a struct's field, or one view in a cell array: those of ``X`` give ``X1_1``,
    ``X2_1`` and so on. The labels may be one-hot.

    Args:
        path: Delimited text (R's and Orange's too), ARFF, KEEL, libsvm, Parquet, xlsx or MATLAB.
        target: The column of labels. By default the one that the file declares, else the last.
        ignore: Columns to leave out.
        categorical: Columns to read as categories, whatever they look like.
        numeric: Columns to read as numbers, whatever they look like.
        groups: A column, such as the patient, whose equal values mark rows that belong together.
            It is no attribute.
        dialect: Overrides what is inferred about the file.

    Raises:
        ValueError: The file cannot be read without guessing. The message says where and why.
    """
    import pandas as pd

    notes: list[str] = []
    ignore = ignore if groups is None else [*ignore, groups]
    hints = TableHints([c for c in (target, *ignore, *categorical, *numeric) if isinstance(c, str)])
    with open_table(Path(path), dialect or Dialect(), hints, notes.append) as file:
        block = file.whole()
        names = file.names[: len(block.columns)]
        ignored = set(find_columns(ignore, names))
        asked = dict.fromkeys(find_columns(categorical, names), True)
        asked |= dict.fromkeys(find_columns(numeric, names), False)
        is_text = file.is_text | asked
        unused = file.unused - asked.keys() - ignored

        chosen = file.target if target is None else target
        last = max(set(range(len(names))) - ignored - unused, default=0)
        label_column = last if chosen is None else find_column(chosen, names)
        why = " (the last column; see --target)" if chosen is None else ""
        notes.append(f"Target: {quote(names[label_column])}{why}.")
        block, labels = labelled_rows(file, block, label_column, notes.append)
        members = group_names(file, block, groups, label_column)

        columns, left_out, marked = {}, defaultdict(list), []
        for position, name in enumerate(names):
            if position == label_column or position in ignored:
                continue
            if position in unused:
                marked.append(name)
                continue
            columns[name] = values = _read_column(file, block, position, is_text.get(position))
            written = file.header[position] if file.named else None
            if position not in asked and (reason := why_useless(written, values, block.rows)):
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
        reasons = [reason for reason, useless in left_out.items() for _ in useless]
        if may_leave_out(reasons, len(columns), len(labels)):
            for reason, useless in left_out.items():
                option = "--categorical" if columns[useless[0]].dtype == object else "--numeric"
                cure = f" ({option} keeps a column)" * (reason != EMPTY)
                notes.append(f"Left out {quote_some(useless)}: {reason}{cure}.")
                for name in useless:
                    del columns[name]

    categories, near_misses = {}, list[str]()
    for name, values in columns.items():
        if values.dtype == object:
            columns[name] = coded = pd.Categorical(_one_spelling(values, name, near_misses.append))
            categories[name] = list(coded.categories)
    notes += near_misses[:_SHOWN_COLUMNS]
    if (more := len(near_misses) - _SHOWN_COLUMNS) > 0:
        notes.append(f"Values look alike in {count(more, 'more column')}.")
    kinds = [f"{len(columns) - len(categories):,} numeric"] * (len(columns) > len(categories))
    kinds += [f"{len(categories):,} categorical ({quote_some([*categories])})"] * bool(categories)
    notes.append(f"Attributes: {', '.join(kinds)}.")
    decimal = file.notation.decimal
    schema = Schema(names, names[label_column], list(columns), categories, file.named, decimal)
    features = pd.DataFrame(columns, index=block.rows)
    features.attrs["keep_columns"] = True
    return Table(features, labels, schema, tuple(notes), members)


def labelled_rows(
    file: TableFile, block: RowBlock, column: int, notify: Callable[[str], None]
) -> tuple[RowBlock, np.ndarray]:
    """The rows that have a label, and their labels."""
    name, cells = file.names[column], block.columns[column]
    labels = file.notation.texts(cells)
    keep = labels.astype(bool)
    if file.notation.missing is None and not file.notation.typed and is_na_a_code(labels[keep]):
        raise ValueError(
            f"in {quote(name)}, 'NA' may be a class or a missing label. Pass --missing '' if it is "
            "a class, or else --missing NA."
        )
    if not keep.any():
        raise ValueError(
            f"the target {quote(name)} is empty. Fill in the labels, or name their column with "
            "--target."
        )
    if not keep.all():
        marks = sorted(set(map(as_text, cells[~keep].tolist())) - {""})
        marked = f" ({quote_some(marks)} counts as none; see --missing)" if marks else ""
        notify(f"Left out {count(int((~keep).sum()), 'row')} without a label{marked}.")
        block = RowBlock(block.rows[keep], block.lines[keep], [c[keep] for c in block.columns])
    return block, _one_spelling(labels[keep], name, notify)


def group_names(
    file: TableFile, block: RowBlock, groups: str | int | None, label_column: int | None = None
) -> np.ndarray | None:
    """The cells of the column `groups`, if one is named."""
    if groups is None:
        return None
    if (column := find_column(groups, file.names[: len(block.columns)])) == label_column:
        raise ValueError(f"{quote(file.names[column])} cannot be both the target and the groups.")
    names = file.notation.texts(block.columns[column])
    if not (known := names.astype(bool)).all():
        place = file.locate(block, int(known.argmin()), column)
        raise ValueError(f"{place}: the group is missing. Give the row one of its own.")
    return names


def _read_column(file: TableFile, block: RowBlock, column: int, is_text: bool | None) -> np.ndarray:
    """Floats if at least half of the values are numbers, else strings."""
    cells = block.columns[column]
    if is_text is None:
        values, is_word = file.notation.numbers(cells)
        is_text = holds_text(cells, values, is_word, typed=file.unit != "line")
        if not (is_text or is_word.any() or np.isinf(values).any()):
            return values
        if is_text and are_quantities(cells[is_word]):
            row = int(is_word.argmax())
            raise ValueError(
                f"{file.locate(block, row, column)}: {quote(cells[row])} is a number with a unit. "
                "Remove the units, or pass the column to --categorical or --ignore."
            )
    if is_text:
        return file.notation.texts(cells)
    return file.numbers(block, column, cells, "; or pass the column to --categorical or --ignore")


def _one_spelling(values: np.ndarray, name: str, notify: Callable[[str], None]) -> np.ndarray:
    """Join texts that differ only in how accents are encoded, and point out other near misses."""
    spellings: dict[str, str] = {}
    chosen = {
        text: spellings.setdefault(unicodedata.normalize("NFC", text), text)
        for text, _ in Counter(filter(None, values)).most_common()
    }
    alike = defaultdict(list)
    for text in spellings.values():
        alike[likeness(text.replace("_", " "))].append(text)
    if group := next((texts for texts in alike.values() if len(texts) > 1), None):
        notify(f"In {quote(name)}, {quote_some(group)} look alike but count as different.")
    return np.fromiter(map(chosen.get, values), object, len(values))
