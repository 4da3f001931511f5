"""Sentences: one column of a table, or the lines of a plain text file."""

import csv
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from belieftorch.io.tables import text as decoding
from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.header import Expected
from belieftorch.io.tables.records import Dialect, count, quote, quote_some
from belieftorch.io.tables.schema import Schema, find_column, find_columns, match_names, name_key
from belieftorch.io.tables.source import Block, open_source
from belieftorch.io.tables.table import gather, labelled_rows

_USUAL_NAMES = ("text", "sentence", "utterance", "query", "message")
_CHUNK_LINES = 8192


@dataclass(frozen=True)
class Texts:
    """Labelled sentences.

    Attributes:
        sentences: The n sentences, none of them empty.
        labels: ``(n,)``: strings, as they were typed.
        rows: ``(n,)``: each sentence's row in the file, from 1.
        schema: The table's columns. Its only attribute is the column of sentences.
    """

    sentences: list[str]
    labels: np.ndarray
    rows: np.ndarray
    schema: Schema


def read_texts(
    path: Path,
    *,
    text: str | None,
    target: str | None,
    ignore: Sequence[str],
    known: Schema | None = None,
    dialect: Dialect,
    notify: Callable[[str], None],
) -> Texts:
    """Read a table's sentences and labels. Rows that lack either are left out.

    Args:
        path: A table in any format that `read_table` reads.
        text: The column of sentences. By default the one with by far the most words.
        target: The column of labels. By default the last of the other columns.
        ignore: Columns to pass over when either is inferred.
        known: An earlier table. Columns with its names are the sentences and the labels here too.
        dialect: Overrides what is inferred about the file.
        notify: Called with a sentence for each thing that was inferred or left out.
    """
    earlier = [known.attributes[0], known.target] if known and known.named else []
    expected = Expected([name for name in (text, target, *ignore, *earlier) if name], prose=True)
    with open_source(path, dialect, expected, notify) as source:
        block = gather(source)
        names = source.names[: len(block.columns)]
        if earlier:
            found = match_names(earlier, names)
            text = text or (earlier[0] if earlier[0] in found else None)
            target = target or (earlier[1] if earlier[1] in found else None)
        target = source.records.target if target is None else target
        taken = {*find_columns(ignore, names), *([find_column(target, names)] if target else [])}
        free = [column for column in range(len(names)) if column not in taken]
        column = find_column(text, names) if text else _wordiest(block, names, free)
        others = [find_column(target, names)] if target else [c for c in free if c != column]
        if not others or others[-1] == column:
            raise ValueError(
                "a column of sentences and another of labels are needed, but the columns are "
                f"{quote_some(names)}. See --text, --target and --separator."
            )
        label = others[-1]
        notify(f"Text: {quote(names[column])}{'' if text else ' (see --text)'}.")
        notify(f"Target: {quote(names[label])}{'' if target else ' (see --target)'}.")
        notes: list[str] = []
        block, labels = labelled_rows(source, block, label, notes)
        for note in notes:
            notify(note)
        sentences = [trim(cell) for cell in block.columns[column].tolist()]
        filled = np.array([bool(sentence) for sentence in sentences])
        if not filled.any():
            raise ValueError(f"the column {quote(names[column])} is empty. See --text.")
    if not filled.all():
        empty = block.rows[~filled]
        warnings.warn(
            f"Left out {count(len(empty), 'row')} with an empty text, first row {empty[0]}.",
            stacklevel=2,
        )
    schema = Schema(names, names[label], [names[column]], {}, source.named)
    return Texts(list(filter(None, sentences)), labels[filled], block.rows[filled], schema)


def read_sentences(
    path: Path,
    known: str | None,
    *,
    text: str | None,
    dialect: Dialect,
    notify: Callable[[str], None],
) -> Iterator[list[str]]:
    """Every sentence of a file in order, empty ones included, a chunk at a time.

    Args:
        path: A table, or a text file with one sentence a line.
        known: What the column of sentences was called in training.
        text: That column in this file, if the user names it.
        dialect: Overrides what is inferred about the file.
        notify: Called with a sentence for each thing that was inferred.
    """
    wanted = [text] if text else [*([known] if known else []), *_USUAL_NAMES]
    if (lines := _lines(path, wanted, dialect, notify)) is not None:
        while chunk := list(islice(lines, _CHUNK_LINES)):
            yield chunk
        return
    with open_source(path, dialect, Expected(wanted, prose=True), notify) as source:
        names = source.names
        column = find_column(text, names) if text else None
        if column is None and known and source.named:
            column = match_names([known], names).get(known)
        for block in source.blocks():
            if column is None:
                column = _wordiest(block, names, list(range(source.used)))
                notify(f"Text: {quote(names[column])} (see --text).")
            yield [trim(cell) for cell in block.columns[column]]


def _wordiest(block: Block, names: list[str], columns: list[int]) -> int:
    """The column whose different values have at least twice the words of any other's.

    Labels repeat, so they count for little however long they are.
    """
    cells = {column: set(block.columns[column][:1000]) for column in columns}
    words = {c: sum(len(t.split()) for t in cells[c] if any(map(str.isalpha, t))) for c in columns}
    most = max(words.values(), default=0)
    if not most:
        raise ValueError(
            "a backbone reads sentences or images, but there is no column of sentences. Name one "
            "with --text, or leave --backbone out to classify by the table's values."
        )
    close = [column for column in columns if 2 * words[column] > most]
    usual = [column for column in close if name_key(names[column]) in _USUAL_NAMES]
    if len(usual or close) > 1:
        rivals = quote_some([names[column] for column in close])
        raise ValueError(f"the sentences could be in any of {rivals}. Choose with --text.")
    return (usual or close)[0]


def _lines(
    path: Path, wanted: list[str], dialect: Dialect, notify: Callable[[str], None]
) -> Iterator[str] | None:
    """The sentences of a file that has no columns, so that its commas separate nothing."""
    with path.open("rb") as file:
        if dialect.separator or file.read(6).startswith((b"PK\x03\x04", b"PAR1", b"MATLAB")):
            return None
    try:
        encoding = dialect.encoding or decoding.detect_encoding(path)
        with closing(decoding.read_lines(path, encoding)) as lines:  # type: ignore[type-var]
            head = list(islice(lines, dialect.skip_rows or 0, (dialect.skip_rows or 0) + 100))
    except ValueError:
        return None  # The table reader reports it.
    if not any(map(trim, head)):
        return None
    keys = set(map(name_key, wanted))
    headed = dialect.header is not False and name_key(head[0].replace('"', "")) in keys
    if not headed and (dialect.header or _has_columns(path, head, keys)):
        return None
    rest = islice(decoding.read_lines(path, encoding), (dialect.skip_rows or 0) + headed, None)
    notify(f"Format: {encoding} text, one sentence a line{', below a header' * headed}.")
    if headed or ".csv" in path.suffixes:
        return _unquoted(path, rest)
    return map(trim, rest)


def _unquoted(path: Path, lines: Iterator[str]) -> Iterator[str]:
    """The cells of a CSV file of one column, in which a comma needs no quotes."""
    try:
        yield from (trim(",".join(cells)) for cells in csv.reader(lines, strict=True) if cells)
    except csv.Error as error:
        raise ValueError(
            f'{path}: a quote (") does not enclose a whole sentence ({error}). Correct it, or save '
            "the sentences as a .txt file, one a line and with no header."
        ) from None


def _has_columns(path: Path, head: list[str], keys: set[str]) -> bool:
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
        if rows and regular and (separator == "\t" or ".csv" in path.suffixes):
            return True
    return head[0].lstrip().startswith(("@relation", "@RELATION", '{"', "[{"))
