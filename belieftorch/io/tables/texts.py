"""Sentences or the paths of images: one column of a table, or the lines of a text file."""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from belieftorch.io.images import is_image
from belieftorch.io.tables.cells import as_text
from belieftorch.io.tables.file import Blocks, RowBlock, TableFile
from belieftorch.io.tables.formats import open_table
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.records import Dialect, count, quote, quote_some
from belieftorch.io.tables.schema import Schema, find_column, find_columns, match_names, name_key
from belieftorch.io.tables.table import group_names, labelled_rows
from belieftorch.runtime.notices import warn

_USUAL_NAMES = ("text", "sentence", "utterance", "query", "message")


class LabelledTexts(NamedTuple):
    """Labelled sentences, or paths of images.

    Attributes:
        sentences: The n sentences, none of them empty.
        labels: ``(n,)``: strings, as they were typed.
        rows: ``(n,)``: each sentence's row in the file, from 1.
        schema: The table's columns. Its only attribute is the column of sentences.
        groups: ``(n,)``: strings, if a column of groups was named.
    """

    sentences: list[str]
    labels: np.ndarray
    rows: np.ndarray
    schema: Schema
    groups: np.ndarray | None = None


def read_texts(
    path: Path,
    *,
    text: str | None,
    target: str | None,
    ignore: Sequence[str],
    groups: str | None = None,
    earlier: Sequence[str] = (),
    images: bool = False,
    dialect: Dialect,
    notify: Callable[[str], None],
) -> LabelledTexts:
    """Read a table's sentences and labels. Rows that lack either are left out.

    Args:
        path: A table in any format that `read_table` reads.
        text: The column of sentences. By default the one with by far the most words.
        target: The column of labels. By default the last of the other columns.
        ignore: Columns to pass over when either is inferred.
        groups: As for `read_table`.
        earlier: The names of the two columns in an earlier table, which count here too. A table
            that lacks the first must leave no doubt about which column takes its place.
        images: Read the paths of images instead, by default from the only column that has any.
        dialect: Overrides what is inferred about the file.
        notify: Called with a sentence for each thing that was inferred or left out.
    """
    ignore = ignore if groups is None else [*ignore, groups]
    given = [name for name in (text, target, *ignore, *earlier) if name]
    option = "--images" if images else "--text"
    with open_table(path, dialect, _hints(given, images), notify) as file:
        block = file.whole()
        names = file.names[: len(block.columns)]
        if earlier and file.named:
            found = match_names(earlier, names)
            text = text or (earlier[0] if earlier[0] in found else None)
            target = target or (earlier[1] if earlier[1] in found else None)
        target = file.target if target is None else target
        taken = {*find_columns(ignore, names), *([find_column(target, names)] if target else [])}
        free = [column for column in range(len(names)) if column not in taken]
        known = earlier[0] if earlier else None
        column = find_column(text, names) if text else None
        if column is None:
            column = _inferred(file, block, free, images, known, notify)
        rest = [c for c in free if c != column and c not in file.unused]
        others = [find_column(target, names)] if target else rest
        if not others or others[-1] == column:
            raise ValueError(
                f"a column of {option[2:]} and another of labels are needed, but the columns "
                f"are {quote_some(names)}. See {option}, --target and --separator."
            )
        label = others[-1]
        notify(f"Target: {quote(names[label])}{'' if target else ' (see --target)'}.")
        block, labels = labelled_rows(file, block, label, notify)
        members = group_names(file, block, groups, label)
        sentences = [as_text(cell) for cell in block.columns[column].tolist()]
        filled = np.array([bool(sentence) for sentence in sentences])
        if not filled.any():
            raise ValueError(f"the column {quote(names[column])} is empty. See {option}.")
    if not filled.all():
        empty, what = block.rows[~filled], "path" if images else "text"
        warn(f"Left out {count(len(empty), 'row')} with an empty {what}, first row {empty[0]}.")
    schema = Schema(names, names[label], [names[column]], {}, file.named)
    sentences, members = [*filter(None, sentences)], None if members is None else members[filled]
    return LabelledTexts(sentences, labels[filled], block.rows[filled], schema, members)


def read_inputs(
    path: Path,
    known: str | None,
    *,
    text: str | None,
    images: bool = False,
    dialect: Dialect,
    notify: Callable[[str], None],
    blocks: Blocks = TableFile.blocks,
    on_name: Callable[[str], object] = str,
) -> Iterator[list[str]]:
    """Every sentence or path of a file in order, empty ones included, a chunk at a time.

    The file is a table, or has one of them a line. ``known`` is what their column was called in
    training, and the other arguments are those of `read_texts` and `read_chunks`. With ``images``,
    a table that lists none gives no chunk. ``on_name`` is called with the column's name, if a
    header tells it from others.
    """
    wanted = [text] if text else [*filter(None, [known]), *_USUAL_NAMES * (not images)]
    with open_table(path, dialect, _hints(wanted, images, lines=not images), notify) as file:
        names = file.names
        column = find_column(wanted[0], names) if text or names == wanted[:1] else None
        if column is None and known and file.named:
            column = match_names([known], names).get(known)
        for block in blocks(file):
            if column is None:
                free = list(range(len(names) - file.spare))
                if images and not _with_images(block, free):
                    return
                column = _inferred(file, block, free, images, known, notify)
            if file.named and len(names) > 1:
                on_name(names[column])
            yield [as_text(cell) for cell in block.columns[column]]


def _hints(names: list[str], images: bool, *, lines: bool = False) -> TableHints:
    return TableHints(names, prose=True, lines=lines, is_data=lambda c: images and _names_image(c))


def _inferred(
    file: TableFile,
    block: RowBlock,
    free: list[int],
    images: bool,
    known: str | None,
    notify: Callable[[str], None],
) -> int:
    """The column of inputs among the ``free`` ones, in a table that lacks the ``known`` one."""
    names = file.names
    column = (_listing if images else _wordiest)(block, names, free)
    is_plain = images or len(free) == 1 or name_key(names[column]) in _USUAL_NAMES
    if known and file.named and not is_plain:
        raise ValueError(
            f"there is no column {quote(known)}, but {quote_some(names)}. Rename the one with the "
            "sentences, or give it to --text."
        )
    title = "Images" if images else "Text"
    notify(f"{title}: {quote(names[column])} (see --{title.lower()}).")
    return column


def _names_image(cell: object) -> bool:
    return isinstance(cell, str) and is_image(Path(as_text(cell).replace("\\", "/")))


def _with_images(block: RowBlock, columns: list[int]) -> list[int]:
    return [c for c in columns if any(map(_names_image, block.columns[c][:100]))]


def _listing(block: RowBlock, names: list[str], columns: list[int]) -> int:
    """The only column that names image files."""
    if not (found := _with_images(block, columns)):
        raise ValueError(
            "the backbone reads images, but no column names image files. Name one with --images, "
            "use --backbone minilm for sentences, or leave --backbone out."
        )
    if len(found) > 1:
        rivals = quote_some([names[column] for column in found])
        raise ValueError(f"the images could be in any of {rivals}. Choose with --images.")
    return found[0]


def _wordiest(block: RowBlock, names: list[str], columns: list[int]) -> int:
    """The column whose different values have at least twice the words of any other's.

    Labels repeat, so they count for little however long they are.
    """
    cells = {column: set(map(as_text, block.columns[column][:1000])) for column in columns}
    words = {c: sum(len(t.split()) for t in cells[c] if any(map(str.isalpha, t))) for c in columns}
    most = max(words.values(), default=0)
    if not most:
        raise ValueError(
            "the backbone reads sentences, but there is no column of sentences. Name one "
            "with --text, or leave --backbone out to classify by the table's values."
        )
    close = [column for column in columns if 2 * words[column] > most]
    usual = [column for column in close if name_key(names[column]) in _USUAL_NAMES]
    if len(usual or close) > 1:
        rivals = quote_some([names[column] for column in close])
        raise ValueError(f"the sentences could be in any of {rivals}. Choose with --text.")
    return (usual or close)[0]
