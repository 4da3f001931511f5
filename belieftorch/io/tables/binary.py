"""Parquet, through pyarrow, and the errors of any library that reads a binary format."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from belieftorch.io.tables.cells import trim
from belieftorch.io.tables.columns import Notation
from belieftorch.io.tables.file import Part, TableFile
from belieftorch.io.tables.records import quote_some
from belieftorch.runtime.optional import require


@contextmanager
def reading(what: str) -> Iterator[None]:
    """A damaged file makes these readers raise errors of every type."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which are not read.
            yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the {what} is damaged or cut off ({error}).") from None


def guarded(items: Iterator[Any], what: str) -> Iterator[Any]:
    """The items, each fetched under `reading`."""
    while True:
        with reading(what):
            item = next(items, None)
        if item is None:
            return
        yield item


class ArrowCells(Sequence[np.ndarray]):
    """An Arrow ``batch``'s columns as cells. Text is slow to convert, so only those asked for."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch

    def __len__(self) -> int:
        return self.batch.num_columns

    def __getitem__(self, position: Any) -> Any:
        column = self.batch.column(position)
        with reading("Parquet file"):
            return _cells(column)


def read_parquet(path: Path, stack: ExitStack) -> TableFile:
    """The file's columns. An index that pandas stored is marked as unused, or hidden if unnamed."""
    parquet = require("pyarrow.parquet", extra="formats", purpose="Reading Parquet")
    from pyarrow import types

    stream = stack.enter_context(path.open("rb"))
    with reading("Parquet file"):
        # With pre_buffer, all that has been read stays in memory.
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        fields = [f for f in file.schema_arrow if not f.name.startswith("__index_level_")]
        index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if nested := [field.name for field in fields if types.is_nested(field.type)]:
        raise ValueError(f"a table has one value a cell, but {quote_some(nested)} holds several.")
    if not (names := [field.name for field in fields]):
        raise ValueError("the file is empty.")

    def parts(size: int) -> Iterator[Part]:
        batches = (batch for batch in file.iter_batches(size, columns=names) if len(batch))
        return guarded(((range(len(b)), ArrowCells(b)) for b in batches), "Parquet file")

    is_text = {i: True for i, field in enumerate(fields) if types.is_dictionary(field.type)}
    # Numbers that are stored as text may show a decimal mark.
    heads = (
        c for _, cells in islice(parts(1000), 1) for c in islice(cells, 200) if c.dtype == object
    )
    return TableFile(
        description="Parquet",
        is_text=is_text,
        unused={i for i, name in enumerate(names) if name in index},
        notation=Notation(typed=True),
        unit=None,
        header=list(map(trim, names)),
        parts=parts,
        sample=chain.from_iterable(heads),
        length=file.metadata.num_rows,
    )


def _cells(column: Any) -> np.ndarray:
    """Numbers as they are stored, and any other values as text."""
    from pyarrow import types

    # With NaN for its gaps, a column of integers would lose the last digits of long codes.
    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        return column.to_numpy(zero_copy_only=False)
    coded = column.cast("string").fill_null("").dictionary_encode()
    # Arrow writes booleans in lower case, and pandas, whose CSV files are their twins, does not.
    texts = [t.title() if column.type == "bool" else t for t in coded.dictionary.to_pylist()]
    return np.array(texts, object)[coded.indices.to_numpy()]
