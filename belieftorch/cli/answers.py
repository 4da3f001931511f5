"""The answers about one file or one folder of photos, with the columns that ``--keep`` copies."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterator

import pandas as pd

from belieftorch.batch import Scorer
from belieftorch.cli.model import Model
from belieftorch.cli.queries import Chunk, read_queries
from belieftorch.io.tables.binary import ArrowCells
from belieftorch.io.tables.cells import as_text
from belieftorch.io.tables.file import RowBlock, TableFile
from belieftorch.io.tables.schema import find_columns

# Parquet is read as arrays, so its blocks can be larger than those of text, which is faster.
_PARQUET_CELLS, _PARQUET_ROWS = 2**20, 2**16


def answers(
    args: Namespace,
    scorer: Scorer,
    counts: Counter[str],
    notify: Callable[[str], None] | None = None,
    size: int = 0,
) -> Iterator[pd.DataFrame]:
    """Frames, each with the kept columns and the answers of consecutive rows.

    Args:
        args: The command's options.
        scorer: What answers.
        counts: Gets the number of ``rows``, and of those that are ``novel`` and ``accepted``.
        notify: As for `read_queries`.
        size: How many rows to read at a time, if not the usual number.
    """
    model = Model.of(scorer.path, *scorer.loaded())
    for chunk, kept in with_kept(args, model, scorer.lists, notify, size):
        if chunk.kind == "images":
            if "file" in kept.columns.astype(str).str.casefold():
                raise ValueError("the answers have their own column 'file'. Do not keep it.")
            kept.insert(0, "file", chunk.names)
        inputs = model.inputs(chunk.features) if chunk.readable else None
        frame = scorer.answer(inputs, kept, rows=chunk.readable)
        flags = {name: int(frame[name].sum()) for name in ("novel", "accepted") if name in frame}
        counts.update(flags, rows=len(frame))
        yield frame


def with_kept(
    args: Namespace,
    model: Model,
    for_parquet: bool = False,
    notify: Callable[[str], None] | None = None,
    size: int = 0,
) -> Iterator[tuple[Chunk, pd.DataFrame]]:
    """Each chunk of `read_queries`, with the same rows of the columns of ``--keep``."""
    waiting = pd.DataFrame()  # The kept columns of the rows that are read but not yet answered.

    def blocks(file: TableFile) -> Iterator[RowBlock]:
        nonlocal waiting
        chosen = {file.names[j]: j for j in find_columns(args.keep, file.names)}
        large = min(_PARQUET_ROWS, _PARQUET_CELLS // len(file.names))
        for block in file.blocks(size or large * (file.description == "Parquet")):
            new = {name: _as_written(block, j, for_parquet) for name, j in chosen.items()}
            waiting = pd.concat([waiting, pd.DataFrame(new)]) if len(waiting) else pd.DataFrame(new)
            yield block

    for chunk in read_queries(args, model, blocks=blocks, notify=notify):
        if args.keep and len(waiting) < chunk.size:
            raise ValueError("--keep copies the columns of a table, and this data is not one.")
        kept = waiting[: chunk.size].reset_index(drop=True).reindex(range(chunk.size))
        waiting = waiting[chunk.size :]
        yield chunk, kept


def _as_written(block: RowBlock, column: int, for_parquet: bool) -> pd.Series:
    """A column in its stored type if the output can hold that, and else as text, null if empty."""
    if isinstance(block.columns, ArrowCells) and (for_parquet or block.columns.is_plain(column)):
        return pd.Series(pd.arrays.ArrowExtensionArray(block.columns.batch.column(column)))
    cells = block.columns[column]
    if cells.dtype.kind in "biuf":
        return pd.Series(cells)
    texts = [(cell if isinstance(cell, str) else as_text(cell)) or None for cell in cells]
    return pd.Series(texts, dtype="string")
