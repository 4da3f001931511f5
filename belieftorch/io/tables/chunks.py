"""New rows for a known table, read in bounded memory."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from belieftorch.io.tables.cells import as_text, is_missing, trim
from belieftorch.io.tables.columns import Notation, Spellings
from belieftorch.io.tables.file import Blocks, TableFile
from belieftorch.io.tables.formats import open_table
from belieftorch.io.tables.header import TableHints
from belieftorch.io.tables.records import Dialect, count, quote, quote_some
from belieftorch.io.tables.schema import Schema, match_names, name_key
from belieftorch.runtime.notices import warn

if TYPE_CHECKING:
    import pandas as pd

# Positions that stand for a column which is not in the file, and the value that fills it.
_ZEROS, _ABSENT = -1, -2
_FILL = {_ZEROS: 0.0, _ABSENT: np.nan}


def read_chunks(
    path: str | os.PathLike[str],
    schema: Schema,
    *,
    dialect: Dialect | None = None,
    booleans: bool = False,
    optional: Sequence[Sequence[str]] = (),
    notify: Callable[[str], None] = lambda note: None,
    blocks: Blocks = TableFile.blocks,
) -> Iterator["pd.DataFrame"]:
    """Read every row of a table, a chunk at a time, as the attributes of ``schema``.

    Columns are matched by name, or by position if either table has no header. The target and
    other columns may be there or not. A category that ``schema`` lacks is a missing value, with
    a warning.

    Args:
        path: A table in any format that `read_table` reads.
        schema: From the table that a model was fitted on.
        dialect: Overrides what is inferred about the file.
        booleans: Read ``True`` and ``False`` in a numeric column as 1 and 0.
        optional: Groups of attributes. A table may lack whole groups, whose values are then
            missing, with a warning. It is refused if it has unknown columns that could be those:
            as many as the group has, or one with a similar name.
        notify: Called with a sentence for each thing that was inferred.
        blocks: Reads the open file's cells, for a caller that needs other columns of the same rows.

    Yields:
        Frames like `Table.features`, in the file's order.
    """
    import pandas as pd

    hints = TableHints(
        schema.columns if schema.named else (),
        set().union(*schema.categories.values()),
        schema.decimal,
        booleans=booleans,
    )
    with open_table(Path(path), dialect or Dialect(), hints, notify) as file:
        positions = _positions(file, schema, optional, notify)
        coders = {
            name: _CategoryCoder(values, file.notation)
            for name, values in schema.categories.items()
        }
        for block in blocks(file):
            columns: dict[str, Any] = {}
            for name, position in zip(schema.attributes, positions, strict=True):
                if position < 0:
                    cells = np.full(len(block.rows), _FILL[position])
                else:
                    cells = block.columns[position]
                if name in coders:
                    codes = coders[name](cells)
                    columns[name] = pd.Categorical.from_codes(codes, schema.categories[name])
                else:
                    columns[name] = file.numbers(block, position, cells, "")
            yield pd.DataFrame(columns, index=block.rows)
    if unknown := [(name, coder) for name, coder in coders.items() if coder.unknown]:
        total = sum(coder.unknown for _, coder in unknown)
        warn(
            f"In {quote_some([name for name, _ in unknown], 3)}, {count(total, 'value')} such as "
            f"{quote(unknown[0][1].example)} did not occur in training and counted as missing."
        )


def _positions(
    file: TableFile,
    schema: Schema,
    optional: Sequence[Sequence[str]],
    notify: Callable[[str], None],
) -> list[int]:
    """Where each attribute stands in the file."""
    if file.omits and all(map(file.omits.fullmatch, schema.attributes)):
        order = {name: position for position, name in enumerate(file.names)}
        return [order.get(name, _ZEROS) for name in schema.attributes]
    if file.named or not file.inferred:
        found = match_names(schema.columns, file.names)
        absent = [name for name in schema.attributes if name not in found]
        lacking = {name for group in optional if found.keys().isdisjoint(group) for name in group}
        if absent and len(absent) < len(schema.attributes) and lacking.issuperset(absent):
            _check_not_renamed(file, found, [g for g in optional if lacking.issuperset(g)])
            warn(f"The table lacks {quote_some(absent, 3)}, whose values count as missing.")
            return [found.get(name, _ABSENT) for name in schema.attributes]
        if not absent:
            # A repeated name is ambiguous, unless the training table repeated it too.
            times, known = Counter(file.header), set(schema.columns)
            for name in schema.attributes:
                written = file.header[found[name]]
                is_first = written == file.names[found[name]]
                if is_first and times[written] > 1 and f"{name} (2)" not in known:
                    raise ValueError(f"{times[written]} columns are named {quote(written)}.")
            return [found[name] for name in schema.attributes]
        if schema.named and file.named:
            raise ValueError(
                f"the model needs {quote_some(absent)}, but the columns are "
                f"{quote_some(file.names, 30)}."
            )
    unlabelled = [name for name in schema.columns if name != schema.target]
    readings, layouts = set(), [schema.columns, unlabelled, schema.attributes]
    least, most = len(file.names) - file.spare, len(file.names)
    if file.target and not file.named:
        # These formats keep the labels apart from the matrix of attributes.
        least = most = most - len(file.unused | {most - 1})
        del layouts[0]
    for layout in layouts:
        if least <= len(layout) <= most:
            order = {name: position for position, name in enumerate(layout)}
            readings.add(tuple(order[name] for name in schema.attributes))
    if len(readings) > 1:
        raise ValueError(
            "the last column is empty, so it is unclear which columns these are. Add a header: "
            f"{quote_some(schema.attributes)}."
        )
    if not readings:
        raise ValueError(
            f"there are {count(least, 'column')} to match by position, but the model needs "
            f"{len(unlabelled)}, or {len(schema.columns)} with the target: "
            f"{quote_some(schema.columns)}."
        )
    notify("Columns are matched by position.")
    return list(readings.pop())


def _check_not_renamed(file: TableFile, found: dict[str, int], lacking: list[Any]) -> None:
    """Refuse to take groups as absent if columns that the schema lacks could be theirs."""
    others = [name for j, name in enumerate(file.header) if name and j not in found.values()]
    keys = [*map(name_key, others)]
    for group in lacking:
        if len(others) >= len(group) or any(get_close_matches(name_key(n), keys) for n in group):
            raise ValueError(
                f"the model needs {quote_some(group)}, and does not know {quote_some(others)}. "
                "Correct the names, or add the columns empty if that source is missing."
            )


class _CategoryCoder:
    """Turns cells into positions among a column's categories, and counts those that are none."""

    def __init__(self, categories: list[str], notation: Notation) -> None:
        self.spellings, self.marks = Spellings(categories), notation.missing
        # A model fitted in Python may have a category such as "?", which is then no missing value.
        self.kept = set(map(trim, categories)) if notation.missing is None else set()
        self.unknown, self.example = 0, ""

    def __call__(self, column: np.ndarray) -> np.ndarray:
        cells, codes = list(column), {}
        for cell, times in Counter(cells).items():
            text = as_text(cell)
            missing = is_missing(text, self.marks) and text not in self.kept
            codes[cell] = -1 if missing else self.spellings.find(text)
            if codes[cell] < 0 and not missing:
                self.unknown, self.example = self.unknown + times, self.example or text
        return np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))
