"""The columns that ``--keep`` copies from a table to its answers."""

from collections.abc import Iterator, Sequence

import pandas as pd

from belieftorch.io.tables.binary import ArrowCells
from belieftorch.io.tables.cells import as_text
from belieftorch.io.tables.file import RowBlock, TableFile
from belieftorch.io.tables.schema import find_columns

# Parquet is read as arrays, so its blocks can be larger than those of text, which is faster.
_PARQUET_CELLS, _PARQUET_ROWS = 2**20, 2**16


class KeptColumns:
    """Holds some columns of the rows that a reader has passed, until those rows are answered.

    Args:
        columns: As `find_columns` takes them.
        size: The rows in a block, if not the usual number.
    """

    def __init__(self, columns: Sequence[str], size: int = 0) -> None:
        self._columns, self._size, self._rows = columns, size, pd.DataFrame()

    def blocks(self, file: TableFile) -> Iterator[RowBlock]:
        """The file's blocks, for a reader."""
        chosen = {file.names[j]: j for j in find_columns(self._columns, file.names)}
        large = min(_PARQUET_ROWS, _PARQUET_CELLS // len(file.names))
        for block in file.blocks(self._size or large * (file.description == "Parquet")):
            new = pd.DataFrame({name: _as_written(block, j) for name, j in chosen.items()})
            self._rows = pd.concat([self._rows, new]) if len(self._rows) else new
            yield block

    def take(self, count: int) -> pd.DataFrame:
        """The next ``count`` rows."""
        if not self._columns:
            return pd.DataFrame(index=range(count))
        if len(self._rows) < count:
            raise ValueError("--keep copies the columns of a table, and this data is not one.")
        taken, self._rows = self._rows[:count], self._rows[count:]
        return taken.reset_index(drop=True)


def _as_written(block: RowBlock, column: int) -> pd.Series:
    """A column in its stored type, or as text if the format has no types. Empty cells are null."""
    if isinstance(block.columns, ArrowCells):
        return pd.Series(pd.arrays.ArrowExtensionArray(block.columns.batch.column(column)))
    cells = block.columns[column]
    if cells.dtype.kind in "biuf":
        return pd.Series(cells)
    texts = [(cell if isinstance(cell, str) else as_text(cell)) or None for cell in cells]
    return pd.Series(texts, dtype="string")
